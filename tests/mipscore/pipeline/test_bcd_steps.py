"""The steps that need no reads, on BCDs."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.flags import Flag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.robust import nanmedian
from mipscore.simulate import parameters
from support.command import succeeds
from support.download import recipe_with, write_download
from support.simulated import cal, simulated, tiny, truth


def bcds(folder, out, **options):
    return mipscore.load(write_download(folder, out, raw=False, **options))


@pytest.mark.parametrize("stims", [True, False], ids=["with stim BCDs", "from gaps in DCENUM"])
def test_stim_latents_are_found_from_the_time_since_the_flash(stims, tmp_path):
    folder = simulated(
        seed=21, plan=parameters.ObservingPlan(legs=4), ge=parameters.GeEffects(dark=0.012, stim_gradient=2.0)
    )
    observation = bcds(folder, tmp_path, stims=stims)
    fitted = mipscore.reduce(observation).calibrated.latents.fitted
    live = ~observation.dead
    true_a1 = (truth(folder, "LATENT_A1") / cal(folder, "IC"))[live]
    assert np.median(fitted.a1[live] / true_a1) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(fitted.a1[live], true_a1)[0, 1] > 0.8
    assert np.median(fitted.tau1[live]) == pytest.approx(14, rel=0.1)


def test_a_hand_value_subtracts_the_mean_of_its_decay_over_each_dce(tmp_path):
    observation = bcds(tiny(), tmp_path)
    values = {"a1": 0.02, "tau1": 3.0, "growth": 0.0}
    tunings = tuple(LatentTuning(parameter=name, value=value) for name, value in values.items())
    frames = Reduction(observation).calibrate(replace(Plan.default(observation), tunings=tunings)).frames
    dce = 11
    dces = observation.dces
    assert dces["stim"][dce - 1]
    times = dces["time"][dce] - dces["time"][dce - 1] - 2.097 + np.linspace(0, dces["exptime"][dce], 1000)
    removed = np.nanmedian(observation.frames.sci[dce] - frames.sci[dce])
    assert removed == pytest.approx(702 * 0.02 * np.exp(-times / 3).mean(), rel=2e-3)


def test_stray_gaps_in_dcenum_are_not_taken_for_flashes(tmp_path):
    write_download(
        simulated(plan=parameters.ObservingPlan(legs=3, leg_dces=21, stim_period=10), seed=1), tmp_path, raw=False
    )
    for path in tmp_path.rglob("*_bcd.fits"):
        if fits.getval(path, "STMFL_70") or path.name.split("_")[3:5] in (["0000", "0003"], ["0001", "0007"]):
            path.unlink()
    dces = mipscore.load(tmp_path).dces
    assert set(dces["dcenum"][dces["stim"]]) == {0, 10}


def test_first_dces_are_left_out_of_24_micron_bcds(tmp_path):
    observation = bcds(tiny(24), tmp_path)
    left_out = mipscore.reduce(observation).sky.frames.mask[:, 0, 0] & Flag.LEFT_OUT > 0
    assert list(left_out) == list(observation.dces["dcenum"] == 0) and left_out.any()
    assert mipscore.reduce(observation, recipe_with(first_dces__enabled=False)).sky.overlaps.used.all()


def test_jailbars_and_self_calibration_work_on_bcds(tmp_path):
    folder = simulated(band=24, mode="flat", plan=parameters.ObservingPlan(legs=1, leg_dces=15))
    pattern = 1 + 0.02 * np.random.default_rng(0).standard_normal((128, 128))
    neither = recipe_with(jailbars__enabled=False, self_calibration__enabled=False)
    for step, alter in {
        "jailbars": lambda sci, _: sci + (np.arange(128) % 4 == 1),
        "self_calibration": lambda sci, _: sci * pattern,
    }.items():
        observation = bcds(folder, tmp_path / step, alter=alter)
        on, off = (mipscore.reduce(observation, neither.set(f"{step}.enabled", each)) for each in (True, False))
        patterns = [np.nanstd(nanmedian(each.sky.frames.sci, axis=0)) for each in (on, off)]
        assert patterns[0] < 0.3 * patterns[1]


@pytest.mark.parametrize("band", [24, 70])
def test_our_own_frames_are_not_corrected_twice(band, tmp_path):
    first = mipscore.reduce(mipscore.load(tiny(band)), recipe_with(outliers__enabled=False))
    first.write(tmp_path, per_dce=True)
    second = mipscore.reduce(mipscore.load(tmp_path / f"mips{band}_dces"), recipe_with(outliers__enabled=False))
    np.testing.assert_array_equal(second.sky.frames.sci, first.sky.frames.sci[first.sky.overlaps.used])


def test_a_setting_that_applies_to_nothing_gets_a_warning(tmp_path):
    write_download(tiny(160), tmp_path / "in", raw=False)
    idle = "jumps.threshold=5", "first_dces.enabled=true", "mips70.outliers.threshold=5", "latents.above_background=no"
    for flags in ((), ("--each",)):
        printed = succeeds(
            "reduce", tmp_path / "in", "-o", tmp_path / f"o{len(flags)}", *flags, "--set", *idle, "latents.source=paper"
        )
        warned = [line.split()[2] for line in printed.splitlines() if "has no effect" in line]
        assert warned == [each.partition("=")[0] for each in idle]
