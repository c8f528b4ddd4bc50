"""Remove the detector's signatures with the help of the overlaps."""

__all__: list[str] = []
