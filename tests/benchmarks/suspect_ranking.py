"""How rich the top of the suspect list is in measurements that lie over 3σ from the true sky."""

import numpy as np
from common import heading, row

import mipscore
from mipscore.analysis.vetting.suspects import find_suspects
from support.shared import OBSERVATIONS
from support.simulated import simulated
from support.vetting import errors_in_sigma


def main():
    folders = {f"Own {band} µm scan": simulated(band=band, seed=11) for band in (70, 160)}
    heading("Observation", "All ramps", "First 20 suspects", "First 100")
    for name, folder in (folders | {path.name: path for path in sorted(OBSERVATIONS.glob("*/"))}).items():
        result = mipscore.reduce(mipscore.load(folder))
        ramps, errors = find_suspects(result).rows["ramp"], errors_in_sigma(result, folder)
        used, wrong = np.isfinite(errors), np.abs(errors) > 3
        row(name, f"{wrong[used].mean():.2%}", *(f"{wrong[ramps[used[ramps]][:top]].mean():.0%}" for top in (20, 100)))
