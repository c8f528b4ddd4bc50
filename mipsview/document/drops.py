"""Which ramps and DCEs the user has dropped, and the plans that drop or restore some more."""

import numpy as np

from mipscore.instrument.edits import DROP_ACTIONS, Action, Edit, Role, only
from mipscore.instrument.observation import Observation
from mipscore.pipeline.plan import Plan


def dropped_pixels(observation: Observation, plan: Plan, dce: int) -> np.ndarray:
    """(y, x): true where the ramp of this DCE is dropped, alone or with its pixel or DCE."""
    dropped = np.zeros(observation.shape, bool)
    for edit in only(plan.edits, DROP_ACTIONS):
        if dce in edit.dces_in(observation):
            dropped[edit.pixel or ...] = True
    return dropped


def is_dropped(observation: Observation, plan: Plan, dce: int, pixel: tuple[int, int]) -> bool:
    drops = only(plan.edits, DROP_ACTIONS)
    return any(edit.pixel in (None, pixel) and dce in edit.dces_in(observation) for edit in drops)


def dropped_dces(observation: Observation, plan: Plan) -> np.ndarray:
    dropped = np.zeros(len(observation), bool)
    for edit in only(plan.edits, ("drop_dces",)):
        dropped[edit.dces_in(observation)] = True
    return dropped


def edits_over(action: Action, observation: Observation, dces: np.ndarray, role: Role | None = None) -> list[Edit]:
    """One edit for each unbroken run of these DCEs within an AOR."""
    breaks = (np.diff(dces) > 1) | (np.diff(observation.dces["aorkey"][dces]) != 0)
    runs = np.split(dces, np.flatnonzero(breaks) + 1)
    return [Edit.at(action, observation, run[0], last_dce=run[-1], role=role) for run in runs if len(run)]


def without_dces(plan: Plan, action: Action, observation: Observation, dces: np.ndarray) -> Plan:
    """With these DCEs cut out of every edit of one kind. What is left of a range stays."""
    edits: list[Edit] = []
    for edit in plan.edits:
        named = edit.dces_in(observation) if edit.action == action else np.empty(0, int)
        rest = np.setdiff1d(named, dces)
        edits += [edit] if len(rest) == len(named) else edits_over(action, observation, rest, edit.role)
    return plan.without_edits(plan.edits).with_edits(*edits)
