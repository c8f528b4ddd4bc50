"""All that a run has made. `export` writes it, and `Result` adds the public interface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mipscore.calibration.calibrated import Calibrated
from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.calibration.germanium.flux_nonlinearity import FluxNonlinearitySettings
from mipscore.instrument.cautions import Caution, mosaic_cautions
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
    def frames_used(self) -> np.ndarray:
        """(DCE,): true for those that went into the mosaic or the spectrum."""
        return ~self.observation.dces["stim"] if self.observation.mode == "sed" else self.sky.overlaps.used

    @property
    def linearised(self) -> bool:
        """Whether the Ge flux nonlinearity is corrected, by this run or in the frames that it read."""
        key = FluxNonlinearitySettings.key
        return (key in self.notes and self.notes[key].state == "done") or not self.observation.pending(key).any()

    @cached_property
    def cautions(self) -> list[Caution]:
        """The blue leak and flux nonlinearity, where they apply to this mosaic."""
        array, mosaic = self.observation.array.mips, self.sky.mosaic
        if array is None or self.observation.mode in ("sed", "dark"):
            return []
        return mosaic_cautions(array, mosaic.sci, mosaic.grid.pixel_size, self.linearised)

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever may make this result wrong."""
        of_steps = (note.warning for note in self.notes.values() if note.warning)
        return [*self.observation.report.warnings, *of_steps, *(each.text for each in self.cautions)]

    @property
    def recipe(self) -> Recipe:
        """Every setting and hand edit, which together reproduce this result."""
        return recipe_of((self.observation, self.plan))
