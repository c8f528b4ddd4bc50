"""A small simulated survey, and what a batch made of it."""

import csv
import shutil

from mipscore.simulate.parameters import ObservingPlan
from support.simulated import tiny


def brief(band=160, aorkey=1, **changes):
    """Ten DCEs: enough to go through every step."""
    return tiny(band, aorkey=aorkey, plan=ObservingPlan(legs=1, leg_dces=10, stim_period=3, dce_seconds=3), **changes)


def make_survey(folder, aorkeys=(1, 2, 3), band=160):
    """A folder of r<AORKEY>/ch<n>/{raw,cal}, as the archive delivers it."""
    for aorkey in aorkeys:
        shutil.copytree(brief(band, aorkey) / f"r{aorkey}", folder / f"r{aorkey}", dirs_exist_ok=True)
    return folder


def summary(output):
    with (output / "summary.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def statuses(output):
    return [row["status"] for row in summary(output)]
