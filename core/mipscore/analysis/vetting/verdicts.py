"""What the user has decided about each ramp."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from mipscore.analysis.vetting.reasons import Reason, reasons_of
from mipscore.instrument.edits import DROP_ACTIONS, READ_ACTIONS, Action, Edit, only
from mipscore.instrument.observation import Observation
from mipscore.pipeline.plan import Plan


class Verdict(IntEnum):
    """Where a ramp has several, the highest applies."""

    OPEN = 0
    ACCEPTED = 1
    EDITED = 2
    DROPPED = 3


_ACTIONS = {Verdict.ACCEPTED: ("accept",), Verdict.EDITED: READ_ACTIONS, Verdict.DROPPED: DROP_ACTIONS}
_REVERSING_ACTIONS: dict[Reason, Action] = {Reason.NEAR_MISS: "add_jump", Reason.WEAK_JUMP: "veto_jump"}


def verdicts(observation: Observation, edits: tuple[Edit, ...]) -> np.ndarray:
    """A `Verdict` for each ramp of the flattened (DCE, y, x) cube."""
    cube = np.zeros((len(observation), *observation.shape), np.uint8)
    for verdict, actions in _ACTIONS.items():
        for edit in only(edits, actions):
            if len(dces := edit.dces_in(observation)):
                cube[(dces, *(edit.pixel or ()))] = verdict
    return cube.ravel()


def named_ramps(observation: Observation, edits: Iterable[Edit]) -> np.ndarray:
    """The ramps that edits name one by one, rather than by dropping a pixel or a DCE."""
    shape = (len(observation), *observation.shape)
    ramps = [
        np.ravel_multi_index((dce, *edit.pixel), shape)
        for edit in only(edits, ("accept", "drop_ramp", *READ_ACTIONS))
        for dce in edit.dces_in(observation)
        if edit.pixel
    ]
    return np.unique(np.array(ramps, np.int64))


def overruling(observation: Observation, row: np.void) -> Edit | None:
    """The edit that reverses a suspect's main marginal jump decision; None if it has none."""
    dce, y, x = map(int, np.unravel_index(row["ramp"], (len(observation), *observation.shape)))
    for reason in reasons_of(row):
        if reason in _REVERSING_ACTIONS:
            read = int(row["read"][reason])
            return Edit.at(_REVERSING_ACTIONS[reason], observation, dce, (y, x), (read, read))
    return None


def same_settings(first: Plan, second: Plan) -> bool:
    """Whether two plans differ in nothing but their hand edits."""
    return (first.steps, first.tunings, first.regions) == (second.steps, second.tunings, second.regions)


def same_outcome(first: Plan, second: Plan) -> bool:
    """Whether two plans differ only in what has been accepted, which changes no number."""
    if not same_settings(first, second):
        return False
    return first.edits == second.edits or first.effective_edits == second.effective_edits
