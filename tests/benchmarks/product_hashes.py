"""A digest of every product, for each band and kind of input: print it before and after a refactoring."""

import hashlib
import tempfile
from dataclasses import replace
from pathlib import Path

from common import heading, row

import mipscore
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.pipeline.recipe import plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import SiEffects
from support.chopped import power_folder, sed_folder
from support.download import recipe_with, write_download
from support.simulated import tiny

OPTIONAL_STEPS = "median_filter", "match_backgrounds", "jailbars", "self_calibration", "rowdroop"
RECIPES = {
    "defaults": mipscore.Recipe(),
    "paper": mipscore.Recipe.load("paper"),
    "all on": recipe_with(**{f"{key}__enabled": True for key in OPTIONAL_STEPS}),
    "some off": recipe_with(
        **{f"{key}__enabled": False for key in ("latents", "dark", "redundancy", "outliers", "flat")}
    ),
}


def inputs(scratch):
    yield from {f"{band} µm": tiny(band) for band in (24, 70, 160)}.items()
    yield from {f"{band} µm, no cal/": tiny(band, calibration=False) for band in (24, 70)}.items()
    yield "24 µm RAW", tiny(24, readout="raw", si=SiEffects(jailbars=5.0))
    yield "70 µm fine", tiny(70, fine=True)
    yield "160 µm, two AORs", [tiny(160), tiny(160, aorkey=91000002)]
    yield "SED", sed_folder()
    yield from {f"{band} µm Total Power": power_folder(band) for band in (24, 160)}.items()
    for band in (24, 70):
        download = write_download(tiny(band), scratch / str(band))
        yield f"{band} µm download", download
        yield f"{band} µm BCDs", next(download.rglob("bcd"))


def digest(observation, recipe, by_hand):
    plan = plan_for(recipe, observation)
    if by_hand:
        edits = [Edit.at(action, observation, 2, (2, 3), (3, 3)) for action in ("add_jump", "drop_ramp")]
        plan = replace(plan, edits=tuple(edits), tunings=(LatentTuning(parameter="tau1", value=9.0),))
    with tempfile.TemporaryDirectory() as out:
        paths = Reduction(observation).run(plan).write(out)
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.suffix == ".fits")).hexdigest()[:10]


def main():
    heading("Input", *RECIPES)
    with tempfile.TemporaryDirectory() as scratch:
        for name, path in inputs(Path(scratch)):
            observation = mipscore.load(path)
            row(name, *(digest(observation, recipe, title == "all on") for title, recipe in RECIPES.items()))
