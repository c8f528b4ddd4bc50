"""Small reduced observations for the vetting tests, and the truth about their measurements."""

import functools
from dataclasses import replace

import numpy as np

import mipscore
from mipscore.analysis.sky.profiles import brightest
from mipscore.analysis.vetting.reasons import CLOSE_CALLS, applies
from mipscore.analysis.vetting.source import ChosenSource, usual_aperture
from mipscore.analysis.vetting.verdicts import overruling
from mipscore.instrument.edits import Edit
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps import parts
from mipscore.simulate.parameters import IDEAL_GE, Sky
from support.simulated import tiny, true_sky


@functools.cache
def quiet_scan():
    """Blank sky at 70 µm with Gaussian noise and no other fault."""
    detector = replace(IDEAL_GE, read_noise=18.0, walk_noise=13.0, photon_noise=1.0)
    return mipscore.load(tiny(70, ge=detector, sky=Sky(kind="blank", stars=0)), 70)


@functools.cache
def usual_scan(band=70):
    return mipscore.load(tiny(band), band)


@functools.cache
def reduction_of(observation):
    return Reduction(observation)


def reduced(observation, *edits, **steps):
    """Under the default plan, with hand edits and changes such as `jumps={"threshold": 5}`."""
    plan = Plan.default(observation).with_edits(*edits)
    for key, values in steps.items():
        plan = plan.changed(key, **values)
    return reduction_of(observation).run(plan)


def index_of(observation, dce, pixel):
    return int(np.ravel_multi_index((dce, *pixel), (len(observation), *observation.shape)))


def place_of(observation, ramp):
    dce, y, x = map(int, np.unravel_index(ramp, (len(observation), *observation.shape)))
    return dce, (y, x)


def brightest_source(result):
    position = result.sky.mosaic.grid.to_sky(*brightest(result.sky.mosaic))
    return ChosenSource(tuple(map(float, position)), usual_aperture(result.observation.array))


def overruled(observation, row):
    """What a user would do: reverse a close call, or drop a ramp that has any other fault."""
    if sum(applies(row, each) for each in CLOSE_CALLS) == np.isfinite(row["possible_error"]).sum():
        return overruling(observation, row)
    return Edit.at("drop_ramp", observation, *place_of(observation, row["ramp"]))


def errors_in_sigma(result, folder):
    """Flat: each measurement's distance from the true sky over its uncertainty; NaN unless it is in the mosaic."""
    frames = result.sky.frames
    (y, x) = np.indices(result.observation.shape).reshape(2, -1)
    ra, dec = np.stack([result.observation.pointing.to_sky(dce, x, y) for dce in range(len(frames.sci))], axis=1)
    error = np.where(result.sky.usable, frames.sci, np.nan).ravel() - true_sky(folder, ra.ravel(), dec.ravel())
    return (error - np.nanmedian(error)) / frames.err.ravel()


def in_strips(monkeypatch, observation, rows):
    """Have an exposure's frames fitted so many rows at a time, as a large one's are."""
    monkeypatch.setattr(parts, "_READS_PER_PART", rows * observation.reads.shape[1] * observation.shape[1])
