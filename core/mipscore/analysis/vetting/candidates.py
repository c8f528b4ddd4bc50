"""Histogram the significance of every candidate jump, and compare it with pure noise."""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import JumpKind
from mipscore.ramps.slopes import FittedDces

REACH = 20.0
BIN = 0.2
"""σ."""
EDGES = np.linspace(-REACH, REACH, round(2 * REACH / BIN) + 1)
"""σ."""
BINS = len(EDGES) + 1
"""Includes an underflow bin and an overflow bin."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each pair of consecutive reads that the search tested counts once, whether or not it was flagged."""

    tally: np.ndarray
    """(BINS,)."""

    @property
    def total(self) -> int:
        return int(self.tally.sum())

    @property
    def counts(self) -> np.ndarray:
        """Between the `EDGES`."""
        return self.tally[1:-1]

    @property
    def expected(self) -> np.ndarray:
        """Between the `EDGES`, if all candidates were Gaussian noise of the stated size."""
        from scipy.special import ndtr

        return self.total * np.abs(np.diff(ndtr(-np.abs(EDGES))))

    def beyond(self, sigma: float) -> tuple[float, float]:
        """How many candidates lie further from zero than `sigma`, on its side, and how many noise would put there."""
        from scipy.special import ndtr

        below = float(np.interp(sigma, EDGES, np.cumsum(self.tally)[:-1]))
        return self.total - below if sigma > 0 else below, self.total * float(ndtr(-abs(sigma)))

    def noise_fraction(self, sigma: np.ndarray) -> np.ndarray:
        """The fraction of the candidates near each `sigma` that noise accounts for, clipped to 0.05–0.95."""
        expected = np.convolve(self.expected, np.ones(3), "same")
        found = np.convolve(self.counts, np.ones(3), "same")
        return np.interp(sigma, EDGES[:-1] + BIN / 2, np.clip(expected / np.maximum(found, 1), 0.05, 0.95))


def tally_candidates(fitted: FittedDces) -> np.ndarray:
    """(DCE, BINS), from a fit that kept its significances."""
    significance = fitted.fit.significance.copy()
    found = fitted.fit.found
    jumps = found[found["kind"] == JumpKind.JUMP]
    significance[jumps["read"], jumps["ramp"]] = jumps["sigma"]
    return _tally(significance.reshape(len(significance), len(fitted.slopes.slope), -1))


@kernel()
def _tally(significance: np.ndarray) -> np.ndarray:
    tally = np.zeros((significance.shape[1], BINS), np.int32)
    for read in range(significance.shape[0]):
        for dce in range(significance.shape[1]):
            for sigma in significance[read, dce]:
                if sigma == sigma:
                    tally[dce, int(min(max((sigma + REACH) / BIN + 1, 0), BINS - 1))] += 1
    return tally
