"""The steps that place the frames on the sky."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mipscore.errors import Unreducible
from mipscore.instrument.findings import POINTING
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.instrument.pointing import Pointing
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid, stray_frames
from mipscore.mosaic.geometry.overlaps import BASE_BUDGET, Overlaps
from mipscore.parallel import Progress
from mipscore.spill import over_frames
from mipscore.step import Notify, step

LazyCells = Callable[[], Cells]
"""Builds the cells on its first call, since many runs never need them."""


def usable_in(frames: Frames) -> np.ndarray:
    """(DCE, y, x): true for the measurements that have a value and are not flagged out of the mosaic."""
    usable = np.empty(frames.sci.shape, bool)
    unwanted = (Flag.LEFT_OUT | Flag.OUTLIER).value

    def work(some: slice) -> None:
        np.logical_and(np.isfinite(frames.sci[some]), frames.mask[some] & unwanted == 0, out=usable[some])

    over_frames(work, frames.sci, frames.mask)
    return usable


@step(None, "used")
def choose_frames(observation: Observation, frames: Frames | None = None) -> np.ndarray:
    """(DCE,): true for the science DCEs that no step has left out."""
    science = ~observation.dces["stim"]
    return science if frames is None else science & (frames.mask[:, 0, 0] & Flag.LEFT_OUT.value == 0)


@step(None, "cells")
def prepare_cells(observation: Observation, used: np.ndarray) -> LazyCells:
    """The coarse map of the `used` DCEs, for the steps that need quick mosaics."""
    return functools.cache(lambda: Cells(observation.pointing, ~observation.dead, used, fwhm=observation.array.fwhm))


@step(GridSettings, "overlaps")
def find_overlaps(
    observation: Observation,
    used: np.ndarray,
    settings: GridSettings,
    note: Notify,
    progress: Progress,
    pointing: Pointing | None = None,
) -> Overlaps:
    """Choose the grid, and find the exact overlap of each detector pixel with each of its pixels.

    Parameters
    ----------
    used
        (DCE,): true for those that go into the mosaic.
    pointing
        In place of the observation's, if a step has corrected it.

    Returns
    -------
    Overlaps
        Areas in mosaic pixels.
    """
    pointing = pointing or observation.pointing
    live = ~observation.dead
    stray = used & stray_frames(pointing)
    if not (used & ~stray).any():
        hint = ""
        if observation.mode == "dark":
            hint = "; `mipsview calibrate dark` makes a DARK file of a dark sequence"
        why = observation.report.sentences("missing", subject=POINTING)
        cause = f"no science DCE of {observation.name} has a usable pointing{f' ({why[0]})' if why else ''}{hint}"
        raise Unreducible(cause, origin=observation.origin)
    grid = plan_grid(pointing, live, used, observation.array.mosaic_pixel, settings, shapes=observation.frame_shapes)
    text = f"{grid.shape[1]} × {grid.shape[0]} pixels of {grid.pixel_size:.3g}″"
    note(text + (f"; {stray.sum()} DCEs with a wild pointing left out" if stray.any() else ""))
    # The matrix gets the memory that the frames, at 10 bytes a pixel, leave over.
    budget = BASE_BUDGET - 10 * len(observation) * live.size
    return Overlaps(pointing, live, used, grid, progress=progress, budget=budget)


@step(None, "before")
def keep_unfiltered(frames: Frames) -> Frames:
    """Keep the frames from before anything is removed from them, to show what was."""
    return frames


@step(None, "frames")
def leave_out_strays(frames: Frames, used: np.ndarray, overlaps: Overlaps) -> Frames:
    """Flag the DCEs whose pointing is missing or wild."""
    stray = used & ~overlaps.used
    if not stray.any():
        return frames
    flags = np.where(stray, np.uint16(Flag.LEFT_OUT), 0)
    return replace(frames, mask=frames.mask | flags[:, None, None])
