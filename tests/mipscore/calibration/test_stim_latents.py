from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.calibration.latents.fold import BASIS_TAUS, basis_coefficients
from mipscore.calibration.latents.model import LatentTuning
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate import parameters
from mipscore.simulate.parameters import IDEAL_GE, GeEffects, Simulation, Sky
from support import reductions
from support.latents import PAPER_PIXELS, fit_paper_pixel, latent_suppression
from support.reductions import result_of
from support.simulated import TINY, simulated, tiny, truth

MEDIUM_SCAN = {70: Simulation(), 160: Simulation(band=160, plan=parameters.ObservingPlan(dce_seconds=4))}
BLANK = Sky(kind="blank", stars=0)


def opened(folder):
    reduction, plan = reductions.opened(folder)
    return reduction, plan, ~reduction.observation.dead


def fitted(folder, **settings):
    reduction, plan, _ = opened(folder)
    return reduction.calibrate(plan.changed("latents", **settings)).latents.fitted


@pytest.mark.parametrize(("band", "least"), [(70, 5), (160, 8)])
def test_the_fit_takes_out_most_of_the_latent(band, least):
    assert latent_suppression(MEDIUM_SCAN[band])[0] >= least


@pytest.mark.parametrize(("band", "paper"), [(70, 2), (160, 4)])
def test_latents_that_vary_from_flash_to_flash_fall_further_than_in_the_paper(band, paper):
    step, with_redundancy = latent_suppression(replace(MEDIUM_SCAN[band], ge=GeEffects(latent_scatter=0.175)))
    assert with_redundancy > step > paper


@pytest.mark.parametrize("band", PAPER_PIXELS)
def test_the_papers_example_pixels_are_recovered_among_unlike_neighbours(band):
    assert fit_paper_pixel(band) == pytest.approx((PAPER_PIXELS[band].a1, PAPER_PIXELS[band].tau1), rel=0.1)


@pytest.mark.parametrize("sky", [Sky(radius=450.0), Sky(kind="cirrus")], ids=["nebula", "cirrus"])
def test_emission_that_fills_the_field_does_not_bias_the_fit(sky):
    folder = simulated(seed=4, sky=sky)
    model = fitted(folder)
    live = opened(folder)[2]
    assert np.median((model.a1 / truth(folder, "LATENT_A1"))[live]) == pytest.approx(1, abs=0.07)
    assert np.median((model.tau1 / truth(folder, "LATENT_TAU1"))[live]) == pytest.approx(1, abs=0.07)


PIXEL_ERRORS_TOO_SMALL = pytest.mark.xfail(reason="on this scan single pixels deviate by 1.7σ rms", strict=True)


@pytest.mark.parametrize(("band", "widest"), [(70, 0.04), pytest.param(160, 0.1, marks=PIXEL_ERRORS_TOO_SMALL)])
def test_the_errors_of_a1_and_tau1_match_their_distance_from_the_truth(band, widest):
    folder = simulated(MEDIUM_SCAN[band])
    reduction, plan, live = opened(folder)
    latents = reduction.calibrate(plan).latents
    model = latents.fitted
    mean = latents.folded.mean_over(live)
    true = replace(model, a1=truth(folder, "LATENT_A1"), tau1=truth(folder, "LATENT_TAU1"))
    for name in ("a1", "tau1"):
        value = mean.value(model, name)
        error = mean.error(model, name)
        assert abs(value - mean.value(true, name)) < 3 * error < 3 * widest * value
        shared, own = model.errors[name]
        pulls = (getattr(model, name) - getattr(true, name)) / np.hypot(own, shared * value)
        assert 0.6 < np.sqrt(np.mean(pulls[live] ** 2)) < 1.5


def test_a_very_long_observation_is_fitted_from_part_of_its_flashes(monkeypatch):
    whole = fitted(simulated())
    live = opened(simulated())[2]
    monkeypatch.setattr("mipscore.calibration.latents.stim_fit._MOST_RAMPS", 100_000)
    reduction, plan, _ = opened(simulated())
    part = Reduction(reduction.observation).run(plan).calibrated.latents.fitted
    assert 3 < int(part.origin.split()[2]) < int(whole.origin.split()[2])
    assert np.median(part.a1[live] / whole.a1[live]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("growth", [0.0, 2.0])
def test_growth_is_measured(growth):
    assert fitted(simulated(ge=GeEffects(latent_growth=growth))).growth.mean() == pytest.approx(growth, abs=0.3)


def test_a_second_term_is_found_at_160():
    ge = GeEffects(stim=20_000.0, latent_a2=0.004, latent_tau2=25.0)
    folder = simulated(MEDIUM_SCAN[160], sky=BLANK, ge=ge)
    assert np.median(fitted(folder, second_term="yes").a2) == pytest.approx(0.004, rel=0.25)
    assert not fitted(folder, second_term="no").a2.any()


def scan_with(a2, seed=7, **changes):
    return simulated(MEDIUM_SCAN[160], seed=seed, ge=GeEffects(latent_a2=a2, latent_tau1=6.0), **changes)


def test_a_clear_second_term_is_taken_unasked_and_puts_tau1_right():
    """One scan's τ1 scatters by 5%, so three are pooled."""
    folders = [scan_with(0.01, seed) for seed in (5, 6, 7)]
    reduction, plan, live = opened(folders[0])
    auto, off = (
        np.median([(fitted(each, second_term=choice).tau1 / truth(each, "LATENT_TAU1"))[live] for each in folders])
        for choice in ("auto", "no")
    )
    assert auto == pytest.approx(1, abs=0.1) and off < 0.8
    result = reduction.run(plan.with_tuning(LatentTuning(parameter="a2", value=0.0)))
    assert "with a second term found" in result.notes["latents"].text
    assert not result.calibrated.latents.applied.a2.any()


@pytest.mark.parametrize("sky", [Sky(), Sky(kind="cirrus", cirrus_rms=15.0)], ids=["nebula", "bright cirrus"])
def test_data_without_a_second_term_are_fitted_as_if_it_were_off(sky):
    auto, off = (fitted(scan_with(0.0, sky=sky), second_term=each) for each in ("auto", "no"))
    np.testing.assert_equal(vars(auto), vars(off))


def test_the_true_values_remove_the_latents_of_all_earlier_flashes():
    """With τ as long as a cycle, a third of each latent is left at the next flash."""
    ge = replace(IDEAL_GE, latent_a1=0.02, latent_tau1=40.0, latent_growth=3.0)
    reduction, plan, live = opened(tiny(sky=BLANK, ge=ge))
    for name, value in (("a1", 0.02), ("tau1", 40.0), ("growth", 3.0)):
        plan = plan.with_tuning(LatentTuning(parameter=name, value=value))
    science = ~reduction.observation.dces["stim"]
    spread = [
        np.ptp(reduction.calibrate(each).slopes.slope[science][:, live].mean(axis=1))
        for each in (plan, plan.changed("latents", enabled=False))
    ]
    assert spread[0] < 0.02 * spread[1]


@pytest.mark.parametrize("factor", [0.0, 0.5, 1.6])
def test_a_corrupt_flash_leaves_the_latent_of_the_light_that_it_gave(factor):
    ge = replace(IDEAL_GE, latent_a1=0.02, latent_tau1=14.0, corrupt_flashes=(4,), corrupt_factor=factor)
    reduction, plan, live = opened(tiny(sky=BLANK, ge=ge))
    science = ~reduction.observation.dces["stim"]
    spread = [
        np.ptp(reduction.calibrate(each).slopes.slope[science][:, live].mean(axis=1))
        for each in (plan, plan.changed("latents", enabled=False))
    ]
    assert spread[0] < 0.05 * spread[1]


def test_hand_values_outlast_a_refit_and_the_smaller_region_holds():
    reduction, plan, _ = opened(tiny())
    plan = plan.with_tuning(LatentTuning(parameter="a1", value=0.03, pixels=((3, 20),)))
    plan = plan.with_tuning(LatentTuning(parameter="a1", mode="factor", value=2.0))
    for each in (plan, plan.changed("latents", fit_growth=False)):
        latents = reduction.calibrate(each).latents
        expected = 2 * latents.fitted.a1
        expected[19, 2] = 0.03
        np.testing.assert_array_equal(latents.applied.a1, expected)


def test_the_folded_curve_judges_any_model_without_a_rerun():
    reduction, plan, live = opened(simulated())
    latents = reduction.calibrate(plan).latents
    curves = {f: latents.folded.curve(replace(latents.fitted, a1=f * latents.fitted.a1), live) for f in (0, 0.5, 1)}
    assert curves[0].after == curves[0].before
    assert curves[0.5].after == pytest.approx(curves[0].before / 2, rel=0.05)
    assert curves[1].after < curves[0].before / 20


def test_the_basis_holds_every_allowed_exponential():
    taus = np.geomspace(1, 80, 30)
    times = np.linspace(0.5, 300, 500)[:, None]
    np.testing.assert_allclose(
        np.exp(-times / BASIS_TAUS) @ basis_coefficients(taus).T, np.exp(-times / taus), atol=1e-3
    )


def test_with_too_few_flashes_a_file_or_else_the_paper_stands_in(tmp_path):
    few = mipscore.load(simulated(TINY[70], plan=parameters.ObservingPlan(legs=1, leg_dces=11, stim_period=10)))
    note = mipscore.reduce(few).notes["latents"]
    assert note.state == "estimated" and "the paper's values: too few flashes" in note.text

    other = result_of(tiny())
    other.write(tmp_path)
    result = mipscore.reduce(few, mipscore.Recipe().set("latents.file", str(tmp_path / "mips70_latent.fits")))
    assert "from mips70_latent.fits: too few flashes" in result.notes["latents"].text
    np.testing.assert_allclose(*(each.calibrated.latents.applied.a1[~few.dead] for each in (result, other)), rtol=1e-6)
