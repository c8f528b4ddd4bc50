"""The linear-time solver against dense linear algebra."""

import numpy as np
import pytest

from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.fitting.block import BREAK, RampBlock, linked
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from support.ramps import GAIN, READ_NOISE, make_ramps

NO_SEARCH = JumpSettings(enabled=False, bend=0)


def block_of(reads, walk=0.0):
    per_ramp = (np.full(reads.shape[1], value, np.float32) for value in (READ_NOISE**2, walk**2, 1 / GAIN))
    return RampBlock(reads, np.zeros(reads.shape, np.uint8), np.zeros(reads.shape, np.uint8), *per_ramp)


def dense_solve(reads, use, white, correlated):
    """Slope, variance and χ² from the differences marked in `use`."""
    n = len(reads) - 1
    covariance = (2 * white + correlated) * np.eye(n) - white * (np.eye(n, k=1) + np.eye(n, k=-1))
    inverse = np.linalg.inv(covariance[np.ix_(use, use)])
    diffs = np.diff(reads.astype(float))[use]
    slope = inverse.sum(axis=0) @ diffs / inverse.sum()
    return slope, 1 / inverse.sum(), (diffs - slope) @ inverse @ (diffs - slope)


def assert_matches_dense_solve(block):
    fit = fit_block(block, NO_SEARCH, SlopeSettings())
    use = linked(block)
    for ramp in range(block.reads.shape[1]):
        noise = float(block.white[ramp]), float(fit.correlated[ramp])
        slope, variance, _ = dense_solve(block.reads[:, ramp], use[:, ramp], *noise)
        assert fit.slope[ramp] == pytest.approx(slope, abs=1e-3 * np.sqrt(variance), rel=3e-7)
        assert fit.variance[ramp] == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("rate", [0.0, 0.01, 500.0, 1e4, 1e7])
def test_slope_and_variance_match_a_dense_solve_from_3_to_80_reads(rate):
    for n in range(3, 81):
        assert_matches_dense_solve(block_of(make_ramps(2, n, rate, seed=n).reads))


def test_gaps_and_breaks_match_a_dense_solve():
    block = block_of(make_ramps(40, 40, walk=13.0).reads, walk=13.0)
    rng = np.random.default_rng(1)
    block.read_flags[rng.random(block.read_flags.shape) < 0.15] = ReadFlag.MISSING
    block.marks[rng.random(block.marks.shape) < 0.1] = BREAK
    assert_matches_dense_solve(block)


@pytest.mark.parametrize("n", [4, 11, 32, 80])
def test_significance_is_the_root_of_the_drop_in_chi_squared_when_a_difference_is_freed(n):
    block = block_of(make_ramps(1, n, rate=0.0, walk=10.0, seed=n).reads, walk=10.0)
    block.photon[:] = 0
    fit = fit_block(block, NO_SEARCH, SlopeSettings(), explain=True)
    every = np.ones(n - 1, bool)
    whole = dense_solve(block.reads[:, 0], every, READ_NOISE**2, 100.0)[2]
    freed = [dense_solve(block.reads[:, 0], np.arange(n - 1) != i, READ_NOISE**2, 100.0)[2] for i in range(n - 1)]
    np.testing.assert_allclose(fit.significance[1:, 0] ** 2, whole - np.array(freed), rtol=1e-3, atol=1e-3)
