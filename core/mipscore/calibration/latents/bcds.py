"""Stim latents in 70 and 160 µm BCDs, where each DCE is one value and only the time since the flash is known.

A BCD has no reads, only one value for each pixel. The fit therefore uses the time since the flash, and the latent's
mean over each DCE is subtracted. Every flash is taken to be one stim unit, which is the flux factor in MJy/sr. The
amplitudes are then those of the raw ramps divided by the illumination correction, so a latent file from BCDs does
not suit raw data.
"""

from dataclasses import replace

import numpy as np

from mipscore.calibration.germanium.flashes import standard_level
from mipscore.calibration.latents.applied import Latents, tune_latents
from mipscore.calibration.latents.model import LatentSettings
from mipscore.calibration.latents.stim_fit import FlashTrain, stim_decays
from mipscore.calibration.latents.stim_steps import Survey, choose_fit_options, fit_stim_latents
from mipscore.instrument.observation import Frames, Observation
from mipscore.ramps.germanium import Decays
from mipscore.ramps.survey import SubSlopes
from mipscore.step import step


def flash_train(observation: Observation) -> FlashTrain:
    """The flashes, each as bright in MJy/sr as the flux factor says. The pixels' own share is left to the fit."""
    dce = np.flatnonzero(observation.dces["stim"])
    shape = (len(observation), *observation.shape)
    commanded = observation.dces["stim_level"][dce] / (standard_level(observation) or 1.0)
    signal = np.broadcast_to(np.float32(observation.array.flux_factor), shape)
    return FlashTrain(dce, np.where(commanded > 0, commanded, 1.0), signal)


def as_single_parts(observation: Observation, frames: Frames, wanted: np.ndarray) -> SubSlopes:
    """The frames of the `wanted` DCEs, as if each were a ramp of one part."""
    live = ~observation.dead
    exptime = observation.dces["exptime"]
    sci = np.where(wanted[:, None], frames.sci[:, live], np.nan)[:, None]
    middle = np.broadcast_to((exptime / 2).astype(np.float32)[:, None, None], sci.shape)
    return SubSlopes(sci, frames.err[:, None, live], middle, float(np.median(exptime)))


def mean_latent(decays: Decays, exptime: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the latent's mean over each DCE of `exptime` s, in the unit of the flash."""
    total = np.zeros((len(exptime), *decays.tau.shape[1:]), np.float32)
    for level, tau in zip(decays.level.astype(np.float32), decays.tau.astype(np.float32), strict=True):
        start = np.minimum(decays.elapsed[:, None, None] / tau, 40)
        length = np.minimum(exptime.clip(1e-3)[:, None, None] / tau, 40)
        total += level[decays.flash] * np.exp(-start) * -np.expm1(-length) / length
    return total


@step(LatentSettings, "survey", even_if_off=True)
def survey_bcds(observation: Observation, frames: Frames) -> Survey:
    """Present the frames, (DCE, y, x) in MJy/sr, to the latent fit as it expects ramps."""
    return Survey(
        flash_train(observation), as_single_parts(observation, frames, observation.pending(LatentSettings.key))
    )


@step(LatentSettings, "frames")
def subtract_mean_latents(
    observation: Observation, frames: Frames, latents: Latents, flashes: FlashTrain, settings: LatentSettings
) -> Frames:
    """Subtract from each BCD the mean of the latent over its DCE.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.

    Returns
    -------
    Frames
        In MJy/sr.
    """
    latent = mean_latent(stim_decays(observation, flashes, latents.applied, settings), observation.dces["exptime"])
    return replace(frames, sci=frames.sci - latent * observation.pending(settings.key)[:, None, None])


IN_BCDS = (choose_fit_options, survey_bcds, fit_stim_latents, tune_latents, subtract_mean_latents)
