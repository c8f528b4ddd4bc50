"""The point spread function (PSF): diffraction by the telescope, averaged over the band and blurred by pixels."""

import functools
import math

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.passbands import CALIBRATION_SPECTRUM, SourceSpectrum

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
"""Of a Gaussian."""
DIAMETER = 0.85
OBSCURATION = 320 / 850
"""Of the primary mirror in m, and the fraction of that which is hidden (Spitzer Telescope Handbook, table 3.3)."""
_EXTRA_BLUR = {(70, False): 3.0, (70, True): 1.6, (160, False): 6.8}
"""Gaussian σ in arcsec, by band and fine scale. Ge images are softer than the optics and square pixels make them, and
these give the published aperture corrections. The fine scale is given the same 0.3 pixel as the wide one."""
_MEAN_SIDE = {160: 17 / 16}
"""Over `Array.pixel_size`, where the pixels are not square: these are 16″ by 18″."""
_REACH = 20
_STEPS_PER_BEAM = 40
"""Beams to which the rings are computed, and radii in each."""


def pixel_side(array: Array) -> float:
    """Arcsec: the side of a square that blurs as a detector pixel does."""
    return array.pixel_size * _MEAN_SIDE.get(array.band, 1)


def _shared_area(first: float, second: float, distance: np.ndarray) -> np.ndarray:
    """Of two discs with these radii."""
    area = np.zeros_like(distance)
    distance = np.maximum(distance, 1e-9)
    for own, other in ((first, second), (second, first)):
        angle = np.arccos(np.clip((distance**2 + own**2 - other**2) / (2 * distance * own), -1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return area


def _transfer(frequency: np.ndarray) -> np.ndarray:
    """The optical transfer function, which is the pupil's autocorrelation, at fractions of the cut-off frequency."""
    shift = 2 * frequency
    hole = OBSCURATION
    shared = _shared_area(1, 1, shift) - 2 * _shared_area(1, hole, shift) + _shared_area(hole, hole, shift)
    return shared / (math.pi * (1 - hole**2))


@functools.lru_cache(32)
def psf_profile(
    array: Array, squares: tuple[float, ...] = (), spectrum: SourceSpectrum = CALIBRATION_SPECTRUM
) -> tuple[np.ndarray, np.ndarray]:
    """Radii in arcsec, and the fraction of a point source's flux in a square arcsec at each.

    `squares` are the sides in arcsec of the pixels that have averaged the image, each at any angle.
    """
    from scipy.special import j0

    wavelengths, signal = spectrum.signal(array.band)
    cut_offs = DIAMETER / (wavelengths * 1e-6) * math.radians(1 / 3600)
    frequency, step = np.linspace(0, cut_offs.max(), 600, retstep=True)
    transfer = signal @ _transfer(frequency / cut_offs[:, None]) / signal.sum()
    transfer *= np.exp(-2 * (math.pi * _EXTRA_BLUR.get((array.band, array.fine), 0) * frequency) ** 2)
    angles = np.radians(np.arange(4.5, 45, 9))[:, None]
    for side in squares:
        across = side * frequency * np.cos(angles)
        along = side * frequency * np.sin(angles)
        transfer *= (np.sinc(across) * np.sinc(along)).mean(axis=0)
    radii = np.linspace(0, _REACH * array.fwhm, _REACH * _STEPS_PER_BEAM + 1)
    # A Hankel transform by trapezoids. Their error at frequency 0 is as large as the faint wings, and is made good.
    profile = 2 * math.pi * step * (j0(2 * math.pi * radii[:, None] * frequency) @ (transfer * frequency) + step / 12)
    # Far out the rings of different wavelengths blend into an inverse cube.
    far = radii[-1] * np.geomspace(1.02, 500, 300)
    wings = signal @ (1 / cut_offs) / signal.sum() / (math.pi**3 * (1 - OBSCURATION) * far**3)
    return np.append(radii, far), np.append(profile, wings)
