"""The Self-calibration view: what was found on the 24 µm array, and what taking it out did to the mosaic."""

__all__: list[str] = []
