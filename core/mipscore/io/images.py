"""Read any FITS image that has a place on the sky."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.errors import InputError
from mipscore.io.calibration_files import check_version
from mipscore.io.celestial import read_wcs
from mipscore.io.fits.hdus import shape_text
from mipscore.io.fits.header import Unreadable, plain, read_header
from mipscore.io.limits import MAX_IMAGE_BYTES, too_large
from mipscore.io.sources import Opener, cause_of, file_source

if TYPE_CHECKING:
    from astropy.wcs import WCS


def read_image(path: Path | str) -> tuple[np.ndarray, "WCS"]:
    """The SCI extension, or else the first image, as floats (y, x) in the file's unit, and its celestial WCS."""
    from astropy.io import fits

    try:
        with Opener() as opener, opener.open(file_source(Path(path))) as stream:
            check_version(read_header(stream)[0])
        # Archive headers break the standard in harmless ways.
        with (
            warnings.catch_warnings(action="ignore"),
            Path(path).open("rb") as file,
            fits.open(file, memmap=False) as hdus,
        ):
            images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)]
            if not images:
                raise Unreadable("holds no image")
            hdu = next((hdu for hdu in images if hdu.name == "SCI"), images[0])
            return _pixels(hdu), read_wcs(hdu.header, hdus)
    except Exception as error:  # astropy raises many kinds on a damaged file
        cause = " ".join(cause_of(error).split())
        raise InputError(f"{plain(str(path))}: {cause}") from None


def _pixels(hdu: Any) -> np.ndarray:
    if math.prod(hdu.shape[:-2]) > 1:
        raise Unreadable(f"is a cube of {shape_text(hdu.shape)}, not an image")
    size = math.prod(hdu.shape) * max(4, abs(hdu.header["BITPIX"]) // 8)
    if size > MAX_IMAGE_BYTES:
        raise Unreadable(too_large(size, MAX_IMAGE_BYTES))
    try:
        data = hdu.data.reshape(hdu.shape[-2:])
    except (TypeError, ValueError):
        raise Unreadable("truncated") from None
    return data.astype(np.result_type(data.dtype.newbyteorder("="), np.float32))
