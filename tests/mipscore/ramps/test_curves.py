"""A ramp whose rate changes is not cut into jumps. It is flagged, and its error covers the change."""

import numpy as np
import pytest

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps

CURVES = {
    "parabola": lambda t: t - t * t / 2,
    "decay": lambda t: 1 - np.exp(-t / 0.15),
    "onset": lambda t: np.maximum(t - 0.5, 0),
    "fall": lambda t: -np.tanh((t - 0.3) / 0.12) / 2,
    "transit": lambda t: np.tanh((t - 0.5) / 0.12) / 2,
}


def fit(reads, **options):
    return mipscore.fit_ramps(reads, READ_TIME, GAIN, READ_NOISE, **options)


@pytest.mark.parametrize("n", [16, 60])
@pytest.mark.parametrize("height", [1500, 20_000])
@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_flagged_and_covered_and_not_cut(name, height, n):
    curve = height * CURVES[name](np.linspace(0, 1, n))
    found = fit(make_ramps(300, n, 50.0, seed=n).reads + curve[:, None])
    mean_rate = 50 + (curve[-1] - curve[0]) / (READ_TIME * (n - 1))
    assert np.mean(found.jumps.sum(axis=0) > 1) < 0.03
    assert found.poor_fit.mean() > 0.95
    assert np.mean(np.abs(found.slope - mean_rate) < 3 * found.error) > 0.95


@pytest.mark.parametrize("name", ["parabola", "decay"])
def test_a_hit_on_a_curve_is_still_found(name):
    curve = 1500 * CURVES[name](np.linspace(0, 1, 60)) + 600 * (np.arange(60) >= 35)
    jumps = fit(make_ramps(300, 60, 50.0).reads + curve[:, None]).jumps
    assert jumps[35].all() and jumps.sum() < 315


@pytest.mark.parametrize("step", [-25_000, 25_000])
def test_a_reset_or_a_hit_amid_a_change_of_rate_is_still_found(step):
    steps = np.full(28, 50.0)
    steps[:12] = 1500
    steps[12:20] = np.arange(1200, -1200, -300)
    steps[16] += step
    found = fit(make_ramps(200, 28, 50.0).reads + np.cumsum(steps)[:, None])
    assert found.jumps[16].all()
    assert found.slope.min() > 0


def test_a_hit_with_a_tail_stays_a_hit():
    steps = np.zeros(40)
    steps[20:25] = 20_000, 900, 500, 300, 200
    found = fit(make_ramps(200, 40, 50.0).reads + np.cumsum(steps)[:, None])
    assert found.jumps[20].all()
    assert np.mean(found.slope) == pytest.approx(50, abs=2)


@pytest.mark.parametrize("n", [3, 10, 80])
def test_straight_ramps_have_the_chi_squared_distribution_and_are_hardly_ever_flagged(n):
    found = fit(make_ramps(20_000, n, 500.0, seed=n).reads, threshold=20)
    assert np.mean(found.chi2) == pytest.approx(1, abs=0.03)
    assert np.var(found.chi2) == pytest.approx(2 / (n - 2), rel=0.08)
    assert found.poor_fit.mean() < 3e-4


def test_a_pixel_far_noisier_than_stated_gets_an_error_to_match():
    found = fit(make_ramps(1000, 40, 50.0, read_noise=5 * READ_NOISE).reads)
    assert found.poor_fit.mean() > 0.95
    assert np.std((found.slope - 50) / found.error) < 1.1
