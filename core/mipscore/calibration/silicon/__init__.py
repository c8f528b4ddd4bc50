"""Slopes to surface brightness at 24 µm."""

__all__: list[str] = []
