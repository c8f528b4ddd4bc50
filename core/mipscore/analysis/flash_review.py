"""Review the stim flashes and cosmic-ray hits of some pixels, and make the edits that keep or exclude a flash."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mipscore.calibration.germanium.flashes import FlashState
from mipscore.calibration.germanium.stims import FlashHistory, Stims, flash_history, typical_repeatability
from mipscore.instrument.edits import FLASH_ACTIONS, Action, Edit, located, only
from mipscore.instrument.flags import JumpKind
from mipscore.instrument.observation import Observation

MOST_HITS = 12
"""A pixel is hit every few DCEs, and only the large hits change its response."""

REVERSIBLE = (FlashState.GOOD, FlashState.CORRUPT, FlashState.EXCLUDED)
"""A flash in any other state has no signal to calibrate by, whatever the user says."""


@dataclass(frozen=True, eq=False)
class FlashReview:
    history: FlashHistory
    minutes: np.ndarray
    """(DCE,): the time of each point of `history.curve`."""
    kept: np.ndarray
    """(flash,): true where a flash is used because the user kept it."""
    hit_dces: np.ndarray
    """The DCEs with the largest cosmic-ray hits, in time order."""
    hit_count: int
    """How many DCEs have any."""
    single_repeatability: float
    """%: of a typical pixel, when the history is that of the whole array; otherwise NaN."""


def review_flashes(
    observation: Observation, stims: Stims, jumps: np.ndarray, *, edits: Iterable[Edit], region: np.ndarray
) -> FlashReview:
    """`region` (y, x) is true for the pixels to average; `jumps` are those of `Slopes`."""
    history = flash_history(observation, stims, region)
    dces = observation.dces
    middle = dces["time"] + np.where(dces["stim"], 0, dces["planes"] * dces["read_time"] / 2)
    hits = jumps[(jumps["kind"] == JumpKind.JUMP.value) & region[jumps["y"], jumps["x"]]]
    charge = np.bincount(hits["dce"], np.abs(hits["dn"]), len(observation))
    count = int(np.count_nonzero(charge))
    kept = [
        dce
        for dce, edit in located(only(edits, ["keep_flash"]), observation)
        if edit.pixel is None or region[edit.pixel]
    ]
    return FlashReview(
        history,
        middle / 60,
        np.isin(history.dce, kept) & (history.state == FlashState.GOOD),
        np.sort(np.argsort(-charge)[: min(count, MOST_HITS)]),
        count,
        typical_repeatability(observation, stims) if region.all() else np.nan,
    )


def edits_to_use_flash(
    observation: Observation, edits: Iterable[Edit], dce: int, *, region: np.ndarray, use: bool
) -> tuple[list[Edit], list[Edit]]:
    """The edits to remove and to add so that a region's pixels use a flash, or do not.

    An earlier edit is removed in preference to adding its opposite, so that two clicks leave no edit.
    """
    wanted: Action = "keep_flash" if use else "exclude_flash"
    live = [(int(y), int(x)) for y, x in np.argwhere(region & ~observation.dead)]
    targets: list[tuple[int, int] | None] = [None] if region.all() else [*live]
    here = [edit for index, edit in located(only(edits, FLASH_ACTIONS), observation) if index == dce]
    opposite = [edit for edit in here if edit.action != wanted]
    remove = [edit for edit in opposite if edit.pixel in targets]
    array_edit_remains = any(edit.pixel is None and edit not in remove for edit in opposite)
    if {edit.pixel for edit in remove} == set(targets) and not array_edit_remains:
        return remove, []
    return remove, [Edit.at(wanted, observation, dce, pixel) for pixel in targets]
