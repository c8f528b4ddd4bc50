"""DS9 regions, catalogues and contours over the mosaic, and sending by SAMP."""

__all__: list[str] = []
