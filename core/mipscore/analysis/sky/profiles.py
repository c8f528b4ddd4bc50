"""Find a source on a mosaic, and measure its radial profile. Positions are grid pixels, counted from 0."""

import math

import numpy as np

from mipscore.mosaic.coadd import Mosaic

_RINGS = 60
_RECENTRINGS = 10


def brightest(mosaic: Mosaic) -> tuple[float, float]:
    """x and y of the brightest pixel that is well covered, which leaves out the noisy edges."""
    known = np.isfinite(mosaic.sci)
    if not known.any():
        return (mosaic.grid.shape[1] - 1) / 2, (mosaic.grid.shape[0] - 1) / 2
    good = known & ~(mosaic.cov < mosaic.cov[known].mean() / 2)
    y, x = np.unravel_index(np.where(good, mosaic.sci, -np.inf).argmax(), good.shape)
    return float(x), float(y)


def _around(mosaic: Mosaic, x: float, y: float, radius: float) -> tuple[np.ndarray, ...]:
    """Offsets in x and y, distances in arcsec, and values, of the finite pixels within `radius` arcsec."""
    scale = mosaic.grid.scale_at(x, y)
    reach = radius / np.linalg.norm(scale, -2) if np.isfinite(scale).all() else -1
    rows, columns = (
        np.flatnonzero(np.abs(np.arange(size) - at) <= reach)
        for size, at in zip(mosaic.grid.shape, (y, x), strict=True)
    )
    values = mosaic.sci[np.ix_(rows, columns)].astype(float)
    across, up = np.meshgrid(columns - x, rows - y)
    distance = np.hypot(*np.tensordot(scale, [across, up], 1))
    inside = np.isfinite(values) & (distance <= radius)
    return across[inside], up[inside], distance[inside], values[inside]


def centroid(mosaic: Mosaic, x: float, y: float, radius: float) -> tuple[float, float]:
    """The centre of the light above half the peak within `radius` arcsec, iterated until it converges."""
    for _ in range(_RECENTRINGS):
        across, up, _, values = _around(mosaic, x, y, radius)
        if not len(values) or values.max() <= np.median(values):
            break
        light = np.maximum(values - (values.max() + np.median(values)) / 2, 0)
        step = float(np.average(across, weights=light)), float(np.average(up, weights=light))
        x = x + step[0]
        y = y + step[1]
        if math.hypot(*step) < 0.01:
            break
    return x, y


def radial_profile(mosaic: Mosaic, x: float, y: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Mean distance in arcsec and mean value of the pixels in each ring, out to `radius` arcsec."""
    _, _, distance, values = _around(mosaic, x, y, radius)
    ring = (distance / max(mosaic.grid.pixel_size * 0.75, radius / _RINGS)).astype(int)
    count = np.bincount(ring)
    filled = count > 0
    return np.bincount(ring, distance)[filled] / count[filled], np.bincount(ring, values)[filled] / count[filled]
