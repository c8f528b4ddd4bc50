"""The 24 µm self-calibration, on simulated faults whose shapes are not those of its model."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.simulate.parameters import (
    FlightFaults,
    ObservingPlan,
    SiEffects,
    Simulation,
    Sky,
    Transient,
    flight_faults,
)
from support.downloads_24 import TARGETS, score_download
from support.fields_24 import ARRAY, OFF, flux_ratio, observe, random_field
from support.reductions import result_of
from support.shared import needs_shared
from support.simulated import simulated

STARS = ((60.0, 20.0, 0.01), (-70.0, -40.0, 0.03), (10.0, 90.0, 0.1))
SKY = Sky(kind="blank", stars=0, sources=STARS, background=30.0)
PLAN = ObservingPlan(legs=2, leg_dces=15, dce_seconds=10, leg_spacing=110.0)
FLIGHT = SiEffects(flight=flight_faults(), latent=0.0)


@functools.cache
def field_of(sky=SKY, mode="scan", angles=(20.0,)):
    return observe(Simulation(band=24, mode=mode, seed=5, sky=sky, plan=PLAN, si=FLIGHT), angles)


def removed_and_true(field, faults):
    """The result, what it took from each measurement, and what the faults had added, each about its mean."""
    observation = field.seen_by(SiEffects(flight=faults, latent=0.0))
    result = mipscore.reduce(observation)
    kept = result.sky.usable & (field.true_frames < 2 * SKY.background)
    removed, true = ((observation.frames.sci - each.sci)[kept] for each in (result.sky.frames, field.perfect.frames))
    return result, removed - removed.mean(), true - true.mean()


SATURATED = replace(SKY, sources=(*STARS, (-20.0, 0.0, 60.0)), psf="telescope")
ALONE = {
    "smooth flat": ("flat", FlightFaults(smooth_flat=0.005), {}),
    "pixel flat": ("flat", FlightFaults(pixel_flat=0.005), {}),
    "old dark latents": ("flat", FlightFaults(old_dark_latents=0.03), {}),
    "bright latent": ("flat", FlightFaults(bright_latent=0.5), {}),
    "spots that move up": ("spots", FlightFaults(spots=0.04, spot_rate=0.12), {"mode": "photometry"}),
    "spots that move down": ("spots", FlightFaults(spots=0.04, spot_rate=-0.3), {}),
    "gradient": ("gradient", FlightFaults(gradient=0.01), {}),
    "frame offsets": ("offsets", FlightFaults(frame_offsets=0.05), {}),
    "drift": ("offsets", FlightFaults(drift=0.1), {}),
    "early DCEs": ("early_dces", FlightFaults(early_dces=0.017), {}),
    "jailbars": ("jailbars", FlightFaults(jailbars=0.5), {"sky": SATURATED}),
    "droop error": ("offsets", FlightFaults(droop_error=0.08), {"sky": SATURATED}),
    "new dark latents": ("dark_latents", FlightFaults(new_dark_latents=0.03), {"sky": SATURATED}),
}


@pytest.mark.parametrize("name", ALONE)
def test_each_fault_alone_is_found_at_its_true_size(name):
    term, faults, where = ALONE[name]
    result, removed, true = removed_and_true(field_of(**where), faults)
    assert term in result.sky.self_calibration.sizes
    assert removed @ true / (true @ true) == pytest.approx(1, abs=0.2)
    assert np.std(removed - true) < 0.5 * true.std()
    if term == "spots":
        assert result.sky.self_calibration.spot_rate == pytest.approx(faults.spot_rate, rel=0.1)


@pytest.mark.parametrize("where", [{}, {"mode": "photometry"}, {"sky": SATURATED}], ids=["scan", "dither", "saturated"])
def test_the_frames_of_a_perfect_detector_are_changed_by_next_to_nothing(where):
    field = field_of(**where)
    _, removed, _ = removed_and_true(field, FlightFaults())
    assert removed.std() < 0.02 * np.nanmedian(field.perfect.frames.err)


def test_with_no_flat_at_all_the_noise_is_as_stated():
    field = field_of()
    no_flat = FlightFaults(smooth_flat=0.016, pixel_flat=0.012, spots=0.15)
    observation = field.seen_by(SiEffects(flight=no_flat, latent=0.0))
    on, off = (mipscore.reduce(observation, recipe) for recipe in (None, OFF))
    on_scatter, off_scatter = (np.nanstd((each.sci - field.truth(each)) / each.err) for each in (on, off))
    assert on_scatter < 1.3 < 3 < off_scatter
    assert field.score(on).stars == pytest.approx(1, abs=0.02)


def test_emission_that_fills_the_array_is_kept():
    field = field_of(replace(SKY, kind="cirrus", cirrus_rms=10.0))
    on, off = (mipscore.reduce(field.observation, recipe) for recipe in (None, OFF))
    seen = np.isfinite(on.sci)
    assert np.polyfit(field.truth(on)[seen], on.sci[seen], 1)[0] == pytest.approx(1, abs=0.01)
    assert field.score(on).wide < 0.5 * field.score(off).wide
    assert field.score(on).fine < field.score(off).fine


@pytest.mark.parametrize("seed", [1021, 2024], ids=["faint sky", "bright cirrus under parallel legs"])
def test_no_flat_error_is_made_up_from_the_sky_or_the_latents(seed):
    field = random_field(seed)
    on, off = (field.score(mipscore.reduce(field.observation, recipe)) for recipe in (None, OFF))
    assert on.wide < 1.05 * off.wide
    assert on.fine < 1.05 * off.fine


def test_a_term_at_the_edge_of_significance_does_not_keep_the_fit_from_settling():
    field = random_field(2008)
    score = field.score(mipscore.reduce(field.observation))
    assert 0.5 < score.stated / score.wide < 2


def test_saturated_stars_that_disagree_on_the_latent_leave_it_at_the_papers_value():
    field = random_field(3025)
    result = mipscore.reduce(field.observation)
    assert "the paper's values" in result.notes["latents"].text
    assert field.score(result).stars == pytest.approx(1, abs=0.02)


def test_an_asteroid_and_a_variable_star_leave_no_mark_on_the_rest_of_the_map():
    variable = Transient(-40.0, 60.0, 0.2, amplitude=0.3)
    asteroid = Transient(50.0, -70.0, 0.1, motion=(60.0, 30.0))
    steady, changing = (
        field_of(replace(SKY, transients=each), angles=(20.0, 26.0)) for each in ((), (variable, asteroid))
    )
    expected = steady.score(mipscore.reduce(steady.observation))
    result = mipscore.reduce(changing.observation)
    assert changing.score(result).wide < 1.1 * expected.wide
    assert changing.score(result).fine < 1.1 * expected.fine
    first_aor = changing.observation.dces["aorkey"] == Simulation.aorkey
    for source in (variable, asteroid):
        beams = changing.distance(result, source.east, source.north) / ARRAY.fwhm
        assert flux_ratio(result.sci, changing.truth(result), beams, 1.5, (2, 3.5)) == pytest.approx(1, abs=0.02)
    # Each epoch keeps its own brightness.
    bright = (changing.true_frames > 100) & np.isfinite(result.sky.frames.sci)
    for epoch in (first_aor, ~first_aor):
        chosen = bright & (epoch & result.sky.overlaps.used)[:, None, None]
        assert result.sky.frames.sci[chosen].sum() == pytest.approx(changing.true_frames[chosen].sum(), rel=0.005)


def test_the_result_does_not_depend_on_the_number_of_threads(monkeypatch):
    results = []
    for threads in "12":
        monkeypatch.setenv("MIPSVIEW_THREADS", threads)
        results.append(mipscore.reduce(field_of(sky=SATURATED).observation))
    np.testing.assert_array_equal(results[0].sci, results[1].sci)
    assert results[0].sky.uncertainty.large_scale == results[1].sky.uncertainty.large_scale


@pytest.mark.parametrize("scatter", [0.0, 0.1])
def test_offsets_between_frames_go_if_there_are_any(scatter):
    raw = result_of(simulated(band=24, readout="sur", seed=3, plan=ObservingPlan(legs=2, leg_dces=13)))
    frames = raw.calibrated.frames
    offsets = scatter * np.random.default_rng(2).standard_normal(len(frames.sci), np.float32)
    observation = replace(
        raw.observation,
        readout="bcd",
        frames=replace(frames, sci=frames.sci + offsets[:, None, None]),
        corrected={"latents": np.ones(len(offsets), bool)},
    )
    sky = mipscore.reduce(observation).sky
    if scatter:
        assert np.std((sky.self_calibration.offsets - offsets)[sky.overlaps.used]) < 0.2 * scatter
    else:
        assert not sky.self_calibration.offsets.any()


@needs_shared
@pytest.mark.parametrize("name", TARGETS)
def test_downloads_with_the_faults_of_flight_are_nearly_as_clean_as_a_perfect_detectors(name):
    score = score_download(name)
    wide, fine = TARGETS[name]
    assert score["wide"] <= wide, score
    assert score["fine"] <= fine, score
    assert score["worst"] < 0.4, score
    assert score["stars"] == pytest.approx(1, abs=0.02), score
    assert score.get("disc", 1) == pytest.approx(1, abs=0.01), score
    assert 0.5 < score["stated"] / score["wide"] < 2, score
