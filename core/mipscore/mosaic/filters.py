"""Simple ways to remove stripes and steps: the archive's median filters, and one offset per frame.

The time filter subtracts each pixel's median over the neighbouring DCEs. That median leaves out the DCE itself, and
never spans two AORs. Where the mask leaves fewer than three values, the median is interpolated in time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.overlaps import Overlaps, Tile
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.mosaic.weights import Weights, weigh
from mipscore.parallel import Progress, map_chunks, no_progress, part_of
from mipscore.robust import MAD_TO_SIGMA, nanmedian
from mipscore.settings import Switchable, setting, switch
from mipscore.step import Notify, step

if TYPE_CHECKING:
    from scipy.sparse import csr_array

OnSources = Callable[[], np.ndarray | None]
"""Gives (DCE, y, x), true for the measurements on sources; or None for no mask."""

FEWEST = 3
"""Values that a median needs. With fewer it would remove a measurement's own signal."""
CHUNK_VALUES = 2_000_000
MATCH_CLIP = 3.0
MATCH_PRODUCTS = 5_000_000
"""Pairs of measurements per tile; deeper tiles are matched on an even share of their pixels."""


class MedianFilterSettings(Switchable):
    """Subtract each column's median, then each pixel's running median in time, as for the archive's filtered mosaics.

    This removes the background, and all extended emission that the source mask does not cover.
    """

    key: ClassVar[str] = "median_filter"
    title: ClassVar[str] = "Median filters"

    enabled: bool = switch(False)
    columns: bool = setting(
        True, "Column median", "Subtract the median of each column in each DCE.", by_band={24: False, 160: False}
    )
    width: int = setting(
        16,
        "Time median",
        "The number of neighbouring DCEs whose median is subtracted from each pixel.",
        unit="DCEs",
        low=0,
        high=200,
        zero_means="none",
        by_band={160: 20},
    )
    mask_sources: bool = setting(
        True, "Mask sources", "Leave sources out of the medians, so that they keep their flux."
    )


class BackgroundMatchSettings(Switchable):
    """Subtract from each frame the constant that makes it agree best with the frames it overlaps."""

    key: ClassVar[str] = "match_backgrounds"
    title: ClassVar[str] = "Match backgrounds"

    enabled: bool = switch(False)


def median_filter(
    sci: np.ndarray,
    usable: np.ndarray,
    source: np.ndarray | None,
    dces: np.ndarray,
    settings: MedianFilterSettings,
    *,
    progress: Progress = no_progress,
) -> np.ndarray:
    """The finite (frame, y, x) offsets to subtract from `sci`. `source` is true where a measurement sees a source.

    No median spans two AORs. Where the mask leaves too few values, the offset is interpolated in time.
    """
    offsets = np.zeros(sci.shape, np.float32)
    if not settings.enabled:
        return offsets
    sky = usable & np.isfinite(sci)
    if source is not None and settings.mask_sources:
        sky &= ~source
    science = usable.any(axis=(1, 2))
    aors = np.unique(dces["aorkey"][science])
    for done, aor in enumerate(aors):
        frames = np.flatnonzero(science & (dces["aorkey"] == aor))
        values = np.where(sky[frames], sci[frames], np.float32(np.nan))
        if settings.columns:
            columns = _bridge(_median(values, axis=1))[:, None, :]
            values -= columns
            offsets[frames] = columns
        if settings.width:
            offsets[frames] += _time_medians(values, settings.width, part_of(progress, done / len(aors), 1 / len(aors)))
    return offsets


def _median(values: np.ndarray, axis: int) -> np.ndarray:
    enough = np.count_nonzero(values == values, axis=axis) >= min(FEWEST, values.shape[axis])
    return np.where(enough, nanmedian(values, axis), np.float32(np.nan))


def _bridge(series: np.ndarray) -> np.ndarray:
    """Fill the NaNs of (frame, n) series in place: along time, or from the other series where one has no value."""
    frames = np.arange(len(series))
    gaps = np.isnan(series)
    empty = gaps.all(axis=0)
    for n in np.flatnonzero(gaps.any(axis=0) & ~empty):
        known = ~gaps[:, n]
        series[:, n] = np.interp(frames, frames[known], series[known, n])
    if empty.any():
        series[:, empty] = np.nan_to_num(nanmedian(series, axis=-1))[:, None]
    return series


def _time_medians(values: np.ndarray, width: int, progress: Progress) -> np.ndarray:
    """The median of the `width` frames around each, itself left out. Windows shift to stay whole at the ends."""
    count = len(values)
    series = values.reshape(count, -1)
    medians = np.full_like(series, np.nan)
    width = min(width, count - 1)
    if width < 1:
        return np.zeros_like(values)
    frames = np.arange(count)[:, None]
    around = np.clip(frames - width // 2, 0, count - 1 - width) + np.arange(width)
    around = np.where(around >= frames, around + 1, around)
    seen = np.flatnonzero(~np.isnan(series).all(axis=0))

    def work(chunk: slice) -> None:
        pixels = seen[chunk]
        medians[:, pixels] = _median(np.take(series.T[pixels], around, axis=1), axis=-1).T

    map_chunks(work, len(seen), max(CHUNK_VALUES // around.size, 1), progress)
    return _bridge(medians).reshape(values.shape)


def match_backgrounds(
    overlaps: Overlaps,
    sci: np.ndarray,
    err: np.ndarray,
    usable: np.ndarray,
    settings: BackgroundMatchSettings,
    *,
    progress: Progress = no_progress,
) -> np.ndarray:
    """The (frame,) offsets to subtract that minimise the weighted scatter within all stacks.

    They average to zero over each group of frames that overlap, so a frame that overlaps no other is left alone.
    """
    overlaps.check(sci, err, usable)
    offsets = np.zeros(len(sci), np.float32)
    if not settings.enabled:
        return offsets
    # Steps between frames loosen the first clip of stars and cosmic rays, so clip and solve twice.
    for done in range(2):
        level = sci - offsets[:, None, None]
        weights = weigh(level, err, _agreeing(overlaps, level, usable))
        offsets += _solve_offsets(overlaps, weights, part_of(progress, done / 2, 0.5))
    return offsets


def _agreeing(overlaps: Overlaps, sci: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Usable measurements that differ from the mosaic by about as much as the rest of their frame."""
    total, weight = overlaps.accumulate(sci, usable)
    residuals = overlaps.model(total / np.where(weight > 0, weight, np.nan))
    np.subtract(sci, residuals, out=residuals)
    shared = overlaps.model(weight) > 1.25  # a frame alone agrees with the mosaic trivially
    agreeing = usable & np.isfinite(residuals)
    for frame in np.flatnonzero((agreeing & shared).any(axis=(1, 2))):
        judged = agreeing[frame] & shared[frame]
        distance = np.abs(residuals[frame] - nanmedian(residuals[frame][judged]))
        limit = MATCH_CLIP * MAD_TO_SIGMA * nanmedian(distance[judged])
        agreeing[frame] &= ~judged | (distance <= limit)
    return agreeing


def _normal_equations(tile: Tile, weights: Weights, frames: int, pixels: int) -> tuple["csr_array", np.ndarray]:
    """One tile's part of the weight that links each two frames, and of each frame's weighted excess over the sky."""
    from scipy.sparse import csr_array, diags_array

    starts, members, areas = tile.stacks()
    depths = np.diff(starts).astype(np.int64)
    stride = int((depths**2).sum() // MATCH_PRODUCTS + 1) | 1
    pixel = np.repeat(np.arange(len(depths)), depths)
    chosen = pixel % stride == 0
    pixel = pixel[chosen]
    members = members[chosen]
    value, weight, _ = weights.at(tile.samples)[members].astype(np.float64).T
    weight = weight * areas[chosen] * stride
    frame = tile.samples[members] // pixels
    total = np.bincount(pixel, weight, len(depths))
    inverse = 1 / np.where(total > 0, total, np.inf)
    sky = np.bincount(pixel, weight * value, len(depths)) * inverse
    shares = csr_array((weight, (pixel, frame)), shape=(len(depths), frames))
    return shares.T @ (diags_array(inverse) @ shares), np.bincount(frame, weight * (value - sky[pixel]), frames)


def _solve_offsets(overlaps: Overlaps, weights: Weights, progress: Progress) -> np.ndarray:
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import spsolve

    frames = overlaps.shape[0]
    links = csr_array((frames, frames))
    excess = np.zeros(frames)
    for part in overlaps.sweep(lambda tile: _normal_equations(tile, weights, frames, overlaps.live.size), progress):
        links = links + part[0]
        excess = excess + part[1]
    total = links.sum(axis=1)
    # The sky absorbs a constant in each group of frames. A slight pull toward zero makes the equations solvable.
    normal = diags_array(np.where(total > 0, total * (1 + 1e-9), 1.0)) - links
    offsets = spsolve(normal.tocsc(), excess)
    links.eliminate_zeros()
    group = connected_components(links, directed=False)[1]
    return offsets - (np.bincount(group, offsets) / np.bincount(group))[group]


@step(MedianFilterSettings, "frames")
def subtract_medians(
    observation: Observation,
    frames: Frames,
    on_sources: OnSources,
    settings: MedianFilterSettings,
    note: Notify,
    progress: Progress,
) -> Frames:
    """Subtract the column medians and the running medians.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.

    Returns
    -------
    Frames
        In MJy/sr, with a background of zero.
    """
    note("the background and unmasked extended emission are gone")
    offsets = median_filter(frames.sci, usable_in(frames), on_sources(), observation.dces, settings, progress=progress)
    return replace(frames, sci=frames.sci - offsets)


@step(BackgroundMatchSettings, "frames")
def match_frame_backgrounds(
    frames: Frames,
    used: np.ndarray,
    overlaps: Overlaps,
    settings: BackgroundMatchSettings,
    note: Notify,
    progress: Progress,
) -> Frames:
    """Subtract one constant from each frame.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.
    used
        (DCE,): true for those that go into the mosaic.

    Returns
    -------
    Frames
        In MJy/sr.
    """
    offsets = match_backgrounds(overlaps, frames.sci, frames.err, usable_in(frames), settings, progress=progress)
    note(f"offsets of {offsets[used].std():.3g} MJy/sr rms")
    return replace(frames, sci=frames.sci - offsets.astype(np.float32)[:, None, None])
