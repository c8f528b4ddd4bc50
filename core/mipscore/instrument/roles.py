"""Which DCEs of a chopped observation look at the source, beside it, or at the dark position.

No known keyword says so, and the roles are therefore inferred from the position of the scan mirror.
"""

from collections.abc import Iterable

import numpy as np

from mipscore.instrument.edits import Edit, Role, only
from mipscore.instrument.observation import Observation

ROLES_BY_MODE: dict[str, tuple[Role, Role]] = {"sed": ("on", "off"), "total_power": ("on", "dark")}
"""The role that is measured, and the one that is subtracted from it. Other modes have none."""

_SAME_POSITION = 30.0
"""Mirror counts."""
_ARCMINUTE = 104.0
"""Mirror counts."""
_IMAGING_CENTRE = 2007.0
_IMAGING_REACH = 400.0
"""Mirror counts: photometry and scans keep the mirror well within this range."""


def frame_roles(observation: Observation, edits: Iterable[Edit] = ()) -> np.ndarray:
    """(DCE,): "on", "off" or "dark", with any `set_role` edits applied.

    It is "" for stim flashes, where the mirror position is unknown, and in every mode but SED and Total Power.
    """
    dces = observation.dces
    roles = np.full(len(observation), "", "U4")
    if observation.mode not in ROLES_BY_MODE:
        return roles
    known = ~dces["stim"] & np.isfinite(dces["csm_pred"])
    for aorkey in np.unique(dces["aorkey"][known]):
        rows = np.flatnonzero(known & (dces["aorkey"] == aorkey))
        on = _on_source(observation, rows) if observation.mode == "sed" else _on_sky(dces["csm_pred"][rows])
        roles[rows] = np.where(on, *ROLES_BY_MODE[observation.mode])
    for edit in only(edits, ("set_role",)):
        roles[edit.dces_in(observation)] = edit.role
    roles[dces["stim"]] = ""
    return roles


def swapping_edits(observation: Observation, edits: Iterable[Edit] = ()) -> list[Edit]:
    """The `set_role` edits that, in place of those in `edits`, give every DCE the opposite role."""
    roles = frame_roles(observation, edits)
    inferred = frame_roles(observation)
    on, reference = ROLES_BY_MODE[observation.mode]
    wanted = np.where(roles == on, reference, on)
    changed = np.flatnonzero((roles != "") & (wanted != inferred))
    return [Edit.at("set_role", observation, int(dce), role=on if wanted[dce] == on else reference) for dce in changed]


def _on_source(observation: Observation, rows: np.ndarray) -> np.ndarray:
    """The source is at the lowest mirror position. Only a chop of 1′ can also go the other way."""
    throw = observation.dces["csm_pred"][rows] - observation.dces["csm_pred"][rows].min()
    lowest = throw < _SAME_POSITION
    if abs(throw.max() - _ARCMINUTE) < _SAME_POSITION and observation.readout == "raw":
        rise = np.array([_typical_rise(observation, dce) for dce in rows])
        if np.median(rise[~lowest]) > np.median(rise[lowest]):
            return ~lowest
    return lowest


def _typical_rise(observation: Observation, dce: int) -> float:
    """DN per read over the live pixels. The median along each ramp ignores its jumps."""
    reads = observation.reads[dce, : observation.dces["planes"][dce]][:, ~observation.dead]
    return float(np.median(np.diff(reads.astype(np.float32), axis=0), axis=0).mean())


def _on_sky(mirror: np.ndarray) -> np.ndarray:
    """The dark position is the one furthest from where the mirror takes images."""
    distance = np.abs(mirror - _IMAGING_CENTRE)
    if np.ptp(mirror) < _SAME_POSITION:
        return distance < _IMAGING_REACH
    return np.abs(mirror - mirror[distance.argmax()]) >= _SAME_POSITION
