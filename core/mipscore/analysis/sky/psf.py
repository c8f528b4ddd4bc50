"""How a point source looks on a mosaic: by the model of the optics, or by the user's image."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.optics import pixel_side, psf_profile
from mipscore.instrument.passbands import CALIBRATION_SPECTRUM, SourceSpectrum
from mipscore.io.fits.header import Header, number
from mipscore.io.images import read_for_viewing
from mipscore.mosaic.geometry.grid import Grid
from mipscore.wording import plain

_WIDTH_RANGE = 0.6, 2.0
"""The FWHM of a user's PSF over the band's, outside which it is of another band or has a wrong pixel size."""
_SIZE_CARDS = (("PIXSCALE", "PIXSCALE"), ("PIXELSCL", "PIXELSCL"), ("PIXSCALX", "PIXSCALY"))
"""In arcsec, for x and y."""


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
        squares = 2 * [pixel_side(array.mips)]
        if not array.band:
            squares += 2 * [array.pixel_size]
        squares.append(grid.pixel_size)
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
    pixel_size: np.ndarray
    """Arcsec in x and y."""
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
        size = _stated_pixel_size(file.cards, name)
        if not image.sum() > 0:
            raise InputError(f"{name}: is not a PSF, since its pixels do not add up to a positive flux")
        patches = label(image > image.max() / 2)[0]
        core = patches == patches.flat[image.argmax()]
        fwhm = 2 * float(np.sqrt(core.sum() * size.prod() / np.pi))
        if not _WIDTH_RANGE[0] < fwhm / array.fwhm < _WIDTH_RANGE[1]:
            expected = f"the image's beam is about {array.fwhm:g}″; check its band and its pixel size"
            raise InputError(f"{name}: this PSF is {fwhm:.3g}″ wide, but {expected}")
        if image[core].sum() < 0.1 * image.sum():
            raise InputError(f"{name}: its core holds under a tenth of its light; subtract the sky from it")
        centre = center_of_mass((image - image.max() / 2) * core)
        return cls(spline_filter(image / image.sum() / size.prod()), size, centre, fwhm)

    def at(self, across: np.ndarray, up: np.ndarray, scale: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        width, height = np.linalg.norm(scale, axis=0) / self.pixel_size
        places = np.broadcast_arrays(self.centre[0] + up * height, self.centre[1] + across * width)
        return map_coordinates(self.spline, places, prefilter=False)


def _stated_pixel_size(header: Header, name: str) -> np.ndarray:
    """Arcsec in x and y. Raises `InputError` if the header gives none, or two that differ."""
    stated = {x_key: _card_pair(header, x_key, y_key) for x_key, y_key in _SIZE_CARDS if number(header, x_key, 0.0)}
    steps = _wcs_steps(header)
    units = [str(header.get(f"CUNIT{axis}") or header.get("CUNIT1") or "").strip().lower() for axis in (1, 2)]
    # With no unit, a step of 1 is a placeholder, and one that repeats another card is in arcsec.
    adds_nothing = not any(units) and any(np.allclose(steps, each) for each in [np.ones(2), *stated.values()])
    has_steps = any(key in header for key in ("CDELT1", "CD1_1", "CD2_1", "PC1_1")) and steps.all()
    if has_steps and not adds_nothing and not units[0].startswith("pix"):
        stated["its WCS"] = steps * [_arcsec_per(unit or "deg", name) for unit in units]
    elif not stated and number(header, "PXSCAL1", 0.0):  # the archive's card, which no program that resamples updates
        stated["PXSCAL1"] = _card_pair(header, "PXSCAL1", "PXSCAL2")
    if not stated:
        raise InputError(f"{name}: states no pixel size; add the card PIXSCALE, in arcsec")
    size, *others = stated.values()
    if not all(np.allclose(size, each, rtol=0.01) for each in others):
        sizes = " and ".join(f"{each[0]:.4g}″ × {each[1]:.4g}″ by {key}" for key, each in stated.items())
        raise InputError(f"{name}: its pixels are {sizes}; correct or delete the wrong card")
    return size


def _card_pair(header: Header, x_key: str, y_key: str) -> np.ndarray:
    width = number(header, x_key, 0.0)
    return np.abs([width, number(header, y_key, 0.0) or width])


def _wcs_steps(header: Header) -> np.ndarray:
    """The sides of a pixel in CUNIT. PSF files seldom have a WCS whole enough for astropy."""
    cd = np.array([[number(header, f"CD{i}_{j}", 0.0) for j in (1, 2)] for i in (1, 2)])
    if not cd.any():
        pc = [[number(header, f"PC{i}_{j}", 1.0 if i == j else 0.0) for j in (1, 2)] for i in (1, 2)]
        cdelt = _card_pair(header, "CDELT1", "CDELT2")
        cd = (cdelt[:, None] if cdelt.all() else 1) * np.array(pc)
    width, height = np.linalg.norm(cd, axis=0)
    return np.array([width, height or width])


def _arcsec_per(unit: str, name: str) -> float:
    from astropy.units import Unit

    try:
        return float(Unit(unit if unit == "mas" else unit.removesuffix("s")).to("arcsec"))
    except ValueError:
        raise InputError(f"{name}: its CUNIT, {plain(unit)}, is no angle; give deg or arcsec") from None
