"""How a point source looks on a mosaic: by the model of the optics, or by the user's image."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.optics import pixel_side, psf_profile
from mipscore.instrument.passbands import CALIBRATION_SPECTRUM, SourceSpectrum
from mipscore.io.fits.extensions import plain_cards
from mipscore.io.fits.header import Header, number
from mipscore.io.images import read_for_viewing
from mipscore.mosaic.geometry.grid import Grid
from mipscore.wording import plain

_WIDTH_RANGE = 0.6, 2.0
"""The FWHM of a user's PSF over the band's, outside which it is of another band or has a wrong pixel size."""


class Psf(Protocol):
    @property
    def fwhm(self) -> float:
        """Arcsec."""

    def at(self, across: np.ndarray, up: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The fraction of the flux in a square arcsec, at offsets in mosaic pixels. `scale` is `Grid.scale_at`."""


@dataclass(frozen=True, eq=False)
class ModelPsf:
    radii: np.ndarray
    profile: np.ndarray

    @classmethod
    def of(cls, array: Array, grid: Grid, spectrum: SourceSpectrum = CALIBRATION_SPECTRUM) -> Self | None:
        """None for another instrument."""
        if array.mips is None:
            return None
        # A pixel averages the sky once as it measures, and again as the coadd spreads it over its area.
        squares = 2 * [pixel_side(array.mips)] + 2 * [array.pixel_size] * (not array.band) + [grid.pixel_size]
        return cls(*psf_profile(array.mips, tuple(round(side, 3) for side in squares), spectrum))

    @property
    def fwhm(self) -> float:
        core = slice(int(np.argmax(self.profile < self.profile[0] / 2)), None, -1)
        return 2 * float(np.interp(self.profile[0] / 2, self.profile[core], self.radii[core]))

    def at(self, across: np.ndarray, up: np.ndarray, scale: np.ndarray) -> np.ndarray:
        distance = np.hypot(*(along_x * across + along_y * up for along_x, along_y in scale))
        return np.interp(distance, self.radii, self.profile)


@dataclass(frozen=True, eq=False)
class ImagePsf:
    """A source as the mosaic shows it, with the mosaic's axes. The image is taken to hold all the flux."""

    spline: np.ndarray
    pixel_size: float
    centre: tuple[float, float]
    """y and x."""
    fwhm: float

    @classmethod
    def read(cls, path: Path, array: Array) -> Self:
        """Raises `InputError`."""
        from scipy.ndimage import center_of_mass, label, spline_filter

        file = read_for_viewing(path)
        name = plain(str(path))
        image = np.nan_to_num(file.sci.astype(float))
        size = _stated_pixel_size(plain_cards(file.header))
        if not size > 0:
            raise InputError(f"{name}: states no pixel size; add the card PIXSCALE, in arcsec")
        if not image.sum() > 0:
            raise InputError(f"{name}: is not a PSF, since its pixels do not add up to a positive flux")
        patches = label(image > image.max() / 2)[0]
        core = patches == patches.flat[image.argmax()]
        fwhm = 2 * size * float(np.sqrt(core.sum() / np.pi))
        if not _WIDTH_RANGE[0] < fwhm / array.fwhm < _WIDTH_RANGE[1]:
            expected = f"the image's beam is about {array.fwhm:g}″; check its band and its pixel size"
            raise InputError(f"{name}: this PSF is {fwhm:.3g}″ wide, but {expected}")
        if image[core].sum() < 0.1 * image.sum():
            raise InputError(f"{name}: its core holds under a tenth of its light; subtract the sky from it")
        centre = center_of_mass((image - image.max() / 2) * core)
        return cls(spline_filter(image / image.sum() / size**2), size, centre, fwhm)

    def at(self, across: np.ndarray, up: np.ndarray, scale: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        width, height = np.linalg.norm(scale, axis=0) / self.pixel_size
        places = np.broadcast_arrays(self.centre[0] + up * height, self.centre[1] + across * width)
        return map_coordinates(self.spline, places, prefilter=False)


def _stated_pixel_size(header: Header) -> float:
    """Arcsec, or 0. PSF files seldom have a whole WCS."""
    in_arcsec = (abs(number(header, key, 0.0)) for key in ("PIXSCALE", "PIXELSCL", "PXSCAL1", "PIXSCALX"))
    step = np.hypot(number(header, "CD1_1", 0.0), number(header, "CD2_1", 0.0))
    step = step or number(header, "CDELT1", 0.0) * np.hypot(number(header, "PC1_1", 1.0), number(header, "PC2_1", 0.0))
    return next(filter(None, in_arcsec), 3600 * abs(float(step)))
