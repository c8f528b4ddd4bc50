"""Use the overlaps to remove what calibration left (Gordon et al. 2005, "Using Redundancy to Improve Calibration")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from mipscore.calibration.germanium.stims import Stims, without_stim_error
from mipscore.calibration.latents.model import PAPER_VALUES
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.filters import OnSources
from mipscore.mosaic.geometry.cells import Cells, match_scatter
from mipscore.mosaic.geometry.placement import LazyCells, usable_in
from mipscore.mosaic.redundancy.comparison import Comparison, compare
from mipscore.mosaic.redundancy.drift import Levels, solve_drift
from mipscore.mosaic.redundancy.drift_sizes import DriftSizes, measure_drift, sky_has_structure
from mipscore.mosaic.redundancy.knots import Knots
from mipscore.mosaic.redundancy.signatures import LatentClock, fit_latent_residuals, fit_point_response
from mipscore.mosaic.regions import SkyRegion
from mipscore.mosaic.source_mask import SourceMask, SourceMaskSettings, blank_level, find_sources, first_mask
from mipscore.parallel import Progress, no_progress
from mipscore.robust import divide
from mipscore.settings import Switchable, setting, switch
from mipscore.step import Notify, step

_CONVERGED = 0.03
"""Of the noise of one measurement."""
_MASK_UPDATES = 4
"""The mask then stands, or marginal sources would come and go for ever."""


class RedundancySettings(Switchable):
    """Fit drifts and other known signatures to each pixel's differences from the mosaic, and remove them."""

    key = "redundancy"
    title = "Redundancy"

    enabled: bool = switch(True, by_band={0: False, 24: False})
    anchor: Literal["auto", "always", "never"] = setting(
        "auto",
        "Anchor on blank sky",
        "Take the sky outside the source mask to be flat. Auto does so unless that sky shows structure, such as "
        "cirrus. Without the anchor, only what the overlaps constrain is removed.",
    )
    keep_gradient: bool = setting(
        False, "Keep a gradient", "Let the blank sky be a tilted plane. A drift across the field is then kept too."
    )
    drift: bool = setting(True, "Slow drift", "Of each pixel, each 70 µm column, and the whole array.")
    timescale: float = setting(
        60.0, "Drift timescale", "The fastest change that counts as drift.", unit="s", low=10.0, high=3600.0
    )
    latents: bool = setting(
        True, "Latent residuals", "Stim latents that grow with time or vary from flash to flash.", bands=(70, 160)
    )
    point_response: bool = setting(True, "Point response", "Pixels that answer differently to point sources.")
    significance: float = setting(
        3.0, "Significance", "A signature is removed only if it is this significant.", unit="σ", low=0.0, high=10.0
    )
    iterations: int = setting(8, "Most iterations", "It stops earlier once nothing new is found.", low=1, high=30)


@dataclass(frozen=True, eq=False)
class Redundancy:
    """What was removed, in MJy/sr."""

    removed: np.ndarray
    """(frame, y, x): the sum of the signatures."""
    mask: SourceMask
    anchored: bool
    background: float
    changes: tuple[float, ...]
    """The rms of what each iteration added to `removed`."""
    converged: bool
    signatures: dict[str, np.ndarray]
    """By name, (frame, live pixel): those that were significant."""
    live: np.ndarray
    has_drift: bool

    def history(self, y: int, x: int) -> dict[str, np.ndarray]:
        """Each signature of one pixel, by frame."""
        pixel = np.count_nonzero(self.live.ravel()[: y * self.live.shape[1] + x])
        return {name: values[:, pixel] for name, values in self.signatures.items() if self.live[y, x]}


@dataclass(frozen=True, eq=False)
class _Problem:
    observation: Observation
    cells: Cells
    values: np.ndarray
    weights: np.ndarray
    knots: Knots
    levels: Levels
    clock: LatentClock | None
    settings: RedundancySettings
    mask_settings: SourceMaskSettings
    regions: Sequence[SkyRegion]


def _plane(cells: Cells, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The tilt of the blank sky at each cell, with a mean of zero."""
    image, weight = cells.map(values - divide((values * weights).sum(axis=0), weights.sum(axis=0), fill=0), weights)
    where = np.indices(image.shape) - np.average(np.indices(image.shape), axis=(1, 2), weights=weight)[:, None, None]
    design = (where * np.sqrt(weight)).reshape(2, -1)
    return np.tensordot(np.linalg.lstsq(design.T, (image * np.sqrt(weight)).ravel(), rcond=None)[0], where, 1)


def _fit_drift(
    problem: _Problem, excess: np.ndarray, compared: Comparison, quiet: np.ndarray, anchored: bool, start: np.ndarray
) -> np.ndarray:
    """(knot, pixel), from the measurements' `excess` over the blank sky; `quiet` marks those away from sources."""
    cells, knots, columns = problem.cells, problem.knots, problem.observation.band == 70
    sizes = measure_drift(knots, cells.live, columns, excess, compared.weights * quiet, problem.settings.significance)
    if not anchored:
        sizes = DriftSizes(sizes.offset, (*sizes.walk[:2], 0.0))
    measured = excess - compared.within, compared.weights, cells.index, cells.read(compared.source)
    return solve_drift(knots, problem.levels, sizes, *measured, compared.stiffness.ravel(), start)


def _iterate(problem: _Problem, mask: SourceMask, anchored: bool, progress: Progress) -> Redundancy:
    cells, settings, values, weights = problem.cells, problem.settings, problem.values, problem.weights
    noise = float(np.sqrt(np.count_nonzero(weights) / weights.sum(dtype=float)))
    drift = np.zeros((problem.knots.count, values.shape[1]))
    slow, latent, point, removed = (np.zeros(values.shape, np.float32) for _ in range(4))
    changes: list[float] = []
    while len(changes) < settings.iterations and not (len(changes) > 1 and changes[-1] < _CONVERGED * noise):
        progress(1 - 0.7 ** len(changes))
        cleaned = values - removed
        if anchored and 0 < len(changes) <= _MASK_UPDATES:
            mask = find_sources(cells, cleaned, weights, problem.mask_settings, problem.regions)
        quiet = ~cells.read(mask.source) & (weights > 0)
        quiet = quiet if quiet.any() else weights > 0
        background = blank_level(cleaned, weights * quiet)
        blank_sky: np.ndarray = np.float32(background) + np.zeros(1, np.float32)
        if anchored and settings.keep_gradient:
            blank_sky = blank_sky + cells.read(_plane(cells, values, weights * quiet))
        compared = compare(cells, cleaned - blank_sky, weights, mask.source | (not anchored))
        if settings.drift:
            drift = _fit_drift(problem, values - blank_sky - latent - point, compared, quiet, anchored, drift)
            # A level that all measurements share is the sky's.
            drift -= blank_level(problem.knots.at_frames(drift), weights)
            slow = problem.knots.at_frames(drift)
        left, telling = compared.differences(cells, values - slow - latent - point - blank_sky)
        if problem.clock is not None:
            left += latent
            latent = problem.clock.at_frames(fit_latent_residuals(problem.clock, left, telling, settings.significance))
            left -= latent
        if settings.point_response:
            gains = fit_point_response(
                compared.compact, left + point, telling, problem.levels.column, settings.significance
            )
            point = compared.compact * gains
        before, removed = removed, slow + latent + point
        changes.append(float(np.sqrt((weights * (removed - before) ** 2).sum(dtype=float) / weights.sum(dtype=float))))
    named = {"slow drift": slow, "latent residual": latent, "point response": point}
    found = {name: each for name, each in named.items() if np.abs(each).max() > 1e-2 * noise}
    converged = changes[-1] < _CONVERGED * noise
    return Redundancy(
        cells.cube(removed),
        mask,
        anchored,
        background,
        tuple(changes),
        converged,
        found,
        cells.live,
        any(each is slow for each in found.values()),
    )


def remove_signatures(
    observation: Observation,
    cells: Cells,
    values: np.ndarray,
    weights: np.ndarray,
    latent_tau: float,
    settings: RedundancySettings,
    mask_settings: SourceMaskSettings,
    regions: Sequence[SkyRegion] = (),
    progress: Progress = no_progress,
) -> Redundancy:
    """Iterate mosaic, differences and fits on `Cells.measurements` until nothing new is found."""
    dces = observation.dces
    clock = LatentClock.of(dces, latent_tau) if settings.latents and dces["stim"].any() else None
    layout = Knots(dces, settings.timescale), Levels(cells.live)
    problem = _Problem(observation, cells, values, weights, *layout, clock, settings, mask_settings, regions)
    mask = first_mask(cells, values, weights, mask_settings, regions)
    if settings.anchor != "never" and mask.blank_fraction > 0:
        found = _iterate(problem, mask, True, progress)
        blank = weights * ~cells.read(found.mask.source)
        if dces["stim"].any():
            # A latent that was set wrongly has a gradient across the array, as cirrus does.
            blank *= LatentClock.of(dces, latent_tau).left[:, None] < 0.2
        structured = sky_has_structure(dces, cells.live, values, blank, cells.beam)
        if settings.anchor == "always" or (found.mask.has_blank_sky and not structured):
            return found
    found = _iterate(problem, mask, False, progress)
    return replace(found, mask=replace(mask, source=np.ones_like(mask.source)))


def _note_redundancy(found: Redundancy, settings: RedundancySettings, note: Notify) -> None:
    removed = "removed " + ", ".join(found.signatures) if found.signatures else "nothing significant to remove"
    count = f"{len(found.changes)} iteration{'s' * (len(found.changes) > 1)}"
    text = f"{removed}; {'converged in' if found.converged else 'still changing after'} {count}"
    if found.anchored:
        note(f"{found.mask.blank_fraction:.0%} blank sky, at {found.background:.2f} MJy/sr", about=SourceMaskSettings)
    else:
        reason = "not anchored" if settings.anchor == "never" else "no blank sky"
        note(reason, about=SourceMaskSettings)
        text = f"{reason}, so only what the overlaps constrain: {text}"
    note(text)


@step(RedundancySettings, "frames", "redundancy", "mask", "on_sources")
def remove_detector_signatures(
    observation: Observation,
    frames: Frames,
    cells: LazyCells,
    settings: RedundancySettings,
    masking: SourceMaskSettings,
    regions: tuple[SkyRegion, ...],
    note: Notify,
    progress: Progress,
    latent_time: float | None = None,
    stims: Stims | None = None,
) -> tuple[Frames, Redundancy | None, SourceMask, OnSources]:
    """Fit the detector's signatures to the differences from the mosaic, and subtract them."""
    sky = cells()
    values, weights = sky.measurements(frames.sci, frames.err, usable_in(frames))
    if sky.used.sum() < 4 or not weights.any():
        note("needs a map or a dither of four DCEs or more", "skipped")
        note("", about=SourceMaskSettings)
        mask = first_mask(sky, values, weights, masking, regions)
        return frames, None, mask, partial(mask.in_frames, sky)
    if observation.readout == "bcd":  # their stated uncertainties may be off by a factor
        weights = match_scatter(values, weights)
    tau = latent_time or PAPER_VALUES.get(observation.band, PAPER_VALUES[70])[1]
    found = remove_signatures(observation, sky, values, weights, tau, settings, masking, regions, progress)
    _note_redundancy(found, settings, note)
    err = frames.err
    if stims and found.anchored and found.has_drift:
        err = without_stim_error(observation, frames, stims, sky.cube(~sky.read(found.mask.source)), settings.timescale)
    return Frames(frames.sci - found.removed, err, frames.mask), found, found.mask, partial(found.mask.in_frames, sky)
