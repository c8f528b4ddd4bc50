"""The sky that the frames are compared with: a map of the cells, pulled toward its background where it is blank."""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.robust import divide

BINNING = 4
"""Cells along one side of a pixel of the background."""
_ROOM = np.float32(4.0)
"""The variance that a cell is allowed, over that which is seen around it. Neighbouring cells share their sources."""
_LEAST_VARIANCE = np.float32(0.5)
"""Of a cell, over that of its noise."""
_SAMPLING = np.float32(0.15)
"""The variance of measurements within a cell, over that of the cells around it."""


@dataclass(frozen=True, eq=False)
class Sky:
    """In MJy/sr."""

    model: np.ndarray
    """(y, x, 2): what a measurement in each cell should see, and the variance of that."""
    smooth: np.ndarray
    """(y, x, 2): the same if only the background were known."""
    binned: np.ndarray
    binned_weight: np.ndarray
    """(y, x) in pixels of `BINNING` cells: the mean, in which sources count for little, and its weight."""


@kernel(fastmath={"contract", "arcp"}, error_model="numpy")
def _bin(mean: np.ndarray, weight: np.ndarray, smooth: np.ndarray, sums: np.ndarray) -> None:
    for y in range(mean.shape[0]):
        for x in range(mean.shape[1]):
            trusted = weight[y, x] / (np.float32(1) + weight[y, x] * smooth[y, x, 1])
            sums[0, y // BINNING, x // BINNING] += trusted * mean[y, x]
            sums[1, y // BINNING, x // BINNING] += trusted


@kernel(fastmath={"contract", "arcp"}, error_model="numpy")
def _compare(
    mean: np.ndarray,
    weight: np.ndarray,
    background: np.ndarray,
    freedom: np.float32,
    model: np.ndarray,
    smooth: np.ndarray,
) -> None:
    """Fill in `Sky.model` and `Sky.smooth`, from a `background` that is padded by one pixel."""
    height, width = mean.shape
    excess = np.zeros((2, height + 2, width + 2), np.float32)
    along = np.empty(background.shape[1], np.float32)
    for y in range(height):
        place = (np.float32(y) + np.float32(0.5)) / BINNING + np.float32(0.5)
        low = int(place)
        part = np.float32(place - low)
        for x in range(len(along)):
            along[x] = background[low, x] + part * (background[low + 1, x] - background[low, x])
        for x in range(width):
            doubled = 2 * x + 1 + BINNING
            left = doubled // (2 * BINNING)
            share = np.float32(doubled % (2 * BINNING)) * np.float32(0.5 / BINNING)
            smooth[y, x, 0] = along[left] + share * (along[left + 1] - along[left])
            if weight[y, x] > 0:
                above = mean[y, x] - smooth[y, x, 0]
                excess[0, y + 1, x + 1] = above * above - np.float32(1) / weight[y, x]
                excess[1, y + 1, x + 1] = 1
    sums = np.empty((2, width + 2), np.float32)
    for y in range(height):
        for kind in range(2):
            for x in range(width + 2):
                sums[kind, x] = excess[kind, y, x] + excess[kind, y + 1, x] + excess[kind, y + 2, x]
        for x in range(width):
            count = max(sums[1, x] + sums[1, x + 1] + sums[1, x + 2], np.float32(1))
            variance = max((sums[0, x] + sums[0, x + 1] + sums[0, x + 2]) / count, np.float32(0))
            allowed = freedom * (_ROOM * variance * weight[y, x] + _LEAST_VARIANCE)
            above = mean[y, x] - smooth[y, x, 0] if weight[y, x] > 0 else np.float32(0)
            model[y, x, 0] = smooth[y, x, 0] + above * allowed / (allowed + np.float32(1))
            model[y, x, 1] = _SAMPLING * variance
            smooth[y, x, 1] = variance


def estimate_sky(mean: np.ndarray, weight: np.ndarray, earlier: Sky | None, *, freedom: float = 1.0) -> Sky:
    """From a map (y, x) and its weights. `freedom` scales the variance that the sky may have about its background."""
    from scipy.ndimage import gaussian_filter

    model = np.empty((*mean.shape, 2), np.float32)
    smooth = np.zeros_like(model) if earlier is None else earlier.smooth.copy()
    # At first the sources are not known, and they raise the background around them.
    for _ in range(1 if earlier else 3):
        sums = np.zeros((2, *(-(-size // BINNING) for size in mean.shape)), np.float32)
        _bin(mean, weight, smooth, sums)
        total, total_weight = gaussian_filter(sums, (0, 1, 1), mode="constant", truncate=3)
        background = np.pad(divide(total, total_weight, fill=0), 1, mode="edge")
        _compare(mean, weight, background, np.float32(freedom), model, smooth)
    return Sky(model, smooth, divide(sums[0], sums[1], fill=0), sums[1])
