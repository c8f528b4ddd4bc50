"""The simulated 24 µm array."""

__all__: list[str] = []
