"""Bring AORs to one background. The zodiacal light differs from one date to the next.

Each AOR is mapped on cells the size of a detector pixel. The difference between two AORs is the median over the
cells that they share, and a least-squares fit to those differences gives the offsets. The offsets average to zero
over the DCEs, so the mosaic has the mean background.
"""

from dataclasses import replace

import numpy as np

from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import stray_frames
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.settings import Switchable
from mipscore.spill import new_cube, over_frames
from mipscore.step import Notify, step

_MOST_PIXELS = 1024
"""Of each frame. A background needs no more."""
_FEWEST_CELLS = 10


class AorLevelSettings(Switchable):
    """Subtract from each AOR the constant that makes it agree with the others where they overlap.

    The mosaic keeps their mean background.
    """

    key = "level_aors"
    title = "Level AORs"


def find_aor_offsets(observation: Observation, frames: Frames, usable: np.ndarray) -> dict[int, float]:
    """Measure each AOR's background against the others', on the sky that they share.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.
    usable
        (DCE, y, x): true for the measurements to use.

    Returns
    -------
    dict
        By AORKEY, the MJy/sr to subtract. Their mean over the DCEs is zero. An AOR that overlaps no other is absent.
    """
    from scipy.sparse.csgraph import connected_components

    used = usable.any(axis=(1, 2)) & ~stray_frames(observation.pointing)
    aorkeys, sizes = np.unique(observation.dces["aorkey"][used], return_counts=True)
    if len(aorkeys) < 2:
        return {}
    live = ~observation.dead
    # A regular subset could miss the other AOR's altogether.
    live &= np.random.default_rng(0).random(live.shape) < _MOST_PIXELS / live.sum()
    cells = Cells(observation.pointing, live, used, fwhm=observation.array.fwhm)
    values, weights = cells.measurements(frames.sci, frames.err, usable)
    maps = []
    for aorkey in aorkeys:
        own = (weights > 0) & (observation.dces["aorkey"] == aorkey)[:, None]
        cell, which = np.unique(cells.index[own], return_inverse=True)
        maps.append((cell, np.bincount(which, values[own]) / np.bincount(which)))
    shared, difference = np.zeros((2, len(maps), len(maps)))
    for first, second in zip(*np.triu_indices(len(maps), 1), strict=True):
        _, i, j = np.intersect1d(maps[first][0], maps[second][0], assume_unique=True, return_indices=True)
        if len(i) >= _FEWEST_CELLS:
            shared[first, second] = len(i)
            difference[first, second] = np.median(maps[first][1][i] - maps[second][1][j])
    shared = shared + shared.T
    difference = difference - difference.T
    offsets = np.linalg.lstsq(np.diag(shared.sum(axis=1)) - shared, (shared * difference).sum(axis=1))[0]
    group = connected_components(shared, directed=False)[1]
    offsets -= (np.bincount(group, sizes * offsets) / np.bincount(group, sizes))[group]
    return {int(aorkeys[aor]): float(offsets[aor]) for aor in np.flatnonzero(shared.any(axis=1))}


@step(AorLevelSettings, "frames", "aor_offsets")
def level_aors(observation: Observation, frames: Frames, note: Notify) -> tuple[Frames, dict[int, float]]:
    """Subtract each AOR's offset from its frames.

    Returns
    -------
    frames : Frames
        (DCE, y, x), MJy/sr.
    aor_offsets : dict
        By AORKEY, the MJy/sr subtracted.
    """
    aorkeys = observation.dces["aorkey"]
    if (aorkeys == aorkeys[0]).all():
        note("there is one AOR")
        return frames, {}
    offsets = find_aor_offsets(observation, frames, usable_in(frames))
    note(
        ", ".join(
            f"{key}: {offsets[key]:+.3g} MJy/sr" if key in offsets else f"{key}: no overlap"
            for key in np.unique(aorkeys)
        )
    )
    by_dce = np.array([offsets.get(key, 0) for key in aorkeys], np.float32)[:, None, None]
    sci = new_cube(frames.sci.shape, np.float32)
    over_frames(lambda some: np.subtract(frames.sci[some], by_dce[some], out=sci[some]), frames.sci, sci)
    return replace(frames, sci=sci), offsets
