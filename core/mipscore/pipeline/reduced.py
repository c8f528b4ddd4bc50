"""All that a run to the sky has made. `export` writes it, and `Result` adds the public interface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mipscore.calibration.calibrated import Calibrated
from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.calibration.germanium.flux_nonlinearity import FluxNonlinearitySettings
from mipscore.instrument.cautions import Caution, mosaic_cautions
from mipscore.mosaic.products import MosaicProducts
from mipscore.pipeline.outcome import Outcome


@dataclass(frozen=True, eq=False, repr=False)
class Reduced(Outcome):
    calibrated: Calibrated
    sky: MosaicProducts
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
        array = self.observation.array.mips
        mosaic = self.sky.mosaic
        if array is None or self.observation.mode in ("sed", "dark"):
            return []
        return mosaic_cautions(array, mosaic.sci, mosaic.grid.pixel_size, self.linearised)

    @property
    def warnings(self) -> list[str]:
        return [*super().warnings, *(each.text for each in self.cautions)]
