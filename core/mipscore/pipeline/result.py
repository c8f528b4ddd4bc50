"""The outcome of a reduction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.instrument.observation import Observation
from mipscore.pipeline.mosaicking import MosaicProducts
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe, recipe_of
from mipscore.pipeline.runner import Note
from mipscore.pipeline.stages import Calibrated


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `mipscore.reduce` returns. Its public members are `write`, `recipe`, `sci`, `err`, `cov`, `wcs` and
    `warnings`, and in their modes `spectrum` and `total_power`.
    """

    observation: Observation
    plan: Plan
    calibrated: Calibrated
    sky: MosaicProducts
    notes: dict[str, Note]
    """By step key."""
    spectrum: Spectrum | None = None
    total_power: TotalPower | None = None

    @property
    def sci(self) -> np.ndarray:
        """The mosaic, MJy/sr."""
        return self.sky.mosaic.sci

    @property
    def err(self) -> np.ndarray:
        return self.sky.mosaic.err

    @property
    def cov(self) -> np.ndarray:
        return self.sky.mosaic.cov

    @property
    def wcs(self) -> object:
        """The mosaic's `astropy.wcs.WCS`."""
        return self.sky.mosaic.grid.wcs

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever may make this result wrong."""
        return [*self.observation.report.warnings, *(note.warning for note in self.notes.values() if note.warning)]

    @property
    def recipe(self) -> Recipe:
        """Every setting and hand edit, which together reproduce this result."""
        return recipe_of((self.observation, self.plan))

    def write(self, folder: Path | str, overwrite: bool = False, per_dce: bool = False) -> list[Path]:
        """Write the products, all or none, and return their paths. `per_dce` adds files for each DCE, for MOPEX."""
        from mipscore.pipeline.export import export

        return export([self], Path(folder), overwrite, per_dce)

    def __repr__(self) -> str:
        return f"<Result {self.observation.name}: {len(self.observation)} DCEs>"
