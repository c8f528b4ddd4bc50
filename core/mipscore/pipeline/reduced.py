"""All that a run has made. `export` writes it, and `Result` adds the public interface."""

from dataclasses import dataclass

from mipscore.calibration.calibrated import Calibrated
from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.instrument.observation import Observation
from mipscore.mosaic.products import MosaicProducts
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe, recipe_of
from mipscore.step import Note


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    observation: Observation
    plan: Plan
    calibrated: Calibrated
    sky: MosaicProducts
    notes: dict[str, Note]
    """By step key."""
    spectrum: Spectrum | None = None
    total_power: TotalPower | None = None

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever may make this result wrong."""
        return [*self.observation.report.warnings, *(note.warning for note in self.notes.values() if note.warning)]

    @property
    def recipe(self) -> Recipe:
        """Every setting and hand edit, which together reproduce this result."""
        return recipe_of((self.observation, self.plan))
