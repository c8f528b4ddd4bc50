"""A quick mosaic for the latent fit, so that sky which happens to follow the flashes is not taken for a latent."""

import numpy as np

from mipscore.calibration.latents.stim_fit import SkyModel
from mipscore.instrument.observation import Observation
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.mosaic.geometry.grid import stray_frames
from mipscore.mosaic.source_mask import pixel_medians
from mipscore.pipeline.mosaicking import cells_stage
from mipscore.pipeline.runner import Run
from mipscore.robust import divide, nanmedian

LEAST_DEPTH = 5
"""Measurements per cell. A shallower mosaic holds too much of the latent itself."""


def _chopped_sky(observation: Observation) -> SkyModel:
    """In each exposure the mirror moves between two scenes, which would otherwise count as noise."""
    keys = np.column_stack([observation.dces["aorkey"], observation.dces["expid"], frame_roles(observation) == "on"])
    scene = np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def sky_seen(signal: np.ndarray, weight: np.ndarray) -> np.ndarray:
        seen = np.where(weight > 0, signal, np.nan)
        return np.nan_to_num([nanmedian(seen[scene == each], axis=0) for each in range(scene.max() + 1)])[scene]

    return sky_seen


def sky_model(run: Run) -> SkyModel | None:
    """None where the frames overlap too little, as at 160 µm."""
    observation, science = run.observation, ~run.observation.dces["stim"]
    if observation.mode in ROLES_BY_MODE:
        return _chopped_sky(observation)
    if observation.mode not in ("scan", "photometry") or not (science & ~stray_frames(observation.pointing)).any():
        return None
    cells = cells_stage(run, science)
    depth = np.bincount(cells.index[cells.used].ravel())
    if np.median(depth[depth > 0]) < LEAST_DEPTH:
        return None
    illumination = observation.calibration.get("IC")

    def sky_seen(signal: np.ndarray, weight: np.ndarray) -> np.ndarray:
        level = pixel_medians(signal, weight, np.arange(len(signal)))
        flat = np.nan_to_num(level if illumination is None else illumination.data[cells.live]).astype(np.float32)
        flat = np.ones_like(flat) if observation.readout == "bcd" else flat
        excess = divide(signal - level, flat, fill=0)
        return (
            cells.read(cells.map(excess, weight * flat.clip(0) ** 2 * cells.used[:, None])[0])
            * flat
            * cells.used[:, None]
        )

    return sky_seen
