"""After any sequence of changes, the cached result must equal a fresh one."""

import random
import shutil
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.calibration.latents.model import LIMITS, PARAMETERS, LatentTuning
from mipscore.instrument.edits import Action, Edit
from mipscore.io.calibration_files import KINDS
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import ObservingPlan
from support.chopped import power_folder, sed_folder
from support.download import write_download
from support.results import assert_same
from support.simulated import tiny

SHORT_24 = ObservingPlan(legs=1, leg_dces=7, dce_seconds=3)
SHORT_70 = ObservingPlan(legs=2, leg_dces=13, stim_period=4, dce_seconds=3)
INPUTS = {
    "24 SUR": lambda _: tiny(24, plan=SHORT_24),
    "24 RAW": lambda _: tiny(24, plan=SHORT_24, readout="raw"),
    "70": lambda _: tiny(70, plan=SHORT_70),
    "160": lambda _: [tiny(160), tiny(160, aorkey=91000002)],
    "24 BCDs": lambda out: write_download(tiny(24, plan=SHORT_24), out, raw=False),
    "70 BCDs": lambda out: write_download(tiny(70, plan=SHORT_70), out, raw=False),
    "SED": lambda _: sed_folder(),
    "Total Power": lambda _: power_folder(160),
}


def write_optional_files(folder, band, shape):
    """The kinds that the simulator does not write."""
    folder.mkdir()
    images = [
        fits.ImageHDU(np.full(shape, value), name=name)
        for name, value in zip(PARAMETERS, (0.02, 9, 0.001, 25, 0.1), strict=True)
    ]
    bends = {"BACKGROUND": [0.0] * 2, "SOURCE": [0.0, 1.0], "RESPONSE": [1.0, 0.9]}
    rows = {"ROW": np.arange(1, 28), "RESPONSE": np.full(27, 0.01)}
    tables = [
        fits.BinTableHDU(np.rec.fromarrays(list(each.values()), names=list(each)), name=name)
        for name, each in (("GLOBAL", bends), ("RESPONSE", rows))
    ]
    for kind, hdus in {"LATENT": images, "FLUXCONV": [], "FLUXNL": tables[:1], "SEDRESP": tables[1:]}.items():
        primary = fits.PrimaryHDU(header=fits.Header({"FLUXCONV": 1.0}))
        fits.HDUList([primary, *hdus]).writeto(folder / f"MIPS{band}_{kind}.fits")
    return folder


def random_change(plan, observation, rng):
    """Switches are favoured, since a step that is off hides what it depends on from the steps after it."""
    kind = rng.choice(["switch", "switch", "setting", "setting", "tuning", "edit", "region"])
    if kind == "tuning":
        name = rng.choice(PARAMETERS)
        return plan.with_tuning(LatentTuning(parameter=name, value=rng.uniform(0.05, 0.3) * LIMITS[name][1]))
    if kind == "region":
        region = SkyRegion(kind=rng.choice(["source", "blank"]), ra=83.2, dec=-12.6, radius=rng.uniform(20, 90))
        return replace(plan, regions=(*plan.regions[-1:], region))
    if kind == "edit":
        action = rng.choice(get_args(Action))
        pixel = rng.choice(np.argwhere(~observation.dead).tolist())
        dces = np.flatnonzero(observation.dces["stim"] == action.endswith("flash")).tolist() or [0]
        edit = Edit.at(action, observation, rng.choice(dces), pixel, (3, 4), role="off")
        return replace(plan, edits=(*plan.edits[-2:], edit))
    choices = [
        (key, each)
        for key, settings in plan.steps.items()
        for each in settings.declarations()
        if each.applies_to(observation.band) and (each.name == "enabled") == (kind == "switch") and not each.is_file
    ]
    key, declared = rng.choice(choices)
    return plan.changed(key, **{declared.name: other_value(plan.steps[key], declared, rng)})


def other_value(settings, declared, rng):
    value = getattr(settings, declared.name)
    if declared.choices:
        return rng.choice([choice for choice in declared.choices if choice != value])
    if declared.kind is bool:
        return not value
    if declared.name == "pixel_size":
        return rng.uniform(4, 9)
    return declared.kind(value + 0.02 * (declared.high - value) + (declared.kind is int and value < declared.high))


@pytest.mark.parametrize("name", INPUTS)
def test_after_any_sequence_of_changes_the_cache_gives_what_a_fresh_run_does(name, tmp_path):
    observation = mipscore.load(paths := INPUTS[name](tmp_path / "in"))
    if observation.readout != "bcd":
        observation = mipscore.load(
            paths, cal=write_optional_files(tmp_path / "cal", observation.band, observation.shape)
        )
        assert set(observation.calibration) == {kind for kind, each in KINDS.items() if observation.band in each.bands}
    reduction = Reduction(observation)
    plan = Plan.default(observation)
    rng = random.Random(name)
    for count in range(1, 25):
        plan = random_change(plan, observation, rng)
        cached = reduction.run(plan)
        if count % 4 == 0:
            assert_same(cached, Reduction(observation).run(plan))


def test_a_hand_value_reaches_redundancy_with_the_latent_step_off():
    observation = mipscore.load(tiny(160))
    reduction = Reduction(observation)
    off = Plan.default(observation).changed("latents", enabled=False)
    before = reduction.run(off)
    tuned = off.with_tuning(LatentTuning(parameter="tau1", value=30))
    ran = set()
    after = reduction.run(tuned, lambda key, _: ran.add(key))
    assert "redundancy" in ran and after.calibrated.frames is before.calibrated.frames
    assert_same(after, Reduction(observation).run(tuned))


def test_a_file_that_a_setting_names_is_read_again_once_it_has_changed(tmp_path):
    observation = mipscore.load(tiny(160))
    path = tmp_path / "latent.fits"
    shutil.copy(write_optional_files(tmp_path / "cal", 160, observation.shape) / "MIPS160_LATENT.fits", path)
    reduction = Reduction(observation)
    plan = Plan.default(observation).changed("latents", source="file", file=str(path))
    assert reduction.run(plan).calibrated.latents.applied.tau1.max() == 9
    fits.update(path, np.full(observation.shape, 5.0), "TAU1", header=fits.getheader(path, "TAU1"))
    assert reduction.run(plan).calibrated.latents.applied.tau1.max() == 5
