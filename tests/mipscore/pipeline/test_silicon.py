"""Whole 24 µm reductions with the defaults."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore import spill
from mipscore.calibration.latents.model import LatentTuning
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import ObservingPlan, SiEffects, Sky
from mipsview.cli import main
from support.chopped import fitsverify
from support.shared import OBSERVATIONS, needs_shared, score
from support.simulated import compare, simulated, tiny, truth_header


def reduced(**changes):
    folder = simulated(**{"band": 24, "mode": "photometry"} | changes)
    result = mipscore.reduce(mipscore.load(folder))
    return result, compare((result.sci, result.wcs), folder)


@needs_shared
@pytest.mark.parametrize(("name", "stripes"), [("sur24", 0.025), ("raw24", 0.045)])
def test_the_reference_observations_meet_their_figures(name, stripes, tmp_path):
    mipscore.reduce(mipscore.load(OBSERVATIONS / name)).write(tmp_path)
    figures = score(tmp_path / "mips24_mosaic.fits", OBSERVATIONS / name / "truth.fits")
    for flux in ("extended_flux", "point_flux", "brightest_flux"):
        assert figures[flux] == pytest.approx(1, abs=0.01)
    assert abs(figures["background_error"]) <= 0.1
    assert figures["stripes"] <= stripes


@pytest.mark.parametrize("seconds", [3, 4, 10, 30])
def test_raw_and_sur_agree_within_three_parts_in_a_thousand(seconds):
    same = {
        "seed": seconds,
        "plan": ObservingPlan(leg_dces=4 if seconds == 30 else 6, dce_seconds=seconds),
        "sky": Sky(stars=4, star_flux=(0.1, 1.0)),
    }
    # SUR cannot see a cosmic ray on a star, and with so few frames one is enough to move its flux by 0.4%.
    same["si"] = SiEffects(hit_rate=0)
    (raw, raw_figures), (sur, sur_figures) = (reduced(readout=readout, **same) for readout in ("raw", "sur"))
    assert np.nanmedian(raw.calibrated.frames.sci / sur.calibrated.frames.sci) == pytest.approx(1, abs=0.003)
    fluxes = [(each.extended_flux, *each.star_fluxes) for each in (raw_figures, sur_figures)]
    np.testing.assert_allclose(*fluxes, rtol=0.003, equal_nan=False)
    np.testing.assert_allclose(fluxes, 1, atol=0.01)


def test_a_bright_stars_latent_does_not_cost_it_weight():
    _, figures = reduced(readout="raw", seed=3, plan=ObservingPlan(leg_dces=8), sky=Sky(star_flux=(0.01, 1.5)))
    assert figures.brightest_flux == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("fraction", "tau"), [(0.02, 7.0), (0.0, 12.0)])
def test_the_latent_is_fitted_on_a_detector_unlike_the_papers(fraction, tau):
    result, _ = reduced(seed=11, si=SiEffects(latent=fraction, latent_tau=tau), plan=ObservingPlan(leg_dces=8))
    fitted = result.calibrated.latents.fitted
    assert fitted.a1[0, 0] * np.exp(-5 / fitted.tau1[0, 0]) == pytest.approx(fraction, abs=0.001)
    assert fitted.tau1[0, 0] == pytest.approx(tau, abs=1)


def test_the_folded_latent_follows_hand_values_and_the_export_can_be_reused(tmp_path):
    result = mipscore.reduce(mipscore.load(tiny(24)))
    reduction = Reduction(result.observation)
    everywhere = np.ones((128, 128), bool)
    doubled = reduction.run(result.plan.with_tuning(LatentTuning(parameter="a1", mode="factor", value=2)))
    latents = doubled.calibrated.latents
    good, bad = (latents.folded.curve(model, everywhere) for model in (latents.fitted, latents.applied))
    assert good.after < 2 * good.noise < good.before / 3
    assert bad.after == pytest.approx(bad.before, rel=0.1)
    doubled.write(tmp_path)
    again = reduction.run(result.plan.changed("latents", source="file", file=str(tmp_path / "mips24_latent.fits")))
    np.testing.assert_allclose(again.sci, doubled.sci, rtol=1e-5)


def test_cubes_in_temporary_files_give_the_same_bytes(tmp_path, monkeypatch):
    observation = mipscore.load(tiny(24))
    recipe = mipscore.Recipe().set("match_backgrounds.enabled", True)
    result = mipscore.reduce(observation, recipe)
    result.write(tmp_path / "memory")
    monkeypatch.setattr(spill, "SPILL_ABOVE", 0)
    mipscore.reduce(observation, recipe).write(tmp_path / "files")
    assert len({(tmp_path / each / "mips24_frames.fits").read_bytes() for each in ("memory", "files")}) == 1
    with fits.open(tmp_path / "files" / "mips24_frames.fits") as hdus:
        np.testing.assert_array_equal(hdus["SCI"].data, result.sky.frames.sci)
        np.testing.assert_array_equal(hdus["MASK"].data, result.sky.frames.mask)
        np.testing.assert_array_equal(hdus["REMOVED"].data, result.sky.before.sci - result.sky.frames.sci)


def test_a_folder_of_three_bands_is_reduced_in_one_go(tmp_path):
    for band in (24, 70, 160):
        shutil.copytree(tiny(band), tmp_path / "aor", dirs_exist_ok=True)
    assert main(["reduce", str(tmp_path / "aor"), "-o", str(tmp_path / "out")]) == 0
    for band in (24, 70, 160):
        mosaic = fits.getdata(tmp_path / "out" / f"mips{band}_mosaic.fits", "SCI")
        assert np.nanmedian(mosaic) == pytest.approx(truth_header(tiny(band))["BACKGRND"], rel=0.05)
    fitsverify(list((tmp_path / "out").iterdir()))
