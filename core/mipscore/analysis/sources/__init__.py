"""A table of sources: finding them, fitting the PSF, and the offset from a catalogue."""

__all__: list[str] = []
