"""The fading signals that stim flashes and bright sources leave."""

__all__: list[str] = []
