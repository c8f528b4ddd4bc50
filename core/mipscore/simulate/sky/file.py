"""A user's FITS image, as a sky to observe."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from mipscore.errors import InputError
from mipscore.io.images import read_sky_image
from mipscore.io.units import SURFACE_BRIGHTNESS

if TYPE_CHECKING:
    from astropy.wcs import WCS


@dataclass(frozen=True, eq=False)
class SkyFile:
    image: np.ndarray
    """MJy/sr, with `level` in place of undefined pixels."""
    wcs: "WCS"
    level: float
    """The median, which also continues the sky beyond the image."""

    @property
    def centre(self) -> tuple[float, float]:
        rows, columns = self.image.shape
        middle = self.wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2).icrs
        return float(middle.ra.deg), float(middle.dec.deg)

    @property
    def size(self) -> tuple[float, float]:
        """Width and height in arcsec."""
        from astropy.wcs.utils import proj_plane_pixel_scales

        width, height = proj_plane_pixel_scales(self.wcs) * 3600 * self.image.shape[::-1]
        return float(width), float(height)

    def at(self, ra: np.ndarray, dec: np.ndarray, spacing: float) -> np.ndarray:
        """The brightness at ICRS positions `spacing` arcsec apart. A finer image is smoothed first, to keep flux."""
        from astropy.coordinates import SkyCoord

        ratio = spacing * self.image.shape[1] / self.size[0]
        image = gaussian_filter(self.image, ratio / 2, mode="nearest") if ratio > 1 else self.image
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a distortion need not invert far outside its image
            x, y = self.wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))
        return map_coordinates(image, np.nan_to_num([y, x], nan=-9.0), order=1, cval=self.level)


def read_sky_file(path: Path) -> SkyFile:
    """The file's image, converted to MJy/sr. One without BUNIT is taken to be in that unit."""
    sky = read_sky_image(path)
    if sky.unit not in ("", SURFACE_BRIGHTNESS):
        raise InputError(f"{path}: BUNIT is {sky.unit}, which cannot be converted to MJy/sr")
    defined = np.isfinite(sky.sci)
    if not defined.any():
        raise InputError(f"{path}: the image has no finite pixel")
    level = float(np.median(sky.sci[defined]))
    return SkyFile(np.where(defined, sky.sci, np.float32(level)), sky.wcs, level)
