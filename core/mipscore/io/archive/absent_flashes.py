"""Find the stim flashes of 70 and 160 µm BCDs that came without their stim DCEs."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation

_FEWEST_GAPS = 3


def _flash_gaps(dces: np.ndarray) -> np.ndarray:
    """The DCEs that follow a single absent one, if those gaps recur at one period of DCENUM as flashes do."""
    same_exposure = (dces["aorkey"] == np.roll(dces["aorkey"], 1)) & (dces["expid"] == np.roll(dces["expid"], 1))
    same_exposure[0] = False
    before = np.where(same_exposure, np.roll(dces["dcenum"], 1), -1)
    follows_gap = dces["dcenum"] - before == 2
    flashes = np.zeros(len(dces), bool)
    for aorkey in np.unique(dces["aorkey"]):
        own = dces["aorkey"] == aorkey
        absent = dces["dcenum"][own & follows_gap] - 1
        if dces["stim"][own].any() or len(absent) < _FEWEST_GAPS or not absent.any():
            continue
        numbers, counts = np.unique(absent[absent > 0], return_counts=True)
        period = numbers[counts >= counts.max() / 2][0]
        if not (dces["dcenum"][own] % period == 0).any():
            flashes |= own & follows_gap & (dces["dcenum"] % period == 1)
    return np.flatnonzero(flashes)


def with_absent_flashes(observation: Observation) -> Observation:
    """With an empty stim DCE in the place of each absent one, so that the time since the flash is known."""
    frames = observation.frames
    gaps = _flash_gaps(observation.dces)
    if frames is None or len(gaps) < _FEWEST_GAPS:
        return observation
    rows = np.insert(np.arange(len(observation)), gaps, gaps)
    added = gaps + np.arange(len(gaps))
    dces = observation.dces[rows]
    sci = frames.sci[rows]
    err = frames.err[rows]
    mask = frames.mask[rows]
    cadence = np.median(np.diff(observation.dces["time"]))
    dces["stim"][added] = True
    dces["stim_level"][added] = 1.0
    dces["dcenum"][added] -= 1
    dces["time"][added] -= cadence
    dces["mjd"][added] -= cadence / 86400
    sci[added] = err[added] = np.nan
    mask[added] = Flag.STIM | Flag.MISSING
    files = np.array(observation.files, object)[rows]
    files[added] = ""
    observation.report.add("assumed", f"There are no stim BCDs; {len(gaps)} regular gaps in DCENUM are the flashes")
    return replace(
        observation,
        reads=observation.reads[rows],
        dces=dces,
        pointing=observation.pointing.take(rows),
        frames=Frames(sci, err, mask),
        files=tuple(files),
        corrected={key: done[rows] for key, done in observation.corrected.items()},
    )
