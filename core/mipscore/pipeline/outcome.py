"""What every kind of result has."""

from dataclasses import dataclass

from mipscore.instrument.observation import Observation
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe, recipe_of
from mipscore.ramps.slopes import RampFitter, Slopes
from mipscore.step import Note


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    observation: Observation
    plan: Plan
    notes: dict[str, Note]
    """By step key."""
    slopes: Slopes | None
    """None if the input was calibrated frames."""
    fitter: RampFitter | None
    """Fits any DCE again exactly as it was fitted for `slopes`. None if the input had no ramps."""

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever may make this result wrong."""
        return [*self.observation.report.warnings, *(note.warning for note in self.notes.values() if note.warning)]

    @property
    def recipe(self) -> Recipe:
        """Every setting and hand edit, which together reproduce this result."""
        return recipe_of((self.observation, self.plan))
