"""What a header says of the detector that took an image."""

from dataclasses import replace

from mipscore.instrument.arrays import ARRAYS, BAND_OF_CHANNEL, MIPS24, MIPS70_FINE, Array
from mipscore.io.archive.grouping import is_fine, stated_mode
from mipscore.io.fits.header import Header, get_int, text
from mipscore.io.import_settings import ImportSettings
from mipscore.mosaic.geometry.grid import Grid

_INDEPENDENT = 1e-3
"""Detector pixels this many image pixels wide leave no correlation between neighbours."""
_USUAL_FWHM = 2.5
"""Pixels."""
_LEAST_FWHM = 0.1
"""Arcsec: the step in which the usual aperture is chosen."""


def array_of(header: Header, grid: Grid) -> Array:
    """The MIPS array that the header names, which decides the aperture corrections and the correlation of errors.

    Any other image gets an array of band 0, with no corrections. Its pixels count as independent, as do a frame's.
    """
    band = BAND_OF_CHANNEL.get(get_int(header, "CHNLNUM", 0), get_int(header, "BAND", 0))
    independent = _INDEPENDENT * grid.pixel_size
    if band not in ARRAYS or not text(header, "INSTRUME").startswith("mips"):
        fwhm = max(_USUAL_FWHM * grid.pixel_size, _LEAST_FWHM)
        return replace(MIPS24, band=0, channel=0, pixel_size=independent, fwhm=fwhm)
    array = MIPS70_FINE if band == 70 and _is_fine(header, grid) else ARRAYS[band]
    return replace(array, pixel_size=independent) if "DCENUM" in header and grid.shape == array.shape else array


def _is_fine(header: Header, grid: Grid) -> bool:
    """An exported mosaic may not name its field of view, but the default size of its pixels tells."""
    by_default = header.get("GRID PIXEL_SIZE") == 0 and not header.get("GRID MATCH")
    has_fine_pixels = by_default and abs(grid.pixel_size - MIPS70_FINE.mosaic_pixel) < 0.01
    return has_fine_pixels or is_fine(header, stated_mode(header) or "photometry", ImportSettings())
