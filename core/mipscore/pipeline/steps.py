"""Which steps there are, and which of them an observation goes through."""

from mipscore.calibration.chopped.chopping import ChopSettings, DarkPositionSettings, TotalPowerSettings
from mipscore.calibration.chopped.slit import ExtractionSettings
from mipscore.calibration.chopped.spectrum import ResponseSettings, WavelengthSettings
from mipscore.calibration.flux import DarkSettings, FluxSettings, IlluminationSettings
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.calibration.germanium.flux_nonlinearity import FluxNonlinearitySettings
from mipscore.calibration.latents.model import LatentSettings
from mipscore.calibration.silicon.flats import FirstDceSettings, FlatSettings
from mipscore.calibration.silicon.jailbars import JailbarSettings, SelfCalibrationSettings
from mipscore.instrument.observation import Observation
from mipscore.mosaic.aor_levels import AorLevelSettings
from mipscore.mosaic.coadd import CoaddSettings
from mipscore.mosaic.filters import BackgroundMatchSettings, MedianFilterSettings
from mipscore.mosaic.geometry.grid import GridSettings
from mipscore.mosaic.outliers import OutlierSettings
from mipscore.mosaic.redundancy.step import RedundancySettings
from mipscore.mosaic.source_mask import SourceMaskSettings
from mipscore.ramps.settings import JumpSettings, LineariseSettings, NoiseSettings, RejectSettings, SlopeSettings
from mipscore.ramps.silicon.corrections import (
    DroopSettings,
    OnBoardSettings,
    ReadTwoSettings,
    RowdroopSettings,
    SaturationSettings,
)
from mipscore.settings import Settings

Steps = tuple[type[Settings], ...]

RAMPS, CALIBRATION, MOSAIC = "Ramps to slopes", "Calibration", "Mosaic"
SPECTRUM, TOTAL_POWER = "Spectrum", "Total Power"

_GE_RAMPS: Steps = (RejectSettings, LineariseSettings, NoiseSettings, LatentSettings, JumpSettings, SlopeSettings)
_GE_CALIBRATION: Steps = (StimSettings, DarkSettings, FluxNonlinearitySettings, IlluminationSettings, FluxSettings)
_SI_READS: Steps = (DarkSettings, ReadTwoSettings, RowdroopSettings, DroopSettings, LineariseSettings, NoiseSettings)
_SI_RAMPS: dict[str, Steps] = {
    "raw": (RejectSettings, *_SI_READS, JumpSettings, SlopeSettings),
    "sur": (OnBoardSettings, SaturationSettings, *_SI_READS),
}
_SI_CALIBRATION: Steps = (
    LatentSettings,
    JailbarSettings,
    FlatSettings,
    FluxSettings,
    FirstDceSettings,
    SelfCalibrationSettings,
)
_MOSAIC: Steps = (
    GridSettings,
    AorLevelSettings,
    SourceMaskSettings,
    RedundancySettings,
    MedianFilterSettings,
    BackgroundMatchSettings,
    OutlierSettings,
    CoaddSettings,
)
_FILTERS: Steps = (
    AorLevelSettings,
    SourceMaskSettings,
    RedundancySettings,
    MedianFilterSettings,
    BackgroundMatchSettings,
)
_SED: Steps = (ChopSettings, ExtractionSettings, WavelengthSettings, ResponseSettings)
_TOTAL_POWER: Steps = (DarkPositionSettings, TotalPowerSettings)

ALL_STEPS: dict[str, type[Settings]] = {
    step.key: step
    for step in (*_GE_RAMPS, *_GE_CALIBRATION, *_SI_RAMPS["sur"], *_SI_CALIBRATION, *_MOSAIC, *_SED, *_TOTAL_POWER)
}


def _bcd_steps(observation: Observation) -> Steps:
    """Those that need no reads, as far as the headers allow and the frames have not been through them."""
    has_latents = observation.timed and (observation.band == 24 or bool(observation.dces["stim"].any()))
    steps: Steps = (LatentSettings,) * (has_latents and observation.band > 0)
    if observation.band == 24:
        steps += (JailbarSettings, *(FirstDceSettings,) * observation.numbered, SelfCalibrationSettings)
    return tuple(step for step in steps if observation.pending(step.key).any())


def stages_of(observation: Observation) -> dict[str, Steps]:
    """The observation's steps in the order that they run, under the title of their stage."""
    stages: dict[str, Steps] = {}
    if observation.readout != "bcd" and observation.band == 24:
        stages = {RAMPS: _SI_RAMPS[observation.readout], CALIBRATION: _SI_CALIBRATION}
    elif observation.readout != "bcd":
        stages = {RAMPS: _GE_RAMPS, CALIBRATION: _GE_CALIBRATION}
    elif steps := _bcd_steps(observation):
        stages = {CALIBRATION: steps}
    if observation.mode == "sed":
        return stages | {SPECTRUM: _SED}
    if observation.mode != "total_power":
        return stages | {MOSAIC: _MOSAIC}
    stages |= {TOTAL_POWER: _TOTAL_POWER, MOSAIC: _MOSAIC}
    never = (*_FILTERS, SelfCalibrationSettings)
    return {title: tuple(step for step in steps if step not in never) for title, steps in stages.items()}


def idle_steps(observation: Observation) -> Steps:
    """Mosaic steps that its mode never applies. A plan holds them all the same, so that any mosaic code can read it."""
    return {"sed": _MOSAIC, "total_power": _FILTERS}.get(observation.mode, ())


def steps_of(observation: Observation) -> Steps:
    return tuple(step for steps in stages_of(observation).values() for step in steps) + idle_steps(observation)
