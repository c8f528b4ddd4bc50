"""24 µm RAW against SUR, and overexposed stars, on our own simulator."""

import numpy as np
from common import heading, passing, row, span

import mipscore
from mipscore.simulate.parameters import ObservingPlan, Sky
from support.simulated import compare

SEEDS = range(3)


def photometry(**changes):
    with passing(band=24, mode="photometry", **changes) as folder:
        result = mipscore.reduce(mipscore.load(folder))
        return compare((result.sci, result.wcs), folder)


def readout_difference(plan, seed):
    same = {"plan": plan, "seed": seed, "sky": Sky(stars=4, star_flux=(0.1, 1.0))}
    both = (photometry(readout=readout, **same) for readout in ("raw", "sur"))
    raw, sur = (np.array([each.extended_flux, *each.star_fluxes]) for each in both)
    return 100 * np.abs(raw / sur - 1).max()


def raw_against_sur():
    lengths = 3, 4, 10, 30
    heading("Largest difference between RAW and SUR, %", *(f"{length} s" for length in lengths))
    for dces in (30, 12):
        plans = (ObservingPlan(leg_dces=dces // 2, dce_seconds=length) for length in lengths)
        row(f"{dces} DCEs", *(span([readout_difference(plan, seed) for seed in SEEDS]) for plan in plans))


def overexposed_stars():
    heading("Star, SUR", "Error in flux, %")
    for flux in (3.0, 4.0):
        sky = Sky(kind="blank", stars=0, sources=((0, 0, flux),))
        row(f"{flux:g} Jy", span([100 * (photometry(sky=sky, seed=seed).point_flux - 1) for seed in SEEDS]))


def main():
    raw_against_sur()
    overexposed_stars()
