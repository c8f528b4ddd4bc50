"""The grid of the mosaic, and how the frames fall on it."""

__all__: list[str] = []
