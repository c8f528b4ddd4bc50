"""The steps that BCDs go through before the mosaic: all those that need no reads."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.latents.bcds import as_single_parts, flash_train, mean_latent
from mipscore.calibration.latents.model import LatentSettings, tuned
from mipscore.calibration.latents.stim_fit import stim_decays, study_stim_latents
from mipscore.calibration.silicon.flats import Flats
from mipscore.instrument.edits import DROP_ACTIONS, only
from mipscore.instrument.observation import Frames
from mipscore.mosaic.geometry.grid import GridSettings
from mipscore.parallel import Progress
from mipscore.pipeline import silicon
from mipscore.pipeline.latent_sky import sky_model
from mipscore.pipeline.mosaicking import drop_frames_by_hand
from mipscore.pipeline.runner import Run
from mipscore.pipeline.stages import Calibrated, Latents, note_latents, stored_latents
from mipscore.ramps.slopes import JUMP_DTYPE, Slopes


def _stim_latents(run: Run, frames: Frames) -> tuple[Frames, Latents]:
    observation, settings, tunings = run.observation, run.plan[LatentSettings], run.plan.tunings
    flashes, pending = flash_train(observation), observation.pending(LatentSettings.key)

    def study(_: Progress) -> Latents:
        parts, stored = as_single_parts(observation, frames, pending), stored_latents(observation, settings)
        fitted, folded = study_stim_latents(observation, flashes, parts, settings, stored, sky_model(run))
        return Latents(fitted, fitted, folded)

    def subtract(_: Progress) -> tuple[Frames, Latents]:
        latents = replace(studied, applied=tuned(studied.fitted, tunings))
        note_latents(run, latents)
        if not settings.enabled:
            return frames, latents
        latent = mean_latent(stim_decays(observation, flashes, latents.applied, settings), observation.dces["exptime"])
        return replace(frames, sci=frames.sci - latent * pending[:, None, None]), latents

    studied = run.stage("latent study", LatentSettings, (settings.changed(enabled=True),), study)
    return run.stage("latents", LatentSettings, (studied, settings, tunings), subtract)


def calibrate(run: Run, frames: Frames) -> Calibrated:
    observation, latents, drops = run.observation, None, only(run.plan.edits, DROP_ACTIONS)
    if observation.band == 24:
        count = np.zeros(len(observation), int)
        slopes, flats = run.stage(
            "as slopes",
            GridSettings,
            (),
            lambda _: (
                Slopes(frames.sci, frames.err, frames.mask, np.empty(0, JUMP_DTYPE), count),
                Flats(np.ones((1, *observation.shape), np.float32), count),
            ),
        )
        frames, latents = silicon.correct_frames(run, slopes, slopes, flats)
    elif LatentSettings.key in run.plan.steps:
        frames, latents = _stim_latents(run, frames)
    dropped = run.stage(
        "dropped", GridSettings, (frames, drops), lambda _: drop_frames_by_hand(frames, observation, drops)
    )
    return Calibrated(dropped, latents=latents)
