"""Hand edits: decisions that the user has made, kept as data and applied on every rerun."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from mipscore.instrument.observation import Observation

Action = Literal[
    "add_jump",
    "veto_jump",
    "mask_reads",
    "unmask_reads",
    "drop_ramp",
    "drop_pixel",
    "drop_dces",
    "accept",
    "exclude_flash",
    "keep_flash",
    "set_role",
]
Role = Literal["on", "off", "dark"]
FromOne = Annotated[int, Field(ge=1, le=1 << 15)]

READ_ACTIONS = ("add_jump", "veto_jump", "mask_reads", "unmask_reads")
DROP_ACTIONS = ("drop_ramp", "drop_pixel", "drop_dces")
FLASH_ACTIONS = ("exclude_flash", "keep_flash")

_DCE = ("aorkey", "expid", "dcenum")
_PIXEL = ("x", "y")
_NEEDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(READ_ACTIONS, (*_DCE, *_PIXEL, "read")),
    **dict.fromkeys(("drop_ramp", "accept"), _DCE + _PIXEL),
    **dict.fromkeys(("drop_dces", *FLASH_ACTIONS), _DCE),
    "drop_pixel": _PIXEL,
    "set_role": (*_DCE, "role"),
}


class Edit(BaseModel):
    """One decision. Pixels and reads count from 1. Where two edits disagree, the later one applies."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    action: Action
    aorkey: int | None = None
    expid: int | None = None
    dcenum: int | None = None
    x: FromOne | None = None
    y: FromOne | None = None
    read: FromOne | None = None
    """For a jump, the first read after it."""
    last_read: FromOne | None = None
    last_expid: int | None = None
    last_dcenum: int | None = None
    role: Role | None = None

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        lacking = [name for name in _NEEDS[self.action] if getattr(self, name) is None]
        if lacking:
            raise ValueError(f"{self.action} needs {', '.join(lacking)}")
        if (self.x is None) != (self.y is None) or (self.last_expid is None) != (self.last_dcenum is None):
            raise ValueError("x goes with y, and last_expid with last_dcenum")
        return self

    @classmethod
    def at(
        cls,
        action: Action,
        observation: Observation,
        dce: int | None = None,
        pixel: tuple[int, int] | None = None,
        reads: tuple[int, int] | None = None,
        last_dce: int | None = None,
        role: Role | None = None,
    ) -> Self:
        """An edit from array indices: a DCE, a pixel (y, x), and the first and last read, all counted from 0."""
        keys: dict[str, int] = {}
        if dce is not None:
            keys |= {name: int(observation.dces[name][dce]) for name in _DCE}
        if pixel is not None:
            keys |= {"y": int(pixel[0]) + 1, "x": int(pixel[1]) + 1}
        if reads is not None:
            keys |= {"read": int(reads[0]) + 1} | ({"last_read": int(reads[1]) + 1} if reads[1] > reads[0] else {})
        if last_dce is not None and last_dce != dce:
            keys |= {f"last_{name}": int(observation.dces[name][last_dce]) for name in _DCE[1:]}
        return cls.model_validate({"action": action, "role": role, **keys})

    @property
    def pixel(self) -> tuple[int, int] | None:
        """(y, x) from 0."""
        return None if self.x is None or self.y is None else (self.y - 1, self.x - 1)

    @property
    def reads(self) -> slice:
        first = self.read or 1
        return slice(first - 1, self.last_read or first)

    def dces_in(self, observation: Observation) -> np.ndarray:
        """Indices of the DCEs that the edit names; none if the observation lacks them or the pixel."""
        dces = observation.dces
        if self.pixel is not None and not np.all(np.less(self.pixel, observation.shape)):
            return np.empty(0, int)
        if self.expid is None or self.dcenum is None:
            return np.arange(len(dces))
        last = (self.expid, self.dcenum) if self.last_expid is None else (self.last_expid, self.last_dcenum)
        expid = dces["expid"]
        dcenum = dces["dcenum"]
        after = (expid > self.expid) | ((expid == self.expid) & (dcenum >= self.dcenum))
        before = (expid < last[0]) | ((expid == last[0]) & (dcenum <= last[1]))
        return np.flatnonzero((dces["aorkey"] == self.aorkey) & after & before)

    def describe_action(self) -> str:
        action = self.action.replace("_", " ").capitalize().replace("dces", "DCEs")
        return f"{action} to {self.role}" if self.role else action

    def describe(self) -> str:
        parts = [self.describe_action()]
        if self.expid is not None:
            last = "" if self.last_expid is None else f" to {self.last_expid}/{self.last_dcenum}"
            parts.append(f"DCE {self.expid}/{self.dcenum}{last}")
        if self.x is not None:
            parts.append(f"pixel ({self.x}, {self.y})")
        if self.read is not None:
            parts.append(f"reads {self.read}–{self.last_read}" if self.last_read else f"read {self.read}")
        return ", ".join(parts)


def only(edits: Iterable[Edit], actions: Iterable[str]) -> tuple[Edit, ...]:
    return tuple(edit for edit in edits if edit.action in actions)


def located(edits: Iterable[Edit], observation: Observation) -> Iterator[tuple[int, Edit]]:
    """Each edit with the index of each DCE that it names."""
    for edit in edits:
        for dce in edit.dces_in(observation):
            yield int(dce), edit
