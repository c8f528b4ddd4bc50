"""Calibrated frames to the mosaic."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mipscore.calibration.flux import without_stim_error
from mipscore.calibration.latents.model import PAPER_VALUES
from mipscore.errors import Unreducible
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.aor_levels import AorLevelSettings, find_aor_offsets
from mipscore.mosaic.coadd import CoaddSettings, Mosaic, coadd
from mipscore.mosaic.filters import BackgroundMatchSettings, MedianFilterSettings, match_backgrounds, median_filter
from mipscore.mosaic.geometry.cells import Cells, match_scatter
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid, stray_frames
from mipscore.mosaic.geometry.overlaps import BASE_BUDGET, Overlaps
from mipscore.mosaic.outliers import OutlierSettings, find_outliers
from mipscore.mosaic.redundancy.step import Redundancy, RedundancySettings, remove_signatures
from mipscore.mosaic.source_mask import SourceMask, SourceMaskSettings, first_mask
from mipscore.parallel import Progress
from mipscore.pipeline.runner import Run
from mipscore.pipeline.stages import Calibrated
from mipscore.ramps.slopes import flag_drops
from mipscore.spill import new_cube, release

_DONE = "these frames have been through it already"
_USUAL_SCALE = 5.0
_USUAL_OUTLIERS = 0.02
"""Cosmic rays account for a few tenths of a percent."""


@dataclass(frozen=True, eq=False)
class _Cleaned:
    """The frames with something taken out of them."""

    sci: np.ndarray
    redundancy: Redundancy | None = None
    mask: SourceMask | None = None
    err: np.ndarray | None = None
    """If it has changed."""


@dataclass(frozen=True, eq=False)
class MosaicProducts:
    """The output of the mosaic stage."""

    mosaic: Mosaic
    frames: Frames
    """As they went into the mosaic, with outliers flagged."""
    before: Frames
    """As calibrated, before anything was removed."""
    overlaps: Overlaps
    coadding: CoaddSettings
    redundancy: Redundancy | None
    mask: SourceMask | None
    """None if no step needed one."""
    aor_offsets: dict[int, float]
    """By AORKEY, the MJy/sr that levelling subtracted."""

    @property
    def usable(self) -> np.ndarray:
        """(DCE, y, x): true for the measurements in the mosaic."""
        return _usable(self.frames)

    @cached_property
    def removed_image(self) -> np.ndarray:
        """The mosaic of all that redundancy, the filters and background matching took out."""
        before = coadd(self.overlaps, self.before.sci, self.frames.err, self.usable, self.coadding)
        return before.sci - self.mosaic.sci

    @cached_property
    def differences(self) -> np.ndarray:
        """(DCE, y, x): each calibrated measurement, before anything was removed, minus the mosaic."""
        return self.before.sci - self.overlaps.model(self.mosaic.sci)


def _usable(frames: Frames) -> np.ndarray:
    usable, unwanted = np.isfinite(frames.sci), (Flag.LEFT_OUT | Flag.OUTLIER).value
    for start in range(0, len(usable), 64):
        usable[start : start + 64] &= frames.mask[start : start + 64] & unwanted == 0
    release(frames.sci, frames.mask)
    return usable


def drop_frames_by_hand(frames: Frames, observation: Observation, drops: Iterable[Edit]) -> Frames:
    mask = flag_drops(frames.mask, observation, drops)
    if mask is frames.mask:
        return frames
    sci, err = (np.where(mask & Flag.HAND_DROPPED.value, np.nan, cube) for cube in (frames.sci, frames.err))
    return Frames(sci, err, mask)


def _geometry(run: Run, used: np.ndarray) -> Overlaps:
    observation, settings = run.observation, run.plan[GridSettings]

    def compute(progress: Progress) -> Overlaps:
        live, stray = ~observation.dead, used & stray_frames(observation.pointing)
        if not (used & ~stray).any():
            hint = "; `mipsview calibrate dark` makes a DARK file of a dark sequence" * (observation.mode == "dark")
            cause = f"no science DCE of {observation.name} has a usable pointing (RA---TAN, J2000){hint}"
            raise Unreducible(f"{observation.origin}: {cause}")
        grid = plan_grid(observation.pointing, live, used, observation.array.mosaic_pixel, settings)
        text = f"{grid.shape[1]} × {grid.shape[0]} pixels of {grid.pixel_size:.3g}″"
        run.note(GridSettings, text + (f"; {stray.sum()} DCEs with a wild pointing left out" if stray.any() else ""))
        # The matrix gets the memory that the frames, at 10 bytes a pixel, leave over.
        budget = BASE_BUDGET + observation.reads.nbytes // 2 - 10 * len(observation) * live.size
        return Overlaps(observation.pointing, live, used, grid, progress, budget)

    return run.stage("overlaps", GridSettings, (settings, used.tobytes()), compute)


def cells_stage(run: Run, used: np.ndarray) -> Cells:
    observation = run.observation
    arguments = observation.pointing, ~observation.dead, used, observation.array.fwhm
    return run.stage("cells", SourceMaskSettings, (used.tobytes(),), lambda _: Cells(*arguments))


def _level_stage(run: Run, frames: Frames) -> tuple[Frames, dict[int, float]]:
    observation, settings = run.observation, run.plan[AorLevelSettings]

    def compute(_: Progress) -> tuple[Frames, dict[int, float]]:
        aorkeys = observation.dces["aorkey"]
        if not settings.enabled or (aorkeys == aorkeys[0]).all():
            run.note(AorLevelSettings, "there is one AOR")
            return frames, {}
        offsets = find_aor_offsets(observation, frames, _usable(frames))
        texts = [
            f"{key}: {offsets[key]:+.3g} MJy/sr" if key in offsets else f"{key}: no overlap"
            for key in np.unique(aorkeys)
        ]
        run.note(AorLevelSettings, ", ".join(texts))
        by_dce = np.array([offsets.get(key, 0) for key in aorkeys], np.float32)[:, None, None]
        sci = np.subtract(frames.sci, by_dce, out=new_cube(frames.sci.shape, np.float32))
        release(frames.sci, sci)
        return replace(frames, sci=sci), offsets

    return run.stage("levelled", AorLevelSettings, (frames, settings), compute)


def _outlier_warning(aorkeys: np.ndarray, outliers: np.ndarray, usable: np.ndarray, scale: float) -> str:
    keys, which = np.unique(aorkeys, return_inverse=True)
    shares = np.bincount(which, outliers.sum(axis=(1, 2))) / np.bincount(which, usable.sum(axis=(1, 2))).clip(1)
    causes = "The frames may differ in background, calibration or pointing, and fluxes may then be biased"
    if shares.max() > _USUAL_OUTLIERS:
        share = f"{shares.max():.1%} of the measurements" + f" of AOR {keys[shares.argmax()]}" * (len(keys) > 1)
        return f"{share} were rejected as outliers, far more than cosmic rays explain. {causes}"
    if scale > _USUAL_SCALE:
        return f"Frames on the same sky differ by {scale:.0f} times their uncertainty, so cosmic rays escape. {causes}"
    return ""


def _note_redundancy(run: Run, found: Redundancy) -> None:
    removed = "removed " + ", ".join(found.signatures) if found.signatures else "nothing significant to remove"
    count = f"{len(found.changes)} iteration{'s' * (len(found.changes) > 1)}"
    text = f"{removed}; {'converged in' if found.converged else 'still changing after'} {count}"
    if found.anchored:
        run.note(SourceMaskSettings, f"{found.mask.blank_fraction:.0%} blank sky, at {found.background:.2f} MJy/sr")
    else:
        reason = "not anchored" if run.plan[RedundancySettings].anchor == "never" else "no blank sky"
        run.note(SourceMaskSettings, reason)
        text = f"{reason}, so only what the overlaps constrain: {text}"
    run.note(RedundancySettings, text)


def _redundancy_stage(run: Run, calibrated: Calibrated, used: np.ndarray) -> _Cleaned:
    observation, plan, frames = run.observation, run.plan, calibrated.frames
    settings, masking = plan[RedundancySettings], (plan[SourceMaskSettings], plan.regions)
    if is_done := not observation.pending(settings.key).any():
        settings = settings.changed(enabled=False)
        run.note(RedundancySettings, _DONE, "skipped")
    wants_mask = plan[MedianFilterSettings].enabled and plan[MedianFilterSettings].mask_sources
    if not (settings.enabled or wants_mask):
        run.note(SourceMaskSettings, "no step needs it", "skipped")
        return run.stage("redundancy", RedundancySettings, (frames,), lambda _: _Cleaned(frames.sci))
    cells, tau = cells_stage(run, used), PAPER_VALUES.get(observation.band, PAPER_VALUES[70])[1]
    if calibrated.latents:
        tau = float(np.median(calibrated.latents.applied.tau1[cells.live]))

    def compute(progress: Progress) -> _Cleaned:
        values, weights = cells.measurements(frames.sci, frames.err, _usable(frames))
        if (
            not settings.enabled
            or observation.mode in ("sed", "total_power")
            or cells.used.sum() < 4
            or not weights.any()
        ):
            run.note(
                RedundancySettings, _DONE if is_done else "needs a map or a dither of four DCEs or more", "skipped"
            )
            return _Cleaned(frames.sci, mask=first_mask(cells, values, weights, *masking))
        if observation.readout == "bcd":  # their stated uncertainties may be off by a factor
            weights = match_scatter(values, weights)
        found = remove_signatures(observation, cells, values, weights, tau, settings, *masking, progress)
        _note_redundancy(run, found)
        err = None
        if calibrated.stims and found.anchored and "slow drift" in found.signatures:
            blank = cells.cube(~cells.read(found.mask.source))
            err = without_stim_error(observation, frames, calibrated.stims, blank, settings.timescale)
        return _Cleaned(frames.sci - found.removed, found, found.mask, err)

    return run.stage("redundancy", RedundancySettings, (frames, cells, tau, settings, masking), compute)


def _filter_stages(run: Run, frames: Frames, cleaned: _Cleaned, overlaps: Overlaps, used: np.ndarray) -> _Cleaned:
    filtering, matching = run.plan[MedianFilterSettings], run.plan[BackgroundMatchSettings]

    def filtered(progress: Progress) -> _Cleaned:
        source = None
        if cells is not None and cleaned.mask is not None and cleaned.mask.blank_fraction > 0:
            source = cells.cube(cells.read(cleaned.mask.source))
        run.note(MedianFilterSettings, "the background and unmasked extended emission are gone")
        offsets = median_filter(cleaned.sci, _usable(frames), source, run.observation.dces, filtering, progress)
        return _Cleaned(cleaned.sci - offsets)

    def matched(progress: Progress) -> _Cleaned:
        offsets = match_backgrounds(overlaps, latest.sci, frames.err, _usable(frames), matching, progress)
        run.note(BackgroundMatchSettings, f"offsets of {offsets[used].std():.3g} MJy/sr rms")
        return _Cleaned(latest.sci - offsets.astype(np.float32)[:, None, None])

    latest = cleaned
    if not run.observation.pending(filtering.key).any():
        run.note(MedianFilterSettings, _DONE, "skipped")
    elif filtering.enabled:
        cells = cells_stage(run, used) if filtering.mask_sources else None
        latest = run.stage("filtered", MedianFilterSettings, (cleaned, filtering), filtered)
    if matching.enabled:
        return run.stage("matched", BackgroundMatchSettings, (latest, overlaps, matching), matched)
    return latest


def frames_on_sky(observation: Observation, frames: Frames) -> np.ndarray:
    """(DCE,): those that can go into a mosaic."""
    return ~observation.dces["stim"] & (frames.mask[:, 0, 0] & Flag.LEFT_OUT.value == 0)


def make_mosaic(run: Run, calibrated: Calibrated) -> MosaicProducts:
    frames, rejecting, coadding = calibrated.frames, run.plan[OutlierSettings], run.plan[CoaddSettings]
    used = frames_on_sky(run.observation, frames)
    overlaps = _geometry(run, used)
    levelled, offsets = _level_stage(run, frames)
    cleaned = _redundancy_stage(run, replace(calibrated, frames=levelled), used)
    err = frames.err if cleaned.err is None else cleaned.err
    latest = _filter_stages(run, replace(frames, err=err), cleaned, overlaps, used)

    def reject(progress: Progress) -> Frames:
        usable = _usable(frames)
        outliers, scale = find_outliers(overlaps, latest.sci, err, usable, rejecting, progress)
        count = np.count_nonzero(outliers)
        warning = _outlier_warning(run.observation.dces["aorkey"], outliers, usable, scale)
        run.note(OutlierSettings, f"{count:,} flagged, {count / max(int(usable.sum()), 1):.2%}", warning=warning)
        release(latest.sci, err)
        mask = new_cube(frames.mask.shape, frames.mask.dtype)
        mask[:] = frames.mask
        release(frames.mask)
        mask[outliers] |= Flag.OUTLIER.value
        mask[used & ~overlaps.used] |= Flag.LEFT_OUT.value
        return Frames(latest.sci, err, mask)

    def combine(progress: Progress) -> MosaicProducts:
        mosaic = coadd(overlaps, final.sci, final.err, _usable(final), coadding, progress)
        release(final.sci, final.err)
        covered = mosaic.cov[mosaic.cov > 0]
        if not len(covered):
            run.note(CoaddSettings, "no measurement falls on the grid", "skipped")
        else:
            run.note(CoaddSettings, f"median coverage {np.median(covered[:: len(covered) // 100000 + 1]):.1f}")
        return MosaicProducts(mosaic, final, frames, overlaps, coadding, cleaned.redundancy, cleaned.mask, offsets)

    final = run.stage("outliers", OutlierSettings, (latest, overlaps, rejecting), reject)
    return run.stage("coadd", CoaddSettings, (final, coadding), combine)
