"""Find point sources with a matched filter."""

import math
import warnings

import numpy as np

from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.psf import Psf
from mipscore.analysis.sources.fitting import FIT_RADIUS, Fit, depth_of, fit_sources, neighbours_within
from mipscore.parallel import Progress, no_progress
from mipscore.robust import divide, nanmedian, robust_std

_MARGIN = 0.8
"""Peaks down to this share of the threshold are fitted, since the fit's S/N decides."""
_RINGS_REACH = 12.0
"""FWHM."""


def detect_point_sources(sky: SkyMap, psf: Psf, threshold: float, *, progress: Progress = no_progress) -> list[Fit]:
    """The point sources whose fitted flux is `threshold` times its error or more, the brightest first."""
    from photutils.detection import find_peaks

    rows, columns = sky.grid.shape
    scale = sky.grid.scale_at(columns / 2, rows / 2)
    flux, significance = _filter(sky, psf, scale)
    with warnings.catch_warnings(action="ignore"):  # photutils warns if there are none
        peaks = find_peaks(significance, _MARGIN * threshold, box_size=max(int(psf.fwhm / sky.grid.pixel_size) | 1, 3))
    if peaks is None:
        return []
    x = np.array(peaks["x_peak"], int)
    y = np.array(peaks["y_peak"], int)
    kept = ~_in_rings(sky, psf, scale, x=x, y=y, flux=flux[y, x])
    fits = fit_sources(sky, psf, x[kept].astype(float), y[kept].astype(float), progress=progress)
    return sorted((each for each in fits if each.flux >= threshold * each.error.total), key=lambda each: -each.flux)


def _filter(sky: SkyMap, psf: Psf, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each pixel, the best fit of the PSF on a level sky: its amplitude, and that over the map's scatter."""
    from scipy.signal import oaconvolve

    reach = math.ceil(FIT_RADIUS * psf.fwhm / sky.grid.pixel_size)
    up, across = np.mgrid[reach : -reach - 1 : -1, reach : -reach - 1 : -1].astype(float)
    disc = np.hypot(across, up) <= reach
    star = np.where(disc, psf.at(across, up, scale), 0)
    star = star / star.max()
    weight = depth_of(sky.mosaic).astype(float)
    data = np.where(weight > 0, sky.mosaic.sci - nanmedian(sky.mosaic.sci[::3, ::3]), 0) * weight
    on_star = oaconvolve(weight, star, "same")
    mean_star = divide(on_star, oaconvolve(weight, disc, "same"), 0)
    norm = np.where(weight > 0, oaconvolve(weight, star**2, "same") - mean_star * on_star, 0)
    flux = divide(oaconvolve(data, star, "same") - mean_star * oaconvolve(data, disc, "same"), norm)
    signal = flux * np.sqrt(np.maximum(norm, 0))
    # An image without noise has only rounding errors to scatter.
    scatter = np.fmax(robust_std(signal[::2, ::2]), 1e-6 * np.nanmax(np.abs(signal), initial=1e-6))
    return flux, np.nan_to_num(signal / scatter)


def _in_rings(
    sky: SkyMap, psf: Psf, scale: np.ndarray, *, x: np.ndarray, y: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    """True for the peaks that are no higher than the rings of a brighter one."""
    beam = psf.fwhm / sky.grid.pixel_size
    radii = np.linspace(0, _RINGS_REACH * beam, 200)
    envelope = np.maximum.accumulate(psf.at(radii, 0 * radii, scale)[::-1])[::-1]
    hidden = np.zeros(len(x), bool)
    for index, others in enumerate(neighbours_within(sky, x, y, _RINGS_REACH * psf.fwhm)):
        distance = np.hypot(x[others] - x[index], y[others] - y[index])
        hidden[index] = (
            flux[others] * np.interp(distance - beam / 2, radii, envelope / envelope[0]) > flux[index]
        ).any()
    return hidden
