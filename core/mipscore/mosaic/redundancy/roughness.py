"""Measure how rough the map is on each scale, and where it is rougher than usual.

Roughness is taken in the direction in which it is least, so that a stripe has none. Each scale is the median of the one
below, so that a star counts only on its own scales.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.mosaic.redundancy.basis import coarser
from mipscore.robust import divide, nanmedian

_STEEPEST = 4.0
"""The roughness of diffuse sky grows by no more than this factor from one scale to the next: a spectrum of k⁻⁴."""
_PER_DRIFT_ERROR = 0.1
"""The roughness of the drift that is left, over its variance."""
_PER_HEIGHT, _FLOOR = 0.04, 5
"""An excess is at most this times the square of the height above the lowest of so many nodes square."""
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


@dataclass(frozen=True, eq=False)
class Roughness:
    """On one scale, in (MJy/sr)². The cells come first, and then the levels of the sky's basis."""

    usual: float
    noise: float
    excess: np.ndarray
    """(y, x): 0 wherever the sky is no rougher than usual."""


def _windows(image: np.ndarray, fill: float) -> np.ndarray:
    """(y, x, 16): the 4×4 nodes under each node of the next level."""
    rows, columns = (coarser(size) for size in image.shape)
    padded = np.full((2 * rows + 2, 2 * columns + 2), fill, np.float32)
    padded[2 : 2 + image.shape[0], 2 : 2 + image.shape[1]] = image
    return np.lib.stride_tricks.sliding_window_view(padded, (4, 4))[::2, ::2].reshape(rows, columns, 16)


def around(image: np.ndarray) -> np.ndarray:
    """A weighted sum over 3×3 nodes, in the last two axes."""
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2)
    rows = padded[..., :-2, :] + padded[..., 2:, :] + 1.5 * padded[..., 1:-1, :]
    return (rows[..., :-2] + rows[..., 2:] + 1.5 * rows[..., 1:-1]) / 3.5**2


def _least_curvature(image: np.ndarray) -> np.ndarray:
    """The local mean square of the second difference, as a variance of one node; NaN where it is unknown."""
    padded, (rows, columns) = np.pad(image, 1, constant_values=np.nan), image.shape
    squares = (
        np.array(
            [
                padded[1 + y : 1 + y + rows, 1 + x : 1 + x + columns]
                + padded[1 - y : 1 - y + rows, 1 - x : 1 - x + columns]
                - 2 * image
                for y, x in _DIRECTIONS
            ]
        )
        ** 2
    )
    known = around(np.isfinite(squares).astype(np.float32))
    return np.fmin.reduce(divide(around(np.nan_to_num(squares)), 6 * np.where(known > 0.2, known, 0)), axis=0)


def measure_roughness(
    image: np.ndarray, weight: np.ndarray, levels: int, threshold: float, margin: float, drift_error: float
) -> list[Roughness]:
    """Measure a map of cells.

    Parameters
    ----------
    image, weight
        (y, x): MJy/sr with NaN for no value, and one over its variance.
    levels
        The number of levels of the sky's basis.
    threshold
        The factor over the usual roughness at which an excess begins.
    drift_error
        The variance of the drift that may still be in the map. Wide structure must stand out from it.
    margin
        The nodes by which an excess spreads on each scale.
    """
    from scipy.ndimage import minimum_filter

    image, weight, found = np.pad(image, 1, constant_values=np.nan), np.pad(weight, 1), list[Roughness]()
    for level in range(levels + 1):
        if level:
            windows = _windows(image, np.nan)
            image, weight = nanmedian(windows, axis=-1), _windows(weight, 0).sum(axis=-1) / 4
            image[np.isfinite(windows).sum(axis=-1) < 3] = np.nan
        rough = _least_curvature(image)
        known = np.isfinite(rough) & (weight > 0)
        noise = divide(np.float32(1), around(weight), fill=0)
        typical_noise = float(np.median(noise[known])) if known.any() else 0.0
        usual = float(np.median(rough[known])) if known.sum() > 8 else np.inf
        if level > 2 or (found and np.isinf(usual)):
            usual = min(usual, _STEEPEST * found[-1].usual)
        usual = usual if np.isfinite(usual) else typical_noise
        limit = threshold * usual * np.maximum(noise / max(typical_noise, 1e-30), 1) ** (usual < typical_noise * 3)
        limit += threshold * _PER_DRIFT_ERROR * drift_error * (level > 2)
        excess = np.where(rough > limit, rough, 0).astype(np.float32)
        if level:
            # Splines reach far, so only those that stand on a source are set free.
            floor = minimum_filter(np.nan_to_num(image, nan=np.inf), _FLOOR, mode="nearest")
            excess = np.minimum(excess, _PER_HEIGHT * np.nan_to_num(image - floor) ** 2)
        for _ in range(round(margin) - (level > 0)):
            excess = np.maximum(excess, around(excess))
        found.append(Roughness(usual, typical_noise, excess))
    return found
