"""Fit a line to what the search has left of each ramp, and test whether a line will do.

The sweep is that of `likelihood`, with one more vector beside τ: τ t, which stands for a rate that changes steadily.
"""

from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import SWEEP_MATH, TINY_VARIANCE, RampBlock, differences, factor_step, interval
from mipscore.vectors import LANES, larger, load_padded, root, single, store_padded, where

POOR_CHI2 = 5.0
POOR_CURVATURE = 4.0
"""σ. Noise alone takes about one ramp in 10,000 past one of the two."""
_SMALL = 1e-30


class Solution(NamedTuple):
    """Each is (ramp,), with rates in DN per mean read interval."""

    slope: np.ndarray
    """NaN if no difference is left."""
    variance: np.ndarray
    """From the noise alone."""
    chi2: np.ndarray
    """Reduced; NaN with fewer than two differences."""
    curvature: np.ndarray
    """The change of the rate from the first read to the last."""
    misfit: np.ndarray
    """The larger of the significances of χ² and of the curvature, as a fraction of what makes a fit poor."""
    excess: np.ndarray
    """What to add to the variance of a poor fit; 0 for any other."""


def solve(block: RampBlock, correlated: np.ndarray, rates: np.ndarray, *, bend: float = 0.0) -> Solution:
    """The generalised least-squares line through each ramp.

    Parameters
    ----------
    block
        The ramps, with their rejected reads and jumps.
    correlated
        (ramp,): the variance that each interval adds, photon noise included, in DN².
    rates
        (ramp,): a first guess of the slopes, which spares the sums from rounding.
    bend
        A fit is not poor if its rate strays by less than this fraction.
    """
    shared = np.zeros_like(rates) if block.shared_curvature is None else block.shared_curvature
    ramps = block.reads, block.read_flags, block.marks
    return Solution(*_solve(*ramps, block.white_at(correlated), correlated, rates, shared, bend, block.intervals))


@kernel(fastmath=SWEEP_MATH, error_model="numpy")
def _solve(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    white: np.ndarray,
    correlated: np.ndarray,
    rates: np.ndarray,
    shared_curvature: np.ndarray,
    bend: float,
    intervals: np.ndarray | None,
) -> np.ndarray:
    n, ramps = reads.shape
    fitted = np.empty((6, ramps), np.float32)
    per_interval = np.float32(1 / max(n - 1, 1))
    for first in range(0, ramps, LANES):
        rate = load_padded(rates, first)
        noise = load_padded(white, first)
        growth = load_padded(correlated, first) + TINY_VARIANCE
        # L⁻¹ applied to τ, to τ t and to the differences; then their products under D⁻¹.
        pivot = ones = times = data = single(0)
        weight = ones_times = times_times = ones_data = times_data = data_data = single(0)
        count = single(0)
        start = np.float32(0)
        for i in range(1, n):
            diff, use = differences(reads, read_flags, marks, first, i)
            span = interval(intervals, i)
            time = start + np.float32(0.5) * span * per_interval
            start += span * per_interval
            lower, pivot = factor_step(pivot, use, noise, span * growth)
            ones = span + lower * ones
            times = span * time + lower * times
            data = diff - rate * span + lower * data
            weight += ones * pivot * ones
            ones_times += ones * pivot * times
            ones_data += ones * pivot * data
            times_times += times * pivot * times
            times_data += times * pivot * data
            data_data += data * pivot * data
            count += where(use, 1, 0)
        variance = where(weight > 0, 1 / weight, np.nan)
        slope = rate + ones_data * variance
        freedom = where(count > 1, count - 1, np.nan)
        chi2 = larger(data_data - ones_data * ones_data * variance, 0.0)
        reduced = chi2 / freedom
        # Fisher's normal approximation to the distribution of χ².
        chi2_sigma = root(2 * chi2) - root(2 * freedom - 1)
        # The floor keeps rounding from passing for curvature where a few late reads are all that is left.
        curvature_weight = larger(times_times - ones_times * ones_times * variance, 1e-4 * times_times + _SMALL)
        own = where(count > 1, (times_data - ones_times * ones_data * variance) / curvature_weight, 0)
        curvature = own + load_padded(shared_curvature, first)
        # As if the differences that are used were consecutive.
        time_variance = (count * count - 1) * (per_interval * per_interval / 12)
        rate_variance = curvature * curvature * time_variance
        allowed = (bend * slope) * (bend * slope)
        scattered = (chi2_sigma > POOR_CHI2) & ((reduced - 1) * (2 * noise + growth) > allowed)
        curved = rate_variance > POOR_CURVATURE**2 * time_variance / curvature_weight + allowed + _SMALL
        excess = variance * larger(reduced - 1, 0.0) + rate_variance
        misfit = larger(chi2_sigma / POOR_CHI2, abs(own) * root(curvature_weight) / POOR_CURVATURE)
        store_padded(slope, fitted, 0, first)
        store_padded(variance, fitted, 1, first)
        store_padded(reduced, fitted, 2, first)
        store_padded(curvature, fitted, 3, first)
        store_padded(misfit, fitted, 4, first)
        store_padded(where((scattered | curved) & (count > 1), excess, 0), fitted, 5, first)
    return fitted
