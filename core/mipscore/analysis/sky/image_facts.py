"""Read the unit and uncertainty of an image that `read_image` has accepted."""

import math
import warnings
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.io.fits.header import plain
from mipscore.io.sources import cause_of


def read_unit_and_error(path: Path) -> tuple[str, np.ndarray | None]:
    """BUNIT, empty if there is none, and the ERR extension if it matches the image."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)]
            image = next((hdu for hdu in images if hdu.name == "SCI"), images[0])
            error = next((hdu for hdu in images if hdu.name == "ERR" and hdu.shape == image.shape), None)
            unit = plain(str(image.header.get("BUNIT", hdus[0].header.get("BUNIT", "")))).strip()[:30]
            return unit, None if error is None else error.data.reshape(image.shape[-2:]).astype(np.float32)
    except Exception as error:  # astropy raises many kinds on a damaged file
        raise InputError(f"{plain(str(path))}: {' '.join(cause_of(error).split())}") from None


def to_mjy_per_sr(unit: str, pixel_size: float) -> float | None:
    """The factor from `unit` to MJy/sr, for pixels of this size in arcsec; None if the unit cannot be converted."""
    from astropy import units

    if unit.replace(" ", "").lower() in ("mjy/sr", "mjysr-1") and not unit.startswith("mJy"):
        return 1.0
    with warnings.catch_warnings(action="ignore"):
        parsed = units.Unit(unit, parse_strict="silent")
    for solid_angle in (1, units.pixel / (pixel_size * units.arcsec) ** 2):
        try:
            factor = float((1 * parsed * solid_angle).to_value(units.MJy / units.sr))
        except (ValueError, TypeError):
            continue
        return factor if math.isfinite(factor) else None
    return None
