"""Find the ramps whose slopes may be wrong, and test the jump search."""

__all__: list[str] = []
