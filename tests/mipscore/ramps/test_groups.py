"""Reads that each average several frames, against ramps that are simulated frame by frame."""

import numpy as np
import pytest

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps, stcal_fit

PATTERNS = pytest.mark.parametrize(("frames", "skipped"), [(2, 0), (4, 1), (8, 0), (8, 12)])


def in_groups(reads, frames, skipped):
    return reads.reshape(-1, frames + skipped, reads.shape[1])[:, :frames].mean(axis=1)


def fit(groups, frames, skipped, read_noise=READ_NOISE, **options):
    options |= {"frames_per_group": frames, "frame_time": READ_TIME}
    return mipscore.fit_ramps(groups, READ_TIME * (frames + skipped), GAIN, read_noise, **options)


@PATTERNS
@pytest.mark.parametrize("rate", [5.0, 50_000.0])
@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_errors_and_chi_squared_match_the_scatter(frames, skipped, rate, method):
    groups = in_groups(make_ramps(10_000, 4 * (frames + skipped), rate).reads, frames, skipped)
    found = fit(groups, frames, skipped, method=method, threshold=20)
    assert np.std(found.slope) == pytest.approx(np.median(found.error), rel=0.025)
    assert np.mean(found.chi2) == pytest.approx(1, abs=0.035)


def test_taking_groups_for_single_reads_misstates_chi_squared():
    groups = in_groups(make_ramps(10_000, 32, 50_000.0).reads, 8, 0)
    assert np.mean(mipscore.fit_ramps(groups, 8 * READ_TIME, GAIN, READ_NOISE / np.sqrt(8)).chi2) < 0.7


@PATTERNS
def test_slopes_and_errors_are_those_of_stcals_likelihood_fit(frames, skipped):
    groups = in_groups(make_ramps(400, 8 * (frames + skipped), 2000.0).reads, frames, skipped)
    ours = fit(groups, frames, skipped, upward_bonus=0)
    slope, error, jumps = stcal_fit(groups.reshape(8, 20, 20), "LIKELY", frames=frames, skipped=skipped)
    clean = ~ours.jumps.any(axis=0) & ~jumps.any(axis=0).ravel()
    assert clean.mean() > 0.98
    np.testing.assert_allclose(ours.error[clean], error.ravel()[clean], rtol=2e-3)
    np.testing.assert_allclose(ours.slope[clean], slope.ravel()[clean], atol=0.02 * ours.error.min())


@pytest.mark.parametrize("size", [150, 3000])
def test_a_hit_among_the_frames_of_a_group_is_one_jump_and_leaves_no_bias(size):
    reads = make_ramps(4000, 80, 50.0).reads
    reads += size * (np.arange(80)[:, None] >= np.random.default_rng(3).integers(16, 64, 4000))
    found = fit(in_groups(reads, 8, 0), 8, 0, upward_bonus=0)
    assert np.mean(found.jumps.sum(axis=0) == 1) > 0.98
    pulls = (found.slope - 50) / found.error
    assert abs(np.mean(pulls)) < 0.15
    assert np.std(pulls) == pytest.approx(1, abs=0.1)


def test_the_noise_of_groups_is_measured():
    groups = in_groups(make_ramps(4000, 80, 500.0).reads, 8, 0)
    found = fit(groups, 8, 0, read_noise=None)
    assert np.std((found.slope - 500) / found.error) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{"frames_per_group": 0}, {"frames_per_group": 4, "frame_time": 0.3}])
def test_frames_that_do_not_fit_in_a_group_are_refused(options):
    with pytest.raises(mipscore.InputError, match="frame"):
        mipscore.fit_ramps(np.ones((5, 2)), 1.0, 1.0, 1.0, **options)
