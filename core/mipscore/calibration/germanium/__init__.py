"""Slopes to surface brightness at 70 and 160 µm."""

__all__: list[str] = []
