"""The reads and on-board slopes of the 24 µm array."""

__all__: list[str] = []
