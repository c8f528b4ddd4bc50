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
from mipscore.settings import Settings

S = TypeVar("S", bound=Settings)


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
