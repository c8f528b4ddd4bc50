"""What photometry needs of a mosaic beyond its three planes, as extensions of the exported file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mipscore.errors import InputError
from mipscore.io import products
from mipscore.io.fits.file import as_damage
from mipscore.io.fits.header import Unreadable
from mipscore.io.limits import MAX_IMAGE_BYTES
from mipscore.io.sources import Opener, file_source, open_fits
from mipscore.io.units import SURFACE_BRIGHTNESS
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.products import MosaicProducts
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.wording import plain

_THIRD_AXIS = {"CTYPE3": "SIMULATION", "CRPIX3": 1.0, "CRVAL3": 1.0, "CD3_3": 1.0}


class ErrorRecords(NamedTuple):
    drifts: Uncertainty | None = None
    saturated: np.ndarray = np.zeros((2, 0))
    """As `MosaicProducts.saturated`."""


def error_record_hdus(sky: MosaicProducts) -> list[Any]:
    """DRIFT and SATURATED, each only if there is something to record."""
    hdus = []
    if known := sky.uncertainty:
        hdus.append(products.image("DRIFT", known.stripes, SURFACE_BRIGHTNESS, known.grid.cards() | _THIRD_AXIS))
    if sky.saturated.size:
        ra, dec = sky.saturated
        hdus.append(products.table("SATURATED", {"RA": ra, "DEC": dec}, {"RA": "deg", "DEC": "deg"}))
    return hdus


def read_error_records(path: Path) -> ErrorRecords:
    """Those of an exported mosaic. Raises `InputError`."""
    from astropy.wcs import WCS

    found = ErrorRecords()
    try:
        with Opener() as opener, open_fits(file_source(path), opener, limit=MAX_IMAGE_BYTES) as file, as_damage():
            if drifts := file.extension("DRIFT"):
                stripes = drifts.values().astype(np.float32)
                grid = Grid.from_wcs(WCS(drifts.astropy_header()).celestial, stripes.shape)
                sky, drift = (float(file.header.get(key, np.nan)) for key in ("SKYRMS", "DRIFTRMS"))
                large_scale = float(file.header["LSERR"])
                found = ErrorRecords(Uncertainty(sky, drift, large_scale, stripes, grid))
            if saturated := file.extension("SATURATED"):
                places = saturated.columns()
                found = found._replace(saturated=np.array([places["RA"], places["DEC"]]))
    except (Unreadable, EOFError, OSError) as cause:
        raise InputError(f"{plain(str(path))}: {cause}") from None
    return found
