"""Tell the nonlinearity of a bright ramp, which follows its level through hits and resets, from small jumps."""

import numpy as np

from mipscore.ramps.fitting.block import RampBlock, linked
from mipscore.robust import divide, nanmedian

_BRIGHT = 4.0
"""The signal of one read interval, in units of its noise, above which a few percent of curvature mimics jumps."""
_CLIP = 4.0


def _scatter(block: RampBlock, rates: np.ndarray, spans: np.ndarray | float = 1.0) -> np.ndarray:
    """The noise of the rate in one difference, which lasts `spans` mean intervals."""
    photons = block.photon * np.maximum(rates, 0)
    return np.sqrt(2 * block.white + block.walk * spans + photons * spans) / spans


def may_be_curved(block: RampBlock, rates: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The bright ramps in which the search `found` something smaller than one interval's signal."""
    bright = rates > _BRIGHT * _scatter(block, rates)
    if not bright.any():
        return np.empty(0, int)
    ramps = found["ramp"]
    return np.unique(ramps[bright.take(ramps) & (np.abs(found["dn"]) < rates.take(ramps))])


def remove_curvature(block: RampBlock, rates: np.ndarray) -> np.ndarray:
    """The reads, less the part of their differences that changes in step with the level."""
    spans = 1.0 if block.intervals is None else block.intervals[1:, None]
    diffs, levels = np.diff(block.reads, axis=0).astype(float) / spans, (block.reads[1:] + block.reads[:-1]) / 2.0
    usable, noise = linked(block), _scatter(block, rates, spans=spans)
    trend = np.zeros(diffs.shape)
    for tolerance in (_CLIP * noise + 0.1 * rates, _CLIP * noise + 0.01 * rates):
        residuals = diffs - trend
        use = usable & (np.abs(residuals - nanmedian(np.where(usable, residuals, np.nan), axis=0)) < tolerance)
        weight = use if block.intervals is None else use * spans
        # Running sums add in one order, so a ramp's result does not depend on how many others there are.
        total = use.sum(axis=0) if block.intervals is None else np.cumsum(weight, axis=0, dtype=float)[-1]
        level = levels - divide(np.cumsum(levels * weight, axis=0, dtype=float)[-1], total, fill=0)
        product, squares = (np.cumsum(weight * level * each, axis=0)[-1] for each in (diffs, level))
        trend = level * divide(product, squares, fill=0) * (use.sum(axis=0) > 4)
    reads = block.reads.copy()
    reads[1:] -= np.cumsum(trend * (usable * spans), axis=0)
    return reads
