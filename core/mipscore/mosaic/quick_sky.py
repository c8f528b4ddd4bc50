"""Quick mosaics for the calibration steps that must tell the sky from the detector."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mipscore.calibration.latents.stim_fit import SkyModel
from mipscore.instrument.observation import Observation
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import stray_frames
from mipscore.mosaic.geometry.placement import LazyCells
from mipscore.mosaic.source_mask import SourceMaskSettings, first_mask, pixel_medians
from mipscore.robust import divide, nanmedian
from mipscore.step import step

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


@step(None, "sky_model", uses=("IC",))
def model_sky(observation: Observation, used: np.ndarray, cells: LazyCells) -> SkyModel | None:
    """A sky for the latent fit, so that sky which happens to follow the flashes is not taken for a latent.

    It is None where the frames overlap too little, as at 160 µm.
    """
    if observation.mode in ROLES_BY_MODE:
        return _chopped_sky(observation)
    if observation.mode not in ("scan", "photometry") or not (used & ~stray_frames(observation.pointing)).any():
        return None
    return _mapped_sky(observation, cells())


def _mapped_sky(observation: Observation, cells: Cells) -> SkyModel | None:
    depth = np.bincount(cells.index[cells.used].ravel())
    if np.median(depth[depth > 0]) < LEAST_DEPTH:
        return None
    illumination = observation.calibration.get("IC")

    def sky_seen(signal: np.ndarray, weight: np.ndarray) -> np.ndarray:
        level = pixel_medians(signal, weight, np.arange(len(signal)))
        flat = np.nan_to_num(level if illumination is None else illumination.data[cells.live]).astype(np.float32)
        flat = np.ones_like(flat) if observation.readout == "bcd" else flat
        excess = divide(signal - level, flat, fill=0)
        used = cells.used[:, None]
        sky = cells.map(excess, np.where(used, weight * flat.clip(0) ** 2, 0))[0]
        return np.where(used, cells.read(sky) * flat, 0)

    return sky_seen


def on_sources(observation: Observation, sci: np.ndarray, err: np.ndarray) -> np.ndarray:
    """(DCE, y, x), from frames that are roughly flat. Each AOR has its own sky; one with no blank sky gets no mask."""
    source = np.zeros(sci.shape, bool)
    for aorkey in np.unique(observation.dces["aorkey"]):
        rows = np.flatnonzero((observation.dces["aorkey"] == aorkey) & np.isfinite(sci).any(axis=(1, 2)))
        pointing = observation.pointing.take(rows)
        if len(rows) < 4 or stray_frames(pointing).all():
            continue
        cells = Cells(pointing, ~observation.dead, np.ones(len(rows), bool), fwhm=observation.array.fwhm)
        values, weights = cells.measurements(sci[rows], err[rows], np.isfinite(sci[rows]))
        mask = first_mask(cells, values, weights, SourceMaskSettings(), ())
        if mask.has_blank_sky:
            source[rows] = cells.cube(cells.read(mask.source))
    return source


@step(None, "on_sources_of")
def prepare_source_finder(observation: Observation) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`on_sources` for this observation."""
    return partial(on_sources, observation)
