"""Read the pixels, times and pointing of raw DCEs and BCDs."""

__all__: list[str] = []
