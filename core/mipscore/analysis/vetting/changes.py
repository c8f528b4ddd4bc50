"""What a change of settings, or a hand edit, did to the ramps."""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.parallel import map_chunks
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide

MOVED = 0.1
"""A slope has moved if it changed by more than this fraction of its uncertainty."""

CHANGE_DTYPE = np.dtype(
    [
        ("ramp", "i8"),  # index into a flattened (DCE, y, x) cube
        ("before", "f4"),  # DN/s; NaN if there was no slope, or it was dropped
        ("after", "f4"),
        ("sigma", "f4"),  # the change over the smaller uncertainty; infinite if only one slope exists
        ("gained", "u1"),  # jumps, spikes and readout jumps
        ("lost", "u1"),
        ("stim", "?"),
    ]
)

_RAMPS_PER_CHUNK = 1 << 18


@dataclass(frozen=True, eq=False)
class Changes:
    cause: str
    rows: np.ndarray
    """`CHANGE_DTYPE`: the ramps whose jumps changed or whose slopes moved, those that moved most first."""
    gained: int
    lost: int
    moved: int
    moved_far: int
    """By more than their uncertainty."""
    reads_before: int
    reads_after: int
    mosaic_shift: float
    """The largest, MJy/sr; NaN if the grid changed, or there is no mosaic."""

    def describe(self) -> str:
        """One short line."""
        parts = [f"jumps +{self.gained:,} −{self.lost:,}"] if self.gained or self.lost else []
        if more := self.reads_after - self.reads_before:
            parts.append(f"reads {more:+,}".replace("-", "−"))
        parts.append(f"{_counted(self.moved, 'slope')} moved" if self.moved else "no slope moved")
        return f"{self.cause}: {', '.join(parts)}"


def explain_change(row: np.void) -> str:
    parts = [f"{_counted(int(row[name]), 'jump')} {name}" for name in ("gained", "lost") if row[name]]
    parts = parts or ["same jumps"]
    if np.isinf(row["sigma"]):
        parts = ["slope lost or dropped" if np.isnan(row["after"]) else "slope regained"]
    text = ", ".join(parts).capitalize()
    return f"{text} (stim flash)" if row["stim"] else text


def compare(before: Outcome, after: Outcome) -> Changes:
    """Two results for one observation that has ramps or on-board slopes."""
    old = before.slopes
    new = after.slopes
    if old is None or new is None:
        raise ValueError("calibrated frames have no slopes to compare")
    (old_ids, old_ramps) = _events(old)
    (new_ids, new_ramps) = _events(new)
    gained = new_ramps[~np.isin(new_ids, old_ids)]
    lost = old_ramps[~np.isin(old_ids, new_ids)]
    moved = _moved_ramps(old, new)
    ramps = np.unique(np.concatenate([moved, gained, lost]))
    rows = np.zeros(len(ramps), CHANGE_DTYPE)
    rows["ramp"] = ramps
    rows["stim"] = after.observation.dces["stim"][ramps // new.slope[0].size]
    rows["before"], rows["after"], rows["sigma"] = _moves(old, new, ramps)
    for name, events in (("gained", gained), ("lost", lost)):
        rows[name] = np.bincount(np.searchsorted(ramps, events), minlength=len(ramps))
    size = np.abs(rows["sigma"])
    return Changes(
        cause=describe_cause(before.plan, after.plan),
        rows=rows[np.argsort(-size, kind="stable")],
        gained=len(gained),
        lost=len(lost),
        moved=len(moved),
        moved_far=int(np.count_nonzero(size > 1)),
        reads_before=int(old.reads_used.sum()),
        reads_after=int(new.reads_used.sum()),
        mosaic_shift=_mosaic_shift(before, after),
    )


def describe_cause(before: Plan, after: Plan) -> str:
    """The difference between two plans, in a few words."""
    causes = []
    for change in after.settings_changed_from(before):
        label = change.step.title if change.is_switch else change.setting.label
        if isinstance(change.new, bool):
            causes.append(f"{label} {'on' if change.new else 'off'}")
        else:
            causes.append(f"{label} {change.describe_values()} {change.setting.unit}".strip())
    was = set(before.effective_edits)
    now = set(after.effective_edits)
    causes += [edit.describe_action() for edit in now - was]
    causes += [f"{edit.describe_action()} undone" for edit in was - now]
    if before.tunings != after.tunings:
        causes.append("Latents tuned")
    if before.regions != after.regions:
        causes.append("Regions")
    return causes[0] if len(causes) == 1 else f"{len(causes)} changes"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _events(slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """A number that identifies each jump, and its ramp."""
    jumps = slopes.jumps
    ramps = np.ravel_multi_index((jumps["dce"], jumps["y"], jumps["x"]), slopes.slope.shape)
    return ramps << 20 | jumps["read"].astype(np.int64) << 4 | jumps["kind"], ramps


def _moves(old: Slopes, new: Slopes, at: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    before = np.where(old.mask.ravel()[at] & Flag.HAND_DROPPED.value, np.nan, old.slope.ravel()[at])
    after = np.where(new.mask.ravel()[at] & Flag.HAND_DROPPED.value, np.nan, new.slope.ravel()[at])
    sigma = np.nan_to_num(divide(after - before, np.fmin(old.error.ravel()[at], new.error.ravel()[at])))
    return before, after, np.where(np.isnan(before) != np.isnan(after), np.inf, sigma)


def _moved_ramps(old: Slopes, new: Slopes) -> np.ndarray:
    def work(chunk: slice) -> np.ndarray:
        return chunk.start + np.flatnonzero(np.abs(_moves(old, new, chunk)[2]) > MOVED)

    return np.empty(0, int) if old is new else np.concatenate(map_chunks(work, new.slope.size, _RAMPS_PER_CHUNK))


def _mosaic_shift(before: Outcome, after: Outcome) -> float:
    if not (isinstance(before, Result) and isinstance(after, Result)):
        return np.nan
    if before.sci.shape != after.sci.shape or before.plan.steps["grid"] != after.plan.steps["grid"]:
        return np.nan
    return float(np.fmax.reduce(np.abs(after.sci - before.sci), axis=None, initial=0.0))
