"""A plan: every setting and hand edit for one observation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self, TypeVar, cast

from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.instrument.observation import Observation
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.steps import stages_of
from mipscore.settings import Declaration, Settings

S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class SettingChange:
    """One setting that differs between two plans."""

    step: Settings
    setting: Declaration
    old: object
    new: object

    @property
    def is_switch(self) -> bool:
        """Whether it turns the whole step on or off."""
        return self.setting.name == "enabled"

    def describe_values(self) -> str:
        """Such as "4 → 5.5" or "on → off"."""
        return f"{_as_text(self.old)} → {_as_text(self.new)}"


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:g}"
    return str(value) or "none"


@dataclass(frozen=True)
class Plan:
    """Frozen and comparable, so that one can be handed to a worker or kept for undo."""

    steps: dict[str, Settings]
    """By key, in the order that they run."""
    edits: tuple[Edit, ...] = ()
    tunings: tuple[LatentTuning, ...] = ()
    regions: tuple[SkyRegion, ...] = ()

    @classmethod
    def default(cls, observation: Observation) -> Self:
        rows = chain(*stages_of(observation).values())
        return cls({row.key: row.for_band(observation.band) for row in rows})

    def __getitem__(self, step: type[S]) -> S:
        return cast(S, self.steps[step.key])

    @property
    def effective_edits(self) -> tuple[Edit, ...]:
        """The edits that change a number. Accepting a suspect changes none."""
        return tuple(edit for edit in self.edits if edit.action != "accept")

    def settings_changed_from(self, old: "Plan") -> list[SettingChange]:
        """What differs in the steps that both plans have."""
        changes = []
        for key, step in self.steps.items():
            if old.steps.get(key, step) == step:
                continue
            for setting in step.declarations():
                before = getattr(old.steps[key], setting.name)
                after = getattr(step, setting.name)
                if before != after:
                    changes.append(SettingChange(step, setting, old=before, new=after))
        return changes

    def changed(self, key: str, /, **values: Any) -> Self:
        """With new values for one step's settings."""
        return replace(self, steps=self.steps | {key: self.steps[key].changed(**values)})

    def with_edits(self, *edits: Edit) -> Self:
        """With these edits last, so that they hold over earlier ones."""
        return replace(self, edits=self.without_edits(edits).edits + edits)

    def without_edits(self, edits: Iterable[Edit]) -> Self:
        gone = set(edits)
        return replace(self, edits=tuple(edit for edit in self.edits if edit not in gone))

    def with_tuning(self, tuning: LatentTuning) -> Self:
        """With this hand value in place of any other for the same parameter and pixels."""
        others = (each for each in self.tunings if (each.parameter, each.pixels) != (tuning.parameter, tuning.pixels))
        return replace(self, tunings=(*others, tuning))
