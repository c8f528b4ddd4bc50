"""Photometry, profiles and maps of a mosaic."""

__all__: list[str] = []
