"""The simulated 70 and 160 µm arrays."""

__all__: list[str] = []
