"""Use the overlaps to remove what calibration left (Gordon et al. 2005, "Using Redundancy to Improve Calibration")."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.germanium.stims import Stims, without_stim_error
from mipscore.calibration.latents.model import PAPER_VALUES
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.filters import OnSources
from mipscore.mosaic.geometry.cells import Cells, match_scatter
from mipscore.mosaic.geometry.placement import LazyCells, usable_in
from mipscore.mosaic.redundancy.findings import Redundancy
from mipscore.mosaic.redundancy.germanium import fit_germanium
from mipscore.mosaic.redundancy.paper import iterate_on_mosaic
from mipscore.mosaic.redundancy.priors import Options
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.redundancy.signatures import StimLatents
from mipscore.mosaic.regions import SkyRegion, paint
from mipscore.mosaic.source_mask import SourceMask, SourceMaskSettings, make_source_mask
from mipscore.parallel import Progress
from mipscore.spill import new_cube, release
from mipscore.step import Notify, step

_FEWEST_DCES = 4
_CROSSING = np.radians(20)
"""Legs at a smaller angle than this count as parallel."""


def _options(
    cells: Cells,
    settings: RedundancySettings,
    masking: SourceMaskSettings,
    regions: tuple[SkyRegion, ...],
) -> Options:
    drawn = None
    if regions:
        on_blank = paint(np.full(cells.grid.shape, False), cells.grid, regions)
        on_source = paint(np.full(cells.grid.shape, True), cells.grid, regions)
        drawn = np.zeros(cells.grid.shape, np.float32)
        drawn[on_blank] = 1
        drawn[~on_source] = -1
    return Options(
        knot_spacing=settings.timescale / 2,
        anchor=settings.anchor,
        keep_gradient=settings.keep_gradient,
        drift=settings.drift,
        threshold=masking.roughness,
        margin=masking.spread,
        drawn=drawn,
    )


def has_parallel_legs(observation: Observation, cells: Cells) -> bool:
    """Whether this is a scan map in which no legs cross."""
    if observation.mode != "scan":
        return False
    place = np.array(np.divmod(cells.index[cells.used], cells.grid.shape[1])).mean(axis=-1)
    moves = np.diff(place[1] + 1j * place[0])
    aorkeys = observation.dces["aorkey"][cells.used][1:]
    # Squaring a direction makes both ways along a leg alike.
    axes = np.array([np.exp(2j * np.angle(moves[aorkeys == each])).sum() for each in np.unique(aorkeys)])
    return bool(np.abs(np.angle(axes[:, None] * axes.conj())).max() < 2 * _CROSSING)


def _subtracted(frames: Frames, cells: Cells, found: Redundancy) -> Frames:
    if not found.signatures:
        return frames
    removed = sum(found.signatures.values(), np.zeros((1, 1), np.float32))
    sci = new_cube(frames.sci.shape, np.float32)
    np.subtract(frames.sci, cells.cube(removed), out=sci)
    release(frames.sci, sci)
    if not (found.unsteady > 1).any():
        return replace(frames, sci=sci)
    factor = np.ones(found.live.shape, np.float32)
    factor[found.live] = found.unsteady
    return Frames(sci, frames.err * factor, frames.mask)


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
    latents_fitted: bool = False,
    stims: Stims | None = None,
) -> tuple[Frames, Redundancy | None, SourceMask | None, OnSources]:
    """Fit the sky and the detector's signatures together, and subtract the signatures.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.
    latent_time
        The time constant of the stim latents, in s. The afterglow shares it.
    latents_fitted
        Whether what is left of the mean latent may be removed too.

    Returns
    -------
    frames : Frames
        In MJy/sr.
    redundancy : Redundancy or None
        None if there are too few DCEs.
    mask : SourceMask or None
        Where the sky was free to be rougher than usual.
    on_sources : callable
        Tells the median filters which measurements fall on sources.
    """

    def on_sources() -> np.ndarray | None:
        measured = cells().measurements(frames.sci, frames.err, usable)
        return make_source_mask(cells(), *measured, masking, regions).in_frames(cells())

    usable = usable_in(frames)
    sky = cells()
    values, weights = sky.measurements(frames.sci, frames.err, usable)
    if np.count_nonzero(weights.any(axis=1)) < _FEWEST_DCES:
        note("needs a map or a dither of four DCEs or more", "skipped")
        note("", about=SourceMaskSettings)
        return frames, None, None, on_sources
    if observation.readout == "bcd":  # their stated uncertainties may be off by a factor
        weights = match_scatter(values, weights)
    latents = StimLatents(latent_time or PAPER_VALUES.get(observation.band, PAPER_VALUES[70])[1], latents_fitted)
    options = _options(sky, settings, masking, regions)
    if settings.method == "paper":
        found = iterate_on_mosaic(
            observation, sky, values, weights, latents=latents, settings=settings, progress=progress
        )
    else:
        found = fit_germanium(
            observation, sky, values, weights, latents=latents, settings=settings, options=options, progress=progress
        )
    anchored = settings.anchor != "never" and settings.method == "joint"
    found = replace(found, parallel_legs=has_parallel_legs(observation, sky), anchored=anchored)
    note("; ".join(found.findings()))
    note(
        f"{1 - found.mask.blank_fraction:.0%} of the sky has sources" if anchored else "not used",
        about=SourceMaskSettings,
    )
    if stims and found.has_drift:
        blank = sky.cube(~sky.read(found.mask.source))
        frames = replace(
            frames, err=without_stim_error(observation, frames, stims, blank=blank, timescale=settings.timescale)
        )
    frames = _subtracted(frames, sky, found)
    return frames, found, found.mask, on_sources
