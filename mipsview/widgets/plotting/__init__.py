"""Plots and images."""

__all__: list[str] = []
