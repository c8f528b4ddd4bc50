"""Reject measurements that disagree with the others on the same sky (Gordon et al. 2005, "Mosaicking Details").

An outlier is kept where the sky is steep, as judged by the local contrast. The contrast is the brightest level
under the measurement that a second frame confirms, minus the faintest sky within about one detector pixel.

At 24 µm, a pixel is also an outlier if it is sharper than the optics allow. It must exceed what its 24 neighbours
in the frame imply by the quadrature sum of `threshold` σ and `spikes` (10%) of the contrast within three pixels. It
is kept if over a tenth of the frames have a spike there. Pixels within two of an edge or of a bad pixel are not
tested.

When mosaic pixels are larger than the detector's, outliers are sought on a grid of the detector's scale.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid
from mipscore.mosaic.geometry.overlap_kernels import flat
from mipscore.mosaic.geometry.overlaps import Overlaps, Tile
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.mosaic.outlier_kernels import (
    PAIR_COVERAGE,
    VOTE_COVERAGE,
    find_spikes,
    judge_stacks,
    screen_pixels,
    surroundings,
)
from mipscore.mosaic.weights import Weights, weigh
from mipscore.parallel import Progress, map_chunks, no_progress, part_of
from mipscore.robust import MAD_TO_SIGMA, nanmedian
from mipscore.settings import Switchable, setting
from mipscore.spill import new_cube, over_frames, release
from mipscore.step import Notify, step

_USUAL_SCALE = 5.0
_USUAL_OUTLIERS = 0.02
"""Cosmic rays account for a few tenths of a percent."""
MAX_PASSES = 4
SCALE_TILES = 6
"""Tiles on which the stated uncertainties are checked."""
SCALE_STACKS = 2000
"""Stacks that are checked in each of those tiles."""
NEARBY = 1.2
"""Detector pixels around a measurement within which the sky's own contrast can excuse it."""
_RECURRING = 0.1
"""A spike that recurs on the same sky in more than this fraction of the frames is part of the sky."""
_compared: WeakKeyDictionary[Overlaps, np.ndarray] = WeakKeyDictionary()
"""The samples that `error_scale` compares. They depend on the geometry alone, so a rerun need not find them again."""


class OutlierSettings(Switchable):
    """Leave out measurements that disagree with the other frames on the same sky, such as cosmic rays."""

    key: ClassVar[str] = "outliers"
    title: ClassVar[str] = "Reject outliers"

    method: Literal["protected", "paper"] = setting(
        "protected",
        "Method",
        "Paper: take the uncertainties as stated, count mosaic pixels for the majority, and neither protect sources "
        "nor judge two frames.",
    )
    threshold: float = setting(
        4.0,
        "Threshold",
        "Distance from a stack's median at which a measurement is deviant, in units of its uncertainty or of the "
        "stack's scatter, whichever is larger.",
        unit="σ",
        low=2.0,
        high=30.0,
    )
    majority: float = setting(
        0.5,
        "Majority",
        "Flag a detector pixel that is deviant over more than this part of its area.",
        low=0.05,
        high=0.95,
    )
    protection: float = setting(
        2.0,
        "Source protection",
        "Keep a measurement that departs from the sky by less than this many times the sky's own contrast around it. "
        "Lower values clip the cores of stars; undersampled images need 2.",
        low=0.0,
        high=10.0,
        zero_means="none",
        by_band={24: 1.5, 70: 1.5, 160: 1.5},
    )
    spikes: float = setting(
        0.0,
        "Spikes on sources",
        "Also reject a pixel that exceeds what its neighbours in the frame imply by this much of the local contrast. "
        "This finds hits on stars, but only where the beam is over two pixels wide, as at 24 µm.",
        unit="%",
        low=0.0,
        high=100.0,
        zero_means="off",
        by_band={24: 10.0},
    )
    judge_pairs: bool = setting(
        True,
        "Judge two frames",
        "Where only two frames overlap, reject the one further from the background if it is also a spike in its frame.",
    )
    repeat_above: float = setting(
        1.0, "Repeat above", "Look again whenever a pass flags this much of the data.", unit="%", low=0.01, high=100.0
    )


class Outliers(NamedTuple):
    flagged: np.ndarray
    """(frame, y, x): true at the outliers."""
    error_scale: float
    """See `error_scale`."""


def find_outliers(
    overlaps: Overlaps,
    sci: np.ndarray,
    err: np.ndarray,
    usable: np.ndarray,
    settings: OutlierSettings,
    *,
    progress: Progress = no_progress,
) -> Outliers:
    """The outliers among the `usable` measurements."""
    overlaps.check(sci, err, usable)
    outliers = np.zeros(sci.shape, bool)
    if not settings.enabled or not overlaps.tile_count:
        return Outliers(outliers, 1.0)
    overlaps = _resolving(overlaps)
    remaining = usable & overlaps.live
    remaining[~overlaps.used] = False
    enough = settings.repeat_above / 100 * np.count_nonzero(remaining)
    weights = weigh(sci, err, remaining, equal=True)
    scale = 1.0 if settings.method == "paper" else error_scale(overlaps, weights)
    for done in range(MAX_PASSES):
        # Each pass takes three quarters of what is left of the bar, since it is most likely the last.
        watch = part_of(progress, 1 - 0.25**done, 0.75 * 0.25**done)
        found, coverage = _one_pass(overlaps, weights, scale=scale, settings=settings, progress=watch)
        outliers.flat[found] = True
        if len(found) < max(enough, 1):
            break
        remaining.flat[found] = False
        weights = weigh(sci, err, remaining, equal=True)
    if settings.spikes and settings.method != "paper":

        def search(some: slice) -> np.ndarray:
            cubes = flat(sci[some]), flat(err[some]), flat(remaining[some], np.bool_)
            limits = settings.threshold * scale, settings.spikes / 100
            return (
                find_spikes(*(each.reshape(-1, *sci.shape[1:]) for each in cubes), *limits) + some.start * sci[0].size
            )

        spikes = np.concatenate(over_frames(search, sci, err))
        outliers.flat[_not_of_the_sky(overlaps, spikes[~outliers.flat[spikes]], coverage, settings)] = True
    progress(1.0)
    return Outliers(outliers, scale)


def _resolving(overlaps: Overlaps) -> Overlaps:
    """Overlaps on a grid as fine as the detector. On a coarser one, a star is an outlier in its own mosaic pixel."""
    if overlaps.grid.pixel_size <= 1.1 * overlaps.detector_pixel:
        return overlaps
    frames = overlaps.pointing, overlaps.live, overlaps.used
    return Overlaps(*frames, plan_grid(*frames, overlaps.detector_pixel, GridSettings()), budget=0)


def error_scale(overlaps: Overlaps, weights: Weights) -> float:
    """The factor, at least 1, by which frames on the same sky differ more than their uncertainties allow."""
    if overlaps not in _compared:
        stride = overlaps.tile_count // SCALE_TILES + 1
        pairs = map_chunks(lambda some: _pairs_on_one_sky(overlaps.tile(some.start)), overlaps.tile_count, stride)
        _compared[overlaps] = np.hstack(pairs)
    first, second = _compared[overlaps]
    a = weights.at(first)
    b = weights.at(second)
    pixels = overlaps.live.size
    fair = (first // pixels != second // pixels) & (a[:, 2] > 0) & (b[:, 2] > 0)
    deviations = np.abs(a[fair, 0] - b[fair, 0]) / np.hypot(a[fair, 2], b[fair, 2])
    return float(np.fmax(MAD_TO_SIGMA * nanmedian(deviations), 1.0))


def _pairs_on_one_sky(tile: Tile) -> np.ndarray:
    """(2, pair): from some of the stacks, any sample and the one half a stack away from it."""
    starts, members, _ = tile.stacks()
    depths = np.diff(starts)
    stacks = np.flatnonzero(depths > 1)
    stacks = stacks[:: len(stacks) // SCALE_STACKS + 1]
    depth = depths[stacks]
    return tile.samples[members[starts[stacks] + np.array([stacks, stacks + depth // 2]) % depth]]


def _one_pass(
    overlaps: Overlaps, weights: Weights, *, scale: float, settings: OutlierSettings, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of the outliers among the measurements that have weight, and the coverage on the grid."""
    levels = np.full((3, *overlaps.grid.shape), np.nan, np.float32)

    def judge(tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        terms = weights.at(tile.samples)
        some = terms[:: len(terms) // 500 + 1]
        sky = float(nanmedian(some[some[:, 1] > 0, 0]))
        robust, contested = screen_pixels(*tile.matrix, terms, settings.threshold * scale)
        deviant, areas, paired = judge_stacks(*tile.stacks(contested), terms, settings.threshold, scale, sky, robust)
        levels[:, *tile.window] = robust.reshape(3, *tile.shape)
        return tile.samples[deviant], areas, paired

    judged = overlaps.visit(judge, (weights.sci, weights.err), progress)
    found, areas, paired = (np.concatenate(each) for each in zip(*judged, strict=True))
    suspects, which = np.unique(found, return_inverse=True)
    outvoted = np.bincount(which, np.where(paired, 0, areas), len(suspects))
    in_pairs = np.bincount(which, np.where(paired, areas, 0), len(suspects))
    times = np.bincount(which[~paired], minlength=len(suspects))
    if settings.method == "paper":
        return suspects[times > settings.majority * _stack_counts(overlaps, suspects)], levels[2]
    value, _, sigma = _in_parts(weights.at, weights, suspects).T
    allowed = settings.threshold * scale * sigma
    x, y, area = _places(overlaps, suspects)
    ratio = overlaps.detector_pixel / overlaps.grid.pixel_size
    expected, low, high = surroundings(levels, x, y, NEARBY * ratio + 0.5, ratio / 2 + 0.5).T

    if settings.judge_pairs:
        neighbours = _in_parts(partial(_neighbours, overlaps, weights), weights, suspects)
        excess = (value - neighbours) * np.sign(value - expected)
        stands_out = excess > np.maximum(allowed, np.abs(value - expected) / 2)
        outvoted = outvoted + np.where(stands_out, in_pairs, 0)
    contrast = np.maximum(high - low - scale * sigma, 0)  # less what noise alone would give
    excused = np.abs(value - expected) < np.hypot(allowed, settings.protection * contrast)
    return suspects[(outvoted > settings.majority * area) & ~excused], levels[2]


def _in_parts(look_up: Callable[[np.ndarray], np.ndarray], weights: Weights, samples: np.ndarray) -> np.ndarray:
    """Apply `look_up` to sorted `samples`. They lie all over the cubes, which must not come into memory whole."""
    sci = weights.sci.reshape(len(weights.frame_facts), -1)
    err = weights.err.reshape(len(weights.frame_facts), -1)

    def work(some: slice) -> np.ndarray:
        first, last = samples.searchsorted(np.array([some.start, some.stop]) * sci.shape[1])
        return look_up(samples[first:last])

    return np.concatenate(over_frames(work, sci, err))


def _not_of_the_sky(
    overlaps: Overlaps, spikes: np.ndarray, coverage: np.ndarray, settings: OutlierSettings
) -> np.ndarray:
    """The `spikes` (flat indices) whose sky other frames have seen, and seen without a spike."""
    x, y, _ = _places(overlaps, spikes)
    on_grid = (x > -0.5) & (x < coverage.shape[1] - 0.5) & (y > -0.5) & (y < coverage.shape[0] - 0.5)
    spikes = spikes[on_grid]
    x = x[on_grid]
    y = y[on_grid]
    frames = coverage[y.round().astype(int), x.round().astype(int)]
    size = overlaps.detector_pixel / overlaps.grid.pixel_size
    stride = 1 << 32
    cells = (y / size).round().astype(np.int64) * stride + (x / size).round().astype(np.int64)
    ordered = np.sort(cells)
    rows = cells + stride * np.arange(-2, 3)[:, None]
    others = (np.searchsorted(ordered, rows + 2, "right") - np.searchsorted(ordered, rows - 2)).sum(axis=0) - 1
    enough = frames >= (PAIR_COVERAGE if settings.judge_pairs else VOTE_COVERAGE)
    return spikes[enough & (others <= _RECURRING * frames)]


def _stack_counts(overlaps: Overlaps, samples: np.ndarray) -> np.ndarray:
    """The number of sky pixels that each of the sorted `samples` overlaps."""

    def count(tile: Tile) -> np.ndarray:
        members = tile.stacks().members
        entries = tile.samples[members[np.isin(tile.samples, samples)[members]]]
        return np.bincount(np.searchsorted(samples, entries), minlength=len(samples))

    return sum(overlaps.sweep(count), np.zeros(len(samples), int))


def _places(overlaps: Overlaps, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x and y on the grid of the centres of detector pixels, and their areas in sky pixels."""
    frame, row, column = (each[:, None] for each in np.unravel_index(samples.astype(np.intp), overlaps.shape))
    sides = overlaps.to_grid(frame, row + np.array([0, 0, -0.5, 0.5]), column + np.array([-0.5, 0.5, 0, 0]))
    x, y = (each.reshape(-1, 4).T for each in sides)
    return x.mean(axis=0), y.mean(axis=0), np.abs((x[1] - x[0]) * (y[3] - y[2]) - (y[1] - y[0]) * (x[3] - x[2]))


def _neighbours(overlaps: Overlaps, weights: Weights, samples: np.ndarray) -> np.ndarray:
    """The median of the eight pixels around each sample in its own frame."""
    frame, row, column = (each[:, None] for each in np.unravel_index(samples.astype(np.intp), overlaps.shape))
    up, right = np.delete(np.indices((3, 3)).reshape(2, 9) - 1, 4, axis=1)
    row = row + up
    column = column + right
    inside = (row >= 0) & (row < overlaps.shape[1]) & (column >= 0) & (column < overlaps.shape[2])
    terms = weights.at(np.ravel_multi_index((frame, row, column), overlaps.shape, mode="clip")).reshape(-1, 8, 3)
    return nanmedian(np.where(inside & (terms[..., 1] > 0), terms[..., 0], np.nan), axis=1)


def _outlier_warning(aorkeys: np.ndarray, outliers: np.ndarray, usable: np.ndarray, scale: float) -> str:
    """From the numbers of outliers and of usable measurements in each DCE."""
    keys, which = np.unique(aorkeys, return_inverse=True)
    shares = np.bincount(which, outliers) / np.bincount(which, usable).clip(1)
    causes = "The frames may differ in background, calibration or pointing, and fluxes may then be biased"
    if shares.max() > _USUAL_OUTLIERS:
        share = f"{shares.max():.1%} of the measurements"
        if len(keys) > 1:
            share += f" of AOR {keys[shares.argmax()]}"
        return f"{share} were rejected as outliers, far more than cosmic rays explain. {causes}"
    if scale > _USUAL_SCALE:
        return f"Frames on the same sky differ by {scale:.0f} times their uncertainty, so cosmic rays escape. {causes}"
    return ""


@step(OutlierSettings, "frames")
def reject_outliers(
    observation: Observation,
    frames: Frames,
    overlaps: Overlaps,
    settings: OutlierSettings,
    note: Notify,
    progress: Progress,
) -> Frames:
    """Flag the measurements that disagree with the others on the same sky.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.

    Returns
    -------
    Frames
        The same values, with `Flag.OUTLIER` set.
    """
    usable = usable_in(frames)
    outliers, scale = find_outliers(overlaps, frames.sci, frames.err, usable, settings, progress=progress)
    flagged = np.array([np.count_nonzero(frame) for frame in outliers])
    tested = np.array([np.count_nonzero(frame) for frame in usable])
    warning = _outlier_warning(observation.dces["aorkey"], flagged, tested, scale)
    note(f"{flagged.sum():,} flagged, {flagged.sum() / max(tested.sum(), 1):.2%}", warning=warning)
    release(frames.sci, frames.err)
    mask = new_cube(frames.mask.shape, frames.mask.dtype)

    def set_flags(some: slice) -> None:
        mask[some] = frames.mask[some]
        np.bitwise_or(mask[some], np.uint16(Flag.OUTLIER), out=mask[some], where=outliers[some])

    over_frames(set_flags, frames.mask, mask)
    return replace(frames, mask=mask)
