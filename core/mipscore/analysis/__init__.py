"""What is asked of a result. The reduction itself needs none of it."""

__all__: list[str] = []
