"""What an array's own ramps say of their noise, of the shape that they share, and of their first and last reads."""

__all__: list[str] = []
