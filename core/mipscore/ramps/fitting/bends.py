"""Tell the curvature of a bright ramp from a run of small jumps."""

import numpy as np

from mipscore.ramps.fitting.block import RampBlock, linked
from mipscore.robust import divide, nanmedian

_BRIGHT = 4.0
"""The signal of one read interval, in units of its noise, above which a few percent of curvature mimics jumps."""
_CLIP = 4.0


def _scatter(block: RampBlock, rates: np.ndarray, ramps: np.ndarray | slice = slice(None)) -> np.ndarray:
    return np.sqrt(2 * block.white[ramps] + block.walk[ramps] + block.photon[ramps] * rates[ramps].clip(0))


def may_be_curved(block: RampBlock, rates: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The bright ramps in which the search `found` something smaller than one interval's signal."""
    ramps = found["ramp"][np.abs(found["dn"]) < rates[found["ramp"]]]
    return np.unique(ramps[rates[ramps] > _BRIGHT * _scatter(block, rates, ramps)])


def remove_curvature(block: RampBlock, rates: np.ndarray) -> np.ndarray:
    """The reads, less the part of their differences that changes in step with the level."""
    diffs, levels = np.diff(block.reads, axis=0).astype(float), (block.reads[1:] + block.reads[:-1]) / 2.0
    usable, noise = linked(block), _scatter(block, rates)
    trend = np.zeros(diffs.shape)
    for tolerance in (_CLIP * noise + 0.1 * rates, _CLIP * noise + 0.01 * rates):
        residuals = diffs - trend
        use = usable & (np.abs(residuals - nanmedian(np.where(usable, residuals, np.nan), axis=0)) < tolerance)
        # Running sums add in one order, so a ramp's result does not depend on how many others there are.
        level = levels - divide(np.cumsum(levels * use, axis=0, dtype=float)[-1], use.sum(axis=0), fill=0)
        product, squares = (np.cumsum(use * level * each, axis=0)[-1] for each in (diffs, level))
        trend = level * divide(product, squares, fill=0) * (use.sum(axis=0) > 4)
    reads = block.reads.copy()
    reads[1:] -= np.cumsum(trend * usable, axis=0)
    return reads
