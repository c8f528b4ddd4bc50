"""Settings, plans, jobs and results, as far as the window needs them."""

from mipscore.analysis.latent_effect import EffectEstimator, LatentEffect, source_near, study_latent_effect
from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.slit import ExtractionSettings, SlitPosition
from mipscore.calibration.chopped.spectrum import ResponseSettings, Spectrum
from mipscore.calibration.combine import Combined
from mipscore.calibration.germanium.flashes import FLASH_LABELS, FlashState, StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import interpolate_stims
from mipscore.calibration.latents.fold import EARLY
from mipscore.calibration.latents.model import LIMITS, PARAMETERS, LatentSettings, LatentTuning, Parameter
from mipscore.calibration.latents.quantities import QUANTITIES
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.regions import SkyRegion, paint
from mipscore.mosaic.source_mask import SourceMask, SourceMaskSettings
from mipscore.parallel import Progress
from mipscore.pipeline.export import DEFAULT_PRODUCTS, PRODUCTS, export, writers_for
from mipscore.pipeline.job import Job, refuse_empty, resolve
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe, plan_for, recipe_of, sources_of
from mipscore.pipeline.recipe_content import in_scope
from mipscore.pipeline.recipe_file import PRESETS
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.slope_result import SlopeResult
from mipscore.pipeline.steps import CALIBRATION, MOSAIC, RAMPS, stages_of
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.settings import Declaration, Settings
from mipscore.step import Note

__all__ = [
    "CALIBRATION",
    "DEFAULT_PRODUCTS",
    "EARLY",
    "FLASH_LABELS",
    "LIMITS",
    "MOSAIC",
    "PARAMETERS",
    "PRESETS",
    "PRODUCTS",
    "QUANTITIES",
    "RAMPS",
    "Combined",
    "Declaration",
    "EffectEstimator",
    "ExtractionSettings",
    "FlashState",
    "Grid",
    "Job",
    "JumpSettings",
    "LatentEffect",
    "LatentSettings",
    "LatentTuning",
    "Note",
    "Outcome",
    "Parameter",
    "Plan",
    "Progress",
    "Recipe",
    "Reduction",
    "RedundancySettings",
    "ResponseSettings",
    "Result",
    "Settings",
    "SkyRegion",
    "SlitPosition",
    "SlopeResult",
    "SlopeSettings",
    "SourceMask",
    "SourceMaskSettings",
    "Spectrum",
    "StimSettings",
    "TotalPower",
    "export",
    "in_scope",
    "interpolate_stims",
    "measure_flashes",
    "paint",
    "plan_for",
    "recipe_of",
    "refuse_empty",
    "resolve",
    "source_near",
    "sources_of",
    "stages_of",
    "study_latent_effect",
    "upward_threshold",
    "writers_for",
]
