"""Measure how rough the map is on each scale, and where it is rougher than usual.

Roughness is taken in the direction in which it is least, so that a stripe has none. Each scale is the median of the one
below, so that a star counts only on its own scales.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.solving.basis import coarser
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.robust import divide, nanmedian
from mipscore.vectors import LANES, load_padded, median, single, store_padded, where

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


@dataclass(frozen=True, eq=False)
class Roughness:
    """On one scale, in (MJy/sr)². The cells come first, and then the levels of the sky's basis."""

    usual: float
    noise: float
    excess: np.ndarray
    """(y, x): 0 wherever the sky is no rougher than usual."""


def _padded(image: np.ndarray, fill: float, width: int = 1) -> np.ndarray:
    """As `numpy.pad`, which takes longer over a small image than all the rest."""
    padded = np.full((image.shape[0] + 2 * width, image.shape[1] + 2 * width), fill, np.float32)
    padded[width:-width, width:-width] = image
    return padded


@kernel()
def _medians(image: np.ndarray, weight: np.ndarray, window: np.ndarray, medians: np.ndarray, sums: np.ndarray) -> None:
    """Of each 4×4 nodes, two apart, and the sum of their weights. `window` is room for a row of them."""
    for y in range(len(medians)):
        for k in range(16):
            for x in range(window.shape[1]):
                value = image[2 * y + 1 + k // 4, 2 * x + 1 + k % 4]
                window[k, x] = value if value == value else np.inf
                sums[y, x] += weight[2 * y + 1 + k // 4, 2 * x + 1 + k % 4]
        for x in range(0, window.shape[1], LANES):
            count = single(0)
            for k in range(16):
                count += where(load_padded(window, k, x) < np.inf, 1, 0)
            store_padded(where(count > 2, median(window, x, count), np.nan), medians, y, x)


def _next_level(image: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median of the 4×4 nodes under each node of the next level, and its weight."""
    medians, sums = np.zeros((2, coarser(image.shape[0]), coarser(image.shape[1])), np.float32)
    _medians(_padded(image, np.nan, 3), _padded(weight, 0, 3), np.empty((16, sums.shape[1]), np.float32), medians, sums)
    return medians, sums / 4


def around(image: np.ndarray) -> np.ndarray:
    """A weighted sum over 3×3 nodes."""
    out = np.empty(image.shape, np.float32)
    _around(_padded(image, 0), out)
    return out


@kernel()
def _around(padded: np.ndarray, out: np.ndarray) -> None:
    side = np.float32(1 / 3.5)
    centre = np.float32(1.5 / 3.5)
    for y in range(len(out)):
        below = padded[y]
        row = padded[y + 1]
        above = padded[y + 2]
        for x in range(out.shape[1]):
            corners = below[x] + below[x + 2] + above[x] + above[x + 2]
            edges = below[x + 1] + row[x] + row[x + 2] + above[x + 1]
            out[y, x] = side * (side * corners + centre * edges) + centre * centre * row[x + 1]


def _least_curvature(image: np.ndarray) -> np.ndarray:
    """The local mean square of the second difference, as a variance of one node; NaN where it is unknown."""
    padded = _padded(image, np.nan)
    (rows, columns) = image.shape
    least = np.full(image.shape, np.nan, np.float32)
    for y, x in _DIRECTIONS:
        ahead = padded[1 + y : 1 + y + rows, 1 + x : 1 + x + columns]
        behind = padded[1 - y : 1 - y + rows, 1 - x : 1 - x + columns]
        squares = np.square(ahead + behind - 2 * image)
        known = around(squares >= 0)
        known[known <= 0.2] = np.nan
        np.fmin(least, around(np.fmax(squares, 0)) / known, out=least)
    return least / 6


def measure_roughness(
    image: np.ndarray, weight: np.ndarray, *, levels: int, threshold: float, margin: float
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
    margin
        The nodes by which an excess spreads on each scale.
    """
    from scipy.ndimage import minimum_filter

    image = _padded(image, np.nan)
    weight = _padded(weight, 0)
    found = list[Roughness]()
    for level in range(levels + 1):
        if level:
            image, weight = _next_level(image, weight)
        rough = _least_curvature(image)
        known = np.isfinite(rough) & (weight > 0)
        noise = divide(np.float32(1), around(weight), fill=0)
        typical_noise = float(nanmedian(noise[known])) if known.any() else 0.0
        if known.sum() > 8:
            usual = float(nanmedian(rough[known]))
        elif found:  # too few nodes to tell, so take the steepest spectrum that diffuse sky has, k⁻⁴
            usual = 4 * found[-1].usual
        else:
            usual = typical_noise
        limit = np.full_like(noise, threshold * usual)
        if usual < TUNING.noisy_below * typical_noise:
            limit *= np.maximum(noise / max(typical_noise, 1e-30), 1)
        excess = np.where(rough > limit, rough, 0).astype(np.float32)
        if level and excess.any():
            floor = minimum_filter(np.fmin(image, np.inf), TUNING.floor_box, mode="nearest")
            excess = np.minimum(excess, TUNING.per_height * np.fmax(image - floor, 0) ** 2)
        passes = round(margin) - 1 if level else round(margin)
        for _ in range(passes):
            excess = np.maximum(excess, around(excess))
        found.append(Roughness(usual, typical_noise, excess))
    return found
