"""The Appendix's uncertainties, by closed form and by the paper's Monte Carlo."""

import numpy as np
import pytest

import mipscore
from mipscore.ramps.fitting.lines import SLOPE, ZERO_POINT, line_variances
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps

RATES = [1.0, 30.0, 300.0, 1000.0, 5000.0]


@pytest.mark.parametrize("m", [2, 3, 10, 80])
def test_slope_variances_have_their_closed_forms(m):
    random, correlated = line_variances(80)[SLOPE : SLOPE + 2, m]
    assert random == pytest.approx(12 / (m * (m * m - 1)))
    assert correlated == pytest.approx(6 * (m * m + 1) / (5 * m * (m * m - 1)))


@pytest.mark.parametrize("method", ["paper", "likelihood"])
@pytest.mark.parametrize("rate", RATES)
def test_stated_slope_errors_match_the_scatter_of_10000_ramps(method, rate):
    reads = make_ramps(10_000, 80, rate, zero=3000.0, seed=int(rate)).reads
    fit = mipscore.fit_ramps(reads, READ_TIME, GAIN, READ_NOISE, method=method)
    assert np.std((fit.slope - rate) / fit.error) == pytest.approx(1, abs=0.03)
    assert fit.slope.mean() == pytest.approx(rate, abs=4 * fit.slope.std() / 100)


@pytest.mark.parametrize("rate", RATES)
def test_stated_zero_point_errors_match_the_scatter_of_10000_ramps(rate):
    zero_points = np.polyfit(np.arange(80), make_ramps(10_000, 80, rate, zero=3000.0, seed=int(rate)).reads, 1)[1]
    variance = [READ_NOISE**2, rate * READ_TIME / GAIN] @ line_variances(80)[ZERO_POINT : ZERO_POINT + 2, 80]
    assert zero_points.std() / np.sqrt(variance) == pytest.approx(1, abs=0.03)
