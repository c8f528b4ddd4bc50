"""The scatter that hits too small to find add to a slope.

Hits are taken to be as frequent, per logarithm of size, just below the threshold as they are just above it. A hit of
significance z in difference i moves the slope by z κ_i times its error. With ρ hits per interval and e-fold of size,
those that are missed add ρ ⟨z²⟩ Σ κ_i² to the variance, as a fraction of it.

The hits are counted in a sample of up to 1000 ramps, and the allowance fades out when that sample has only a few.
"""

import numpy as np

from mipscore.instrument.flags import JumpKind
from mipscore.ramps.fitting.block import TINY_VARIANCE, RampBlock, linked
from mipscore.ramps.fitting.fit import BlockFit

CLEAR = 5.0
"""σ: jumps above this are hardly ever false."""
_BIN_RATIO = 1.6
_LEVERAGE_PER_READ = 1.418
"""The mean κ² where white noise dominates: the integral of 3x(1 − x) / (1 − 3x(1 − x)) from 0 to 1."""


def hit_density(block: RampBlock, fit: BlockFit) -> float:
    """ρ, from a search down to `CLEAR`.

    It is the least of three bins of significance, so that a few hits, or hits all of one size, imply no smaller ones.
    """
    sigma = fit.found["sigma"][fit.found["kind"] == JumpKind.JUMP]
    counts = np.histogram(sigma, CLEAR * _BIN_RATIO ** np.arange(4))[0]
    return float(counts.min() / np.log(_BIN_RATIO) / max(np.count_nonzero(linked(block)) + len(sigma), 1))


def variance_with_missed_hits(
    block: RampBlock, fit: BlockFit, density: float, threshold: float, bend: float
) -> np.ndarray:
    """Each slope's variance, given ρ, the threshold for upward jumps in σ, and the bend allowance as a fraction."""
    white = np.maximum(fit.white, 0)
    correlated = fit.correlated + TINY_VARIANCE
    # Σ κ² grows with the length of a segment, until it reaches the reads over which correlated noise takes over.
    squared_length = np.maximum(np.exp(np.log(12 * white / fit.variance + 1e-30) * (2 / 3)), 4)  # `cbrt` is far slower
    leverage = 1 / np.sqrt(correlated / (correlated + 4 * white) + 1 / (_LEVERAGE_PER_READ**2 * squared_length))
    # The bend allowance hides larger hits in a bright ramp.
    allowed = (bend * np.maximum(fit.slope, 0)) ** 2
    leverage *= np.sqrt((1 + allowed / correlated) * (1 + allowed / (correlated + 4 * white)))
    # The integral of z² over ln z, weighted by the chance that noise leaves the hit below the threshold.
    squares = (threshold**2 + 1) / 2
    return fit.variance * (1 + density * squares * leverage)
