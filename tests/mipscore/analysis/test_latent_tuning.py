from dataclasses import replace

import numpy as np
import pytest

from mipscore.analysis.latent_tuning import LatentTuner
from mipscore.calibration.latents.fold import BASIS_TAUS, FoldedLatent
from mipscore.calibration.latents.model import FitError, LatentModel, LatentTuning

SHAPE = (2, 3)
TIMES = np.arange(3.0, 60.0, 2.0)
HOURS = 0.5
A1 = np.array([[0.01, 0.02, 0.03], [0.01, 0.02, 0.03]])
ARRAY = np.ones(SHAPE, bool)


def only(y, x):
    region = np.zeros(SHAPE, bool)
    region[y, x] = True
    return region


def bench(region=ARRAY, tunings=(), true_a1=A1, true_tau=10.0, error=1e-4, growth=0.0):
    """The fit says `A1` and 10 s. The data are noiseless, from flashes half an hour into the AOR."""
    basis = np.exp(-TIMES[:, None] / BASIS_TAUS)
    response = np.repeat(np.hstack([basis, HOURS * basis])[:, None], A1.size, axis=1)
    observed = true_a1.ravel() * np.exp(-TIMES[:, None] / true_tau)
    weight = np.ones_like(observed) / np.ravel(error) ** 2
    fitted = replace(LatentModel.uniform(SHAPE, 0, 10.0, "fitted"), a1=A1, growth=np.full(SHAPE, growth))
    return LatentTuner(fitted, FoldedLatent(ARRAY, TIMES, observed, weight, response, 5), tuple(tunings), region)


def test_a_factor_keeps_the_differences_between_pixels_and_a_value_does_not():
    start = bench()
    scaled, level = (start.trying([start.tuning_for("a1", 0.03, mode)]) for mode in ("factor", "value"))
    assert scaled.applied.a1 == pytest.approx(1.5 * A1)
    assert level.applied.a1 == pytest.approx(np.full(SHAPE, 0.03))
    assert (scaled.value("a1"), level.value("a1")) == pytest.approx((0.03, 0.03))


def test_giving_every_pixel_the_value_shown_leaves_the_curve_where_it_was():
    start = bench(error=np.where(only(0, 2), 3e-5, 1e-4))
    level = start.trying([start.tuning_for("a1", start.value("a1"), "value")])
    assert level.curve.model == pytest.approx(start.curve.model, rel=1e-3)


def test_a_parameter_fitted_as_zero_is_set_by_value_even_when_a_factor_is_asked_for():
    assert bench().tuning_for("a2", 0.004, "factor") == LatentTuning(parameter="a2", value=0.004)


def test_a_value_beyond_the_limits_is_held_at_them():
    assert bench().tuning_for("tau1", -7.0, "value").value == 1.0
    assert bench().tuning_for("a1", -0.01, "factor").value == 0.0


def test_the_array_shows_its_own_value_whatever_its_pixels_have_by_hand():
    most = LatentTuning(parameter="a1", value=0.1, pixels=((1, 1), (2, 1), (3, 1), (1, 2)))
    tunings = [LatentTuning(parameter="a1", value=0.005), most]
    assert bench(ARRAY, tunings).value("a1") == 0.005
    assert bench(only(0, 0), tunings).value("a1") == 0.1
    assert bench(only(0, 0), tunings).own("a1") is None
    assert bench(only(0, 0), tunings).within() == ()
    assert bench(most.region(SHAPE), tunings).within() == (most,)
    assert bench(ARRAY, tunings).within() == tuple(tunings)


@pytest.mark.parametrize("mode", ["value", "factor"])
def test_matching_recovers_a_pixel_that_the_fit_got_wrong(mode):
    start = bench(only(1, 2), true_a1=1.4 * A1, true_tau=6.0)
    matched = start.trying(start.matched(mode))
    assert (matched.value("a1"), matched.value("tau1")) == pytest.approx((0.042, 6.0), rel=0.005)
    assert np.array_equal(matched.applied.a1[0], A1[0])


def test_the_smooth_curve_starts_at_a1_whatever_the_growth_and_meets_the_points():
    growing = bench(only(0, 1), true_a1=1.2 * A1, growth=0.4)
    assert growing.hours == pytest.approx(HOURS)
    assert growing.smooth(np.array([0.0, 10.0])) == pytest.approx([0.02, 0.02 / np.e], rel=1e-3)
    assert growing.smooth(TIMES) == pytest.approx(growing.curve.model)
    assert growing.curve.observed == pytest.approx(growing.curve.model, abs=1e-5)


@pytest.mark.parametrize("mode", ["value", "factor"])
def test_an_amplitudes_handle_moves_the_curve_with_it_and_a_time_constants_turns_it(mode):
    start = bench(tunings=[LatentTuning(parameter="a2", value=0.002)], growth=0.4)
    times = start.handle_times()
    assert all(TIMES[0] < each < TIMES[-1] for each in times.values())
    for name, move, pivot, rise in (("a1", 0.003, "a1", 0.003), ("a2", -0.001, "a2", -0.001), ("tau1", -4, "a1", 0)):
        moved = start.trying(start.dragged(name, move, mode))
        at = np.array([times[pivot]])
        assert moved.smooth(at) - start.smooth(at) == pytest.approx(rise, abs=2e-5)
    assert moved.handle_times()["tau1"] == pytest.approx(times["tau1"] - 4)


def test_a_pixel_has_its_own_error_the_array_the_shared_one_and_a_hand_value_none():
    def error(region, *tunings):
        start = bench(region, tunings)
        fitted = replace(start.fitted, errors={"a1": FitError(0.05, np.full(SHAPE, 0.004))})
        return replace(start, fitted=fitted).error("a1")

    assert error(ARRAY) == pytest.approx(0.05 * 0.02)
    assert error(only(0, 1)) == pytest.approx(np.hypot(0.05 * 0.02, 0.004 * np.sqrt(5 / 6)))
    assert error(ARRAY, LatentTuning(parameter="a1", value=0.01)) is None


def test_the_worst_pixel_is_not_merely_the_noisiest():
    wrong = A1 + np.array([[0.02, 0.002, 0], [0, 0, -0.004]])
    ranking = bench(true_a1=wrong, error=np.where(only(0, 0), 0.05, 1e-4)).worst_pixels()
    assert ranking[:3] == [(1, 2), (0, 1), (0, 0)]
