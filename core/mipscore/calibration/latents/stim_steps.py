"""The steps that fit stim latents and take them out of the ramps.

A latent is proportional to the signal S of its flash. S follows the flash's commanded brightness or, if the flash
is corrupt across the array, the brightness that the array saw.
"""

from dataclasses import dataclass
from typing import NewType

from mipscore.calibration.germanium.flashes import StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import interpolate_stims
from mipscore.calibration.latents.applied import Latents, stored_latents, tune_latents
from mipscore.calibration.latents.model import LatentSettings
from mipscore.calibration.latents.stim_fit import FlashTrain, SkyModel, stim_decays, study_stim_latents
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress
from mipscore.ramps.germanium import GeCorrector
from mipscore.ramps.noise import Noise
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.ramps.slopes import RampFitter
from mipscore.ramps.survey import SubSlopes, survey_ramps
from mipscore.step import step

FitOptions = NewType("FitOptions", LatentSettings)
"""The latent settings with the step switched on. As a product it has a type of its own."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the latent fit works from."""

    flashes: FlashTrain
    parts: SubSlopes


@step(LatentSettings, "fit_options", "background_offset", even_if_off=True)
def choose_fit_options(settings: LatentSettings, stims: StimSettings | None = None) -> tuple[FitOptions, float]:
    """Pick out the settings that the slow fit depends on, so that no other setting repeats it."""
    return FitOptions(settings.changed(enabled=True)), (stims or StimSettings()).pointing


@step(LatentSettings, "survey", even_if_off=True)
def survey_flashes(
    observation: Observation, corrector: GeCorrector, noise: Noise, background_offset: float, progress: Progress
) -> Survey | None:
    """Fit the ramps once with the standard settings, so that no jump setting or hand edit changes the latent fit.

    Parameters
    ----------
    background_offset
        The setting `stims.pointing`, in pixels.

    Returns
    -------
    Survey or None
        The flashes and the slopes of the parts of each ramp, in DN/s; None if there are no flashes.
    """
    if not observation.dces["stim"].any():
        return None
    standard = (JumpSettings.for_band(observation.band), SlopeSettings())
    settings = StimSettings(pointing=background_offset)
    slopes, parts = survey_ramps(RampFitter(observation, corrector, noise, *standard), progress)
    stims = interpolate_stims(observation, measure_flashes(observation, slopes, settings), settings)
    return Survey(FlashTrain.of(stims), parts)


@step(LatentSettings, "latent_fit", "flashes", uses=("LATENT",), even_if_off=True)
def fit_stim_latents(
    observation: Observation, survey: Survey | None, fit_options: FitOptions, sky_model: SkyModel | None
) -> tuple[Latents | None, FlashTrain | None]:
    """Fit each pixel's latent. The fit runs with the step off too, for the Stims view.

    Returns
    -------
    latent_fit : Latents or None
        Images (y, x) of the amplitudes, as fractions of the flash, and of the time constants in s.
    flashes : FlashTrain or None
        The flashes to which the amplitudes refer.
    """
    if survey is None:
        return None, None
    stored = stored_latents(observation, fit_options)
    fitted, folded = study_stim_latents(
        observation, survey.flashes, survey.parts, fit_options, fallback=stored, sky_seen=sky_model
    )
    return Latents(fitted, fitted, folded), survey.flashes


@step(LatentSettings, "corrector")
def subtract_stim_latents(
    observation: Observation,
    corrector: GeCorrector,
    latents: Latents | None,
    flashes: FlashTrain | None,
    settings: LatentSettings,
) -> GeCorrector:
    """Have the charge that each flash's latent adds, in DN, subtracted from every later read."""
    if latents is None or flashes is None:
        return corrector
    return corrector.subtracting(stim_decays(observation, flashes, latents.applied, settings))


APPLY_TO_RAMPS = (tune_latents, subtract_stim_latents)
IN_RAMPS = (choose_fit_options, survey_flashes, fit_stim_latents, *APPLY_TO_RAMPS)
