"""Calibration files built from the simulator's default sequences, against the detector that made them.

The Ge ENL, DARK and IC are built in turn from data with no other calibration file. IC has 200 DCEs of 10 s, flashes
included. At 70 µm they are dithered by ±150″ on 40 MJy/sr with five stars of 0.05 to 0.5 Jy, and at 160 µm by ±280″
on 15 MJy/sr with stars of 0.1 to 1 Jy. FLUXNL has k = 0.4 ± 0.08. The star for FLUXCONV has 50 mJy at 24 µm, and
otherwise 2 Jy. FLAT has DCEs of 4 s on 40 MJy/sr, at 7 mirror positions. The scan with no calibration has 148 DCEs.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import heading, rms, row, span

import mipscore
from mipscore.instrument.arrays import ARRAYS
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Sky
from support.command import succeeds
from support.simulated import cal, compare, simulated, tiny, truth

SEEDS = range(3)
BENT = GeEffects(flux_nonlinearity=0.4, flux_nonlinearity_spread=0.08)
ILLUMINATION_CHANGES = {
    "`--combine median`": ({}, "--combine", "median"),
    "Sky of 15 MJy/sr": ({"sky": Sky(background=15.0)},),
    "Cirrus of 1 MJy/sr rms": ({"sky": Sky(kind="cirrus", cirrus_rms=1.0)},),
    "Cirrus of 5 MJy/sr rms": ({"sky": Sky(kind="cirrus", cirrus_rms=5.0)},),
    "Additive drift, as in the simulator's scans": ({"ge": GeEffects(pixel_drift=1.0, column_drift=0.7)},),
}


def stars(*sources):
    return Sky(kind="blank", stars=0, sources=sources)


def curvature(table, nodes):
    """A change of gain cancels against the stim, so only the departure from a line counts, below saturation."""
    table = table[nodes < 58000]
    terms = np.vander(nodes[nodes < 58000], 2)
    return np.std(table - terms @ np.linalg.lstsq(terms, table)[0])


def germanium(band, seed, folder):
    detector = tiny(band, seed=seed)
    live = cal(detector, "PMASK") == 0

    def build(kind, mode, changes, *options):
        data = simulated(band=band, mode=mode, seed=seed, calibration=False, **changes)
        succeeds("calibrate", kind, data, "-o", folder, *options)

    def illumination(*change):
        build("illumination", "flat", *change)
        ratio = cal(folder, "IC") / truth(detector, "IC")
        (folder / f"MIPS{band}_IC.fits").unlink()
        return 100 * rms(ratio[live] - 1)

    build("linearity", "steady", {})
    nodes = cal(folder, "ENL", "NODES")
    true_enl = cal(detector, "ENL")[:, live]
    yield "`ENL`: curvature without it, DN", curvature(true_enl, nodes)
    yield "`ENL`: curvature with it, DN", curvature(cal(folder, "ENL")[:, live] - true_enl, nodes)
    build("dark", "dark", {})
    yield "`DARK`: median, stim units", np.median(truth(detector, "DARK")[live])
    yield "`DARK`: error, stim units", rms((cal(folder, "DARK") - truth(detector, "DARK"))[live])
    yield "`IC`, %", illumination({})
    for name, change in ILLUMINATION_CHANGES.items() if band == 70 else ():
        yield f"`IC`, %: {name}", illumination(*change)


def silicon(band, seed, folder):
    def built(kind, name, mode, **changes):
        data = simulated(band=band, mode=mode, seed=seed, **changes)
        succeeds("calibrate", kind, data, "-o", folder)
        live = cal(data, "PMASK") == 0
        return cal(folder, name)[..., live], cal(data, name.removesuffix("_ramp"))[..., live]

    yield "`DARK`, SUR, DN/s", rms(np.subtract(*built("dark", "DARK", "dark")))
    # No fit uses the reset read.
    yield "`DARK`, RAW, DN per read", rms(np.subtract(*built("dark", "DARK_ramp", "dark", readout="raw"))[1:])
    yield "`LIN`, % of q", 100 * rms(np.divide(*built("linearity", "LIN", "steady")) - 1)
    yield "`FLAT`, %", 100 * rms(np.divide(*built("flat", "FLAT", "flat")) - 1)


def flux_factor(band, seed, folder):
    flux, options = {24: (0.05, ()), 70: (2.0, ("--radius", 35)), 160: (2.0, ("--radius", 60))}[band]
    star = simulated(band=band, mode="photometry", seed=seed, sky=stars((0, 0, flux)))
    succeeds("calibrate", "flux", star, "-o", folder, "--flux", flux, "--correction", 1, *options)
    found = fits.getheader(folder / f"MIPS{band}_FLUXCONV.fits")["FLUXCONV"]
    yield "`FLUXCONV`, %", 100 * (found / ARRAYS[band].flux_factor - 1)


def flux_nonlinearity(band, seed, folder):
    bent = {"band": band, "seed": seed, "ge": BENT}
    succeeds("calibrate", "flux-nonlinearity", simulated(mode="stim_pairs", **bent), "-o", folder)
    sky = stars((-70, 0, 1.5), (70, 0, 8.0))
    plan = ObservingPlan(legs=3, leg_dces=23, dce_seconds=3)
    field = simulated(mode="photometry", sky=sky, plan=plan, aorkey=7, **bent)
    for name, files in (("without", None), ("with", folder)):
        result = mipscore.reduce(mipscore.load(field, cal=files))
        for star, ratio in zip(sky.sources, compare((result.sci, result.wcs), field).star_fluxes, strict=True):
            yield f"`FLUXNL`: {star[2]:g} Jy star {name} it, %", 100 * (ratio - 1)


def no_files(band, seed, _):
    plan = ObservingPlan(legs=4, leg_dces=37, stim_period=12)
    quiet = GeEffects(dark=0.0, pixel_drift=0.0, column_drift=0.0)
    for name, ge in (("No files", GeEffects()), ("No files, dark current or drift", quiet)):
        scan = tiny(band, seed=seed, ge=ge, plan=plan, calibration=False)
        result = mipscore.reduce(mipscore.load(scan))
        plain = mipscore.reduce(result.observation, mipscore.Recipe().set("illumination.estimate", False))
        live = ~result.observation.dead
        found = compare((result.sci, result.wcs), scan)
        estimate = np.nanmedian((plain.calibrated.frames.sci / result.calibrated.frames.sci)[:, live], axis=0)
        yield f"{name}: illumination, %", 100 * rms(estimate / truth(scan, "IC")[live] - 1)
        yield f"{name}: background, MJy/sr", found.background_error
        yield f"{name}: nebula, %", 100 * (found.extended_flux - 1)
        yield f"{name}: median star, %", 100 * (found.point_flux - 1)


def main():
    heading("µm", "Error", "Seeds 0 to 2")
    for measure, bands in (
        (germanium, (70, 160)),
        (flux_nonlinearity, (70,)),
        (flux_factor, (24, 70, 160)),
        (silicon, (24,)),
        (no_files, (70,)),
    ):
        for band in bands:
            figures = []
            for seed in SEEDS:
                with tempfile.TemporaryDirectory() as folder:
                    figures.append(dict(measure(band, seed, Path(folder))))
            for name in figures[0]:
                row(band, name, span([each[name] for each in figures]))
