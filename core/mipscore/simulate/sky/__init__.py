"""The simulated sky, and the light that it sends to each pixel."""

__all__: list[str] = []
