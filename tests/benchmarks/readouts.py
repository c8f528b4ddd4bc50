"""24 µm RAW against SUR, overexposed stars, and hits on stars, on our own simulator.

The data are the simulator's photometry sequence with every default effect, on seeds 0 to 2. The same ramps of a
nebula and four stars of 0.1 to 1 Jy are reduced as RAW and as SUR, and the largest difference among those five
fluxes is given. Overexposed stars have 30 DCEs of 10 s.

For hits, 8 SUR DCEs of stars of 2 to 500 mJy are simulated with and without them, on seeds 1000 to 1015. The hits
counted exceed both 10σ and a tenth of the star's local peak. The fluxes are those of stars that two or more frames
cover.
"""

import numpy as np
from common import heading, passing, rms, row, span
from scipy import ndimage

import mipscore
from mipscore.instrument.flags import Flag
from mipscore.simulate.parameters import ObservingPlan, SiEffects, Sky
from support.simulated import compare, truth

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
    heading("Star", "Error in flux, SUR, %", "RAW, %")
    for flux in (4.0, 6.0, 8.0):
        sky = Sky(kind="blank", stars=0, sources=((0, 0, flux),))
        errors = (
            [100 * (photometry(sky=sky, seed=seed, readout=readout).point_flux - 1) for seed in SEEDS]
            for readout in ("sur", "raw")
        )
        row(f"{flux:g} Jy", *map(span, errors))


def with_and_without_spike_test(seed, **effects):
    """For each: the calibrated frames, where they were rejected, and the fluxes of stars seen twice or more."""
    sky = Sky(kind="blank", stars=30, star_flux=(0.002, 0.5))
    plan = ObservingPlan(leg_dces=4)
    with passing(band=24, mode="photometry", seed=seed, sky=sky, plan=plan, si=SiEffects(**effects)) as folder:
        observation = mipscore.load(folder)
        for recipe in (mipscore.Recipe().set("outliers.spikes", 0), mipscore.Recipe()):
            result = mipscore.reduce(observation, recipe)
            frames = result.sky.frames
            fluxes = compare((result.sci, result.wcs), folder).star_fluxes
            stars = truth(folder, "STARS")
            x, y = result.wcs.all_world2pix(stars["RA"], stars["DEC"], 0)
            coverage = ndimage.map_coordinates(ndimage.minimum_filter(result.cov, 9), [y, x], order=0)
            yield frames, frames.mask & Flag.OUTLIER.value > 0, np.where(coverage >= 1.5, fluxes, np.nan)


def hits_on_stars(seeds=range(1000, 1016)):
    """The same observation with and without cosmic rays. Their difference shows the hits."""
    found = {"Off": [], "On": []}
    for seed in seeds:
        both = with_and_without_spike_test(seed), with_and_without_spike_test(seed, hit_rate=0)
        for lists, (hit, rejected, fluxes), (clean, false, true) in zip(found.values(), *both, strict=True):
            light = np.nan_to_num(clean.sci - np.nanmedian(clean.sci, axis=(1, 2), keepdims=True))
            peak = ndimage.maximum_filter(light, (1, 5, 5))
            excess = hit.sci - clean.sci
            on_star = (peak > 20 * np.nanmedian(clean.err)) & (clean.mask & Flag.LEFT_OUT.value == 0)
            large = on_star & (excess > 10 * clean.err) & (excess > 0.1 * peak)
            lists.append((rejected[large], false[on_star], fluxes / true - 1))
    heading("Spike test", "Hits", "Rejected", "Good pixels rejected", "Stars", "Rms change of flux", "Largest")
    for name, lists in found.items():
        rejected, false, change = map(np.concatenate, zip(*lists, strict=True))
        change = change[np.isfinite(change)]
        rates = len(rejected), f"{rejected.mean():.0%}", f"{false.mean():.3%}"
        row(name, *rates, len(change), f"{rms(change):.2%}", f"{np.abs(change).max():.1%}")


def main():
    raw_against_sur()
    overexposed_stars()
    hits_on_stars()
