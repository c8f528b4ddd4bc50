"""Figures of merit on the real ramps of MIRI and WFC3/IR that may lie beside the checkout."""

from dataclasses import replace

import numpy as np

import mipscore
from mipscore.instrument.flags import Flag, JumpKind
from support.shared import DATA, scorer

MIRI = DATA / "real/miri_uncal.fits"
WFC3 = DATA / "real/ibxy07q9q_raw.fits"
_BLANK_ROWS = slice(5, 105)
"""Of the WFC3 file. A star was scanned along the rest."""


def miri_score(folder):
    mipscore.reduce(mipscore.load(MIRI)).write(folder)
    return scorer("score_ramps")(str(folder / "miri_uncal_slopes.fits"))


def miri_steps_found(size=20, share=0.1, seed=0):
    """Of each integration: the share of added steps, before any of reads 4 to 47, that is found within one read."""
    observation = mipscore.load(MIRI)
    rng = np.random.default_rng(seed)
    shape = (len(observation), *observation.shape)
    struck = (rng.random(shape) < share) & ~observation.dead
    read = rng.integers(3, 47, shape)
    steps = size * struck[:, None] * (np.arange(50)[:, None, None] >= read[:, None])
    jumps = mipscore.reduce(replace(observation, reads=observation.reads + steps.astype(np.uint16))).slopes.jumps
    jumps = jumps[jumps["kind"] == JumpKind.JUMP]
    at = jumps["dce"], jumps["y"], jumps["x"]
    found = np.zeros(shape, bool)
    np.logical_or.at(found, at, np.abs(jumps["read"] - read[at]) <= 1)
    return (found & struck).sum(axis=(1, 2)) / struck.sum(axis=(1, 2))


def wfc3_blank_sky():
    """The number of clear hits, the share of them that is found, and the share of other ramps with a jump or no fit.

    A clear hit is told by the raw reads alone: one difference is 60 DN (7σ) above the median, and the rest are not
    more than 35 DN from it.
    """
    observation = mipscore.load(WFC3)
    mask = mipscore.reduce(observation).slopes.mask[0, _BLANK_ROWS]
    live = ~observation.dead[_BLANK_ROWS]
    diffs = np.diff(observation.reads[0, 1:, _BLANK_ROWS].astype(float), axis=0)
    excess = diffs - np.median(diffs, axis=0)
    hit = live & (excess.max(axis=0) > 60) & (np.sort(np.abs(excess), axis=0)[-2] < 35)
    flagged = mask & (Flag.JUMP | Flag.POOR_FIT).value > 0
    return int(hit.sum()), np.mean(mask[hit] & Flag.JUMP.value > 0), flagged[live & ~hit].mean()
