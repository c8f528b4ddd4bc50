"""Check the stated large-scale error against the difference between two halves of the data."""

__all__: list[str] = []
