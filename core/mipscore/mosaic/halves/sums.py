"""Sum the earlier and the later measurements in each cell of a coarse map."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.overlaps import Overlaps
from mipscore.mosaic.weights import Weights
from mipscore.robust import divide
from mipscore.spill import release

CELL = 1.5
"""Beams."""
_ALL_BELOW = 200_000
"""Measurements. Of more, only every second or third row and column of each frame is taken."""
_WIDEST_STRIDE = 3
_SAMPLES_AT_ONCE = 1 << 16
_LEAST_COVERAGE = 1.5
"""Frames. Where there is one, the mosaic is that frame, and nothing can disagree with it."""


class HalfSums(NamedTuple):
    """The arrays are (half, y, x). A measurement has a weight w and an error σ, and is r above the mosaic m."""

    weight: np.ndarray
    residual: np.ndarray
    """Σ w r."""
    scatter: np.ndarray
    """Σ (w r)²."""
    variance: np.ndarray
    """Σ (w σ)²."""
    contrast: np.ndarray
    """Σ w |∇m|², with the gradient per cell."""
    share: float
    """Of the measurements that were taken."""
    side: float
    """Of a cell, in mosaic pixels. Cell (0, 0) starts at the centre of pixel (0, 0)."""


def sum_halves(overlaps: Overlaps, weights: Weights, mosaic: Mosaic, fwhm: float) -> HalfSums:
    """Split each cell's measurements at their mean frame number. `fwhm` is in arcsec."""
    count = np.count_nonzero(overlaps.used) * np.count_nonzero(overlaps.live)
    stride = min(int(math.sqrt(count / _ALL_BELOW)) + 1, _WIDEST_STRIDE)
    side = max(CELL * fwhm / mosaic.grid.pixel_size, 1.0)
    shape = [int((size - 1) / side) + 1 for size in mosaic.grid.shape]

    times = np.zeros((*shape, 2))
    for frames, samples, x, y in _lattices(overlaps, stride):
        _sum_times(frames, samples, x, y, weights.usable, mosaic.sci.shape, side, times)
    middle = divide(times[..., 0], times[..., 1])

    sums = np.zeros((5, 2, *shape), np.float32)
    for frames, samples, x, y in _lattices(overlaps, stride):
        terms = weights.at(samples.clip(0)).reshape(*samples.shape, 3)
        _sum_halves(frames, samples, x, y, terms, mosaic.sci, mosaic.cov, side, middle, sums)
        release(weights.sci, weights.err)
    weight, residual, scatter, variance, contrast = sums
    return HalfSums(weight, residual, scatter, variance, contrast, 1 / stride**2, side)


def _lattices(overlaps: Overlaps, stride: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """A few frames at a time: their numbers; and (frame, sample) flat indices, -1 if dead, and x and y on the grid."""
    height, width = overlaps.live.shape
    pixels = np.where(overlaps.live, np.arange(height * width).reshape(height, width), -1)
    pixels = np.pad(pixels, [(0, -height % stride), (0, -width % stride)], constant_values=-1)
    shape = len(pixels) // stride, pixels.shape[1] // stride
    by_start = pixels.reshape(shape[0], stride, shape[1], stride).transpose(1, 3, 0, 2).reshape(stride, stride, -1)
    used = np.flatnonzero(overlaps.used)
    # Each frame's lattice starts at random, so that every pixel has its turn.
    starts = np.random.default_rng(0).integers(stride, size=(2, len(overlaps.used)))
    count = _SAMPLES_AT_ONCE // math.prod(shape) + 1
    for first in range(0, len(used), count):
        frames = used[first : first + count]
        bottom, left = starts[:, frames]
        x, y = overlaps.lattices(frames, left, bottom, shape, step=stride)
        chosen = by_start[bottom, left]
        samples = np.where(chosen < 0, -1, chosen + frames[:, None] * height * width)
        yield frames, samples, x.reshape(samples.shape), y.reshape(samples.shape)


@kernel()
def _sum_times(
    frames: np.ndarray,
    samples: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    usable: np.ndarray,
    shape: tuple[int, int],
    side: float,
    times: np.ndarray,
) -> None:
    """Add to each cell's sum of frame numbers, and to its count. `shape` is the mosaic's."""
    height, width = shape
    for k in range(len(frames)):
        for n in range(samples.shape[1]):
            if samples[k, n] >= 0 and usable[samples[k, n]] and 0 <= x[k, n] < width - 1 and 0 <= y[k, n] < height - 1:
                row = int(y[k, n] / side)
                column = int(x[k, n] / side)
                times[row, column, 0] += frames[k]
                times[row, column, 1] += 1


@kernel()
def _sum_halves(
    frames: np.ndarray,
    samples: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    terms: np.ndarray,
    image: np.ndarray,
    coverage: np.ndarray,
    side: float,
    middle: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to the arrays of `HalfSums`. `terms` are each sample's value, weight and error."""
    height, width = image.shape
    for k in range(len(frames)):
        for n in range(samples.shape[1]):
            weight = terms[k, n, 1]
            if not (samples[k, n] >= 0 and weight > 0 and 0 <= x[k, n] < width - 1 and 0 <= y[k, n] < height - 1):
                continue
            # The halves fall on different parts of a cell, so the sky's slope across it must be taken out.
            i = int(x[k, n])
            j = int(y[k, n])
            right = x[k, n] - i
            lower = image[j, i] + right * (image[j, i + 1] - image[j, i])
            upper = image[j + 1, i] + right * (image[j + 1, i + 1] - image[j + 1, i])
            residual = terms[k, n, 0] - lower - (y[k, n] - j) * (upper - lower)
            if not (math.isfinite(residual) and coverage[j, i] >= _LEAST_COVERAGE):
                continue
            row = int(y[k, n] / side)
            column = int(x[k, n] / side)
            half = 0 if frames[k] < middle[row, column] else 1
            sums[0, half, row, column] += weight
            sums[1, half, row, column] += weight * residual
            sums[2, half, row, column] += (weight * residual) ** 2
            sums[3, half, row, column] += (weight * terms[k, n, 2]) ** 2
            sums[4, half, row, column] += (
                weight * side**2 * ((upper - lower) ** 2 + (image[j, i + 1] - image[j, i]) ** 2)
            )
