"""Find jumps and fit slopes, in ramps from any detector."""

__all__: list[str] = []
