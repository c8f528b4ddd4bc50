"""The Stims view: flash histories and the tuning of latents."""

__all__: list[str] = []
