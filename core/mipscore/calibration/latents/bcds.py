"""Stim latents in 70 and 160 µm BCDs, where each DCE is one value and only the time since the flash is known."""

import numpy as np

from mipscore.calibration.germanium.flashes import standard_level
from mipscore.calibration.latents.stim_fit import FlashTrain
from mipscore.instrument.observation import Frames, Observation
from mipscore.ramps.germanium import Decays
from mipscore.ramps.survey import SubSlopes


def flash_train(observation: Observation) -> FlashTrain:
    """The flashes, each as bright in MJy/sr as the flux factor says. The pixels' own share is left to the fit."""
    dce, shape = np.flatnonzero(observation.dces["stim"]), (len(observation), *observation.shape)
    commanded = observation.dces["stim_level"][dce] / (standard_level(observation) or 1.0)
    signal = np.broadcast_to(np.float32(observation.array.flux_factor), shape)
    return FlashTrain(dce, np.where(commanded > 0, commanded, 1.0), signal)


def as_single_parts(observation: Observation, frames: Frames, wanted: np.ndarray) -> SubSlopes:
    """The frames of the `wanted` DCEs, as if each were a ramp of one part."""
    live, exptime = ~observation.dead, observation.dces["exptime"]
    sci = np.where(wanted[:, None], frames.sci[:, live], np.nan)[:, None]
    middle = np.broadcast_to((exptime / 2).astype(np.float32)[:, None, None], sci.shape)
    return SubSlopes(sci, frames.err[:, None, live], middle, float(np.median(exptime)))


def mean_latent(decays: Decays, exptime: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the latent's mean over each DCE of `exptime` s, in the unit of the flash."""
    total = np.zeros((len(exptime), *decays.tau.shape[1:]), np.float32)
    for level, tau in zip(decays.level.astype(np.float32), decays.tau.astype(np.float32), strict=True):
        start, length = (np.minimum(each[:, None, None] / tau, 40) for each in (decays.elapsed, exptime.clip(1e-3)))
        total += level[decays.flash] * np.exp(-start) * -np.expm1(-length) / length
    return total
