"""The linear solve within the map-maker: its unknowns, how the samples see them, and conjugate gradients."""

__all__: list[str] = []
