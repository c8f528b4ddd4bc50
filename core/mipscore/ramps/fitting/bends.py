"""Tell the nonlinearity of a bright ramp, which follows its level through hits and resets, from small jumps."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import RampBlock, interval, linked
from mipscore.robust import nanmedian

_BRIGHT = 4.0
"""The signal of one read interval, in units of its noise, above which a few percent of curvature mimics jumps."""
_CLIP = 4.0
_FEWEST_DIFFERENCES = 5


def _scatter(
    block: RampBlock, rates: np.ndarray, *, spans: np.ndarray | float = 1.0, ramps: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The noise of the rate in one difference, which lasts `spans` mean intervals."""
    photons = block.photon[ramps] * np.maximum(rates, 0)
    return np.sqrt(2 * block.white[ramps] + block.walk[ramps] * spans + photons * spans) / spans


def may_be_curved(block: RampBlock, rates: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The bright ramps in which the search `found` something smaller than one interval's signal."""
    ramps = found["ramp"]
    ramps = ramps[np.abs(found["dn"]) < rates.take(ramps)]
    if not len(ramps):
        return ramps
    bright = rates.take(ramps) > _BRIGHT * _scatter(block, rates.take(ramps), ramps=ramps)
    return np.flatnonzero(np.bincount(ramps[bright]))


def remove_curvature(block: RampBlock, rates: np.ndarray) -> np.ndarray:
    """The reads, less the part of their differences that changes in step with the level."""
    spans = 1.0 if block.intervals is None else block.intervals[1:, None]
    diffs = np.diff(block.reads, axis=0).astype(float) / spans
    levels = (block.reads[1:] + block.reads[:-1]) / 2.0
    usable = linked(block)
    noise = _scatter(block, rates, spans=spans)
    trend = np.zeros(diffs.shape)
    for tolerance in (_CLIP * noise + 0.1 * rates, _CLIP * noise + 0.01 * rates):
        residuals = diffs - trend
        use = usable & (np.abs(residuals - nanmedian(np.where(usable, residuals, np.nan), axis=0)) < tolerance)
        _fit_trend(diffs, levels, use, block.intervals, trend)
    reads = block.reads.copy()
    reads[1:] -= np.cumsum(trend * (usable * spans), axis=0)
    return reads


@kernel(error_model="numpy")
def _fit_trend(
    diffs: np.ndarray, levels: np.ndarray, use: np.ndarray, intervals: np.ndarray | None, trend: np.ndarray
) -> None:
    """Fill `trend` with each ramp's line of rate against level, less its mean. The arrays are (difference, ramp)."""
    n, ramps = diffs.shape
    count = np.zeros(ramps)
    time = np.zeros(ramps)
    mean = np.zeros(ramps)
    product = np.zeros(ramps)
    squares = np.zeros(ramps)
    slope = np.zeros(ramps)
    for i in range(n):
        span = interval(intervals, i + 1)
        for ramp in range(ramps):
            weight = span if use[i, ramp] else np.float32(0)
            count[ramp] += use[i, ramp]
            time[ramp] += weight
            mean[ramp] += levels[i, ramp] * weight
    for ramp in range(ramps):
        mean[ramp] = mean[ramp] / time[ramp] if time[ramp] > 0 else 0
    for i in range(n):
        span = interval(intervals, i + 1)
        for ramp in range(ramps):
            weight = span if use[i, ramp] else np.float32(0)
            level = levels[i, ramp] - mean[ramp]
            product[ramp] += weight * level * diffs[i, ramp]
            squares[ramp] += weight * level * level
    for ramp in range(ramps):
        if squares[ramp] > 0 and count[ramp] >= _FEWEST_DIFFERENCES:
            slope[ramp] = product[ramp] / squares[ramp]
    for i in range(n):
        for ramp in range(ramps):
            trend[i, ramp] = (levels[i, ramp] - mean[ramp]) * slope[ramp]
