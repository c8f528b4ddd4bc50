"""FITS headers, data units and images."""

__all__: list[str] = []
