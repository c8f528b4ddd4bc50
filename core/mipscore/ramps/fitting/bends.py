"""Tell the nonlinearity of a bright ramp, which follows its level through hits and resets, from small jumps."""

import numpy as np

from mipscore.ramps.fitting.block import RampBlock, linked, sum_down
from mipscore.robust import divide, nanmedian

_BRIGHT = 4.0
"""The signal of one read interval, in units of its noise, above which a few percent of curvature mimics jumps."""
_CLIP = 4.0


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
    return np.unique(ramps[rates.take(ramps) > _BRIGHT * _scatter(block, rates.take(ramps), ramps=ramps)])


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
        weight = use if block.intervals is None else use * spans
        total = use.sum(axis=0) if block.intervals is None else sum_down(weight)
        level = levels - divide(sum_down(levels * weight), total, fill=0)
        product, squares = (sum_down(weight * level * each) for each in (diffs, level))
        trend = level * divide(product, squares, fill=0) * (use.sum(axis=0) > 4)
    reads = block.reads.copy()
    reads[1:] -= np.cumsum(trend * (usable * spans), axis=0)
    return reads
