"""What every builder of a calibration file works with, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from mipscore.calibration.germanium.illumination import IlluminationSettings
from mipscore.errors import InputError
from mipscore.instrument.observation import Observation
from mipscore.mosaic.filters import BackgroundMatchSettings, MedianFilterSettings
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.selfcal.settings import JailbarSettings, SelfCalibrationSettings
from mipscore.pipeline.job import Show
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe, plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.runner import Products, StepProgress
from mipscore.robust import nanmedian
from mipscore.settings import Settings

_NEVER = {
    IlluminationSettings.key: {"estimate": False},
    SelfCalibrationSettings.key: {"enabled": False},
    JailbarSettings.key: {"enabled": False},
    RedundancySettings.key: {"enabled": False},
    MedianFilterSettings.key: {"enabled": False},
    BackgroundMatchSettings.key: {"enabled": False},
}
"""Steps that adjust the data to the observation itself, and so would take out what is being measured."""


class Unsuitable(InputError):
    """The observation is not of the sort that this calibration is built from."""


@dataclass(frozen=True, eq=False)
class Built:
    """The content of one calibration file, and a look at it."""

    summary: str
    preview: np.ndarray
    """An image to show."""
    preview_label: str
    data: np.ndarray | None = None
    unit: str = ""
    extensions: list[Any] = field(default_factory=list)
    cards: dict[str, tuple[Any, str]] = field(default_factory=dict)
    suffix: str = ""


@dataclass
class BuildContext:
    """One observation, to be reduced only as far as a builder needs."""

    observation: Observation
    recipe: Recipe
    show: Show
    replaced: np.ndarray | None = None
    """The data of the file that the new one takes the place of. The observation no longer has that file."""
    plans: list[Plan] = field(default_factory=list)
    """Those that were used, for the record."""
    cautions: list[str] = field(default_factory=list)

    def plan(self, **changes: Mapping[str, Any]) -> Plan:
        """The recipe's plan, with changes by step key. Steps that this observation does not have are passed over."""
        plan = plan_for(self.recipe, self.observation)
        for key, values in (*_NEVER.items(), *changes.items()):
            if key in plan.steps:
                plan = plan.changed(key, **values)
        self.plans.append(plan)
        return plan

    def watch(self, plan: Plan) -> StepProgress:
        return lambda key, done: self.show(f"{self.observation.name}: {plan.steps[key].title}", done)

    def up_to(self, row: type[Settings], *off: str) -> Products:
        """Run the steps before the one with these settings, with those whose keys are in `off` switched off."""
        plan = self.plan(**{key: {"enabled": False} for key in off})
        return Reduction(self.observation).run_up_to(row, plan, self.watch(plan))

    def mosaic(self, **changes: Mapping[str, Any]) -> Result:
        plan = self.plan(**changes)
        result = Reduction(self.observation).run(plan, self.watch(plan))
        assert isinstance(result, Result)
        return result

    def part(self, rows: np.ndarray) -> "BuildContext":
        """The same for some of the DCEs."""
        whole = self.observation
        rows = np.flatnonzero(rows)
        if len(rows) == len(whole):
            return replace(self)
        files = tuple(whole.files[row] for row in rows)
        pointing = whole.pointing.take(rows)
        some = replace(
            whole, reads=whole.reads[rows], dces=whole.dces[rows], pointing=pointing, files=files, archive=None
        )
        return replace(self, observation=some)

    def refuse(self, cause: str) -> NoReturn:
        raise Unsuitable(f"{self.observation.origin}: {self.observation.name} {cause}")

    def need_dark_sequence(self) -> None:
        if self.observation.mode != "dark":
            self.refuse("is not a dark sequence; if its headers are wrong, set import.mode=dark")

    def need_dithered_sky(self) -> None:
        observation = self.observation
        if observation.mode not in ("scan", "photometry"):
            self.refuse(f"is a {observation.mode.replace('_', ' ')} sequence, not dithered sky")
        rows = np.flatnonzero(~observation.dces["stim"])
        if (observation.pointing.separation(rows, rows[:1]) < 2 * observation.array.fwhm).all():
            self.refuse("is not dithered, so the sky cannot be told from the detector")

    def need_dces(self, used: np.ndarray, fewest: int) -> None:
        if used.sum() < fewest:
            self.refuse(f"has {used.sum()} usable DCEs, and {fewest} are needed")

    def settled(self, seconds: float) -> np.ndarray:
        """(DCE,): the science DCEs that start at least this long after the latest flash started."""
        return ~self.observation.dces["stim"] & (self.observation.since_flash >= seconds)

    @property
    def scale_suffix(self) -> str:
        """For files that belong to the optics rather than to the detector."""
        return "_fine" if self.observation.array.fine else ""


def typical(image: np.ndarray) -> float:
    return float(nanmedian(image))
