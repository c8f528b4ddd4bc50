"""Tell sources from blank sky.

The median filters find their own sources. They smooth the map on three scales, from a third of the beam to 2.5
beams (σ), follow each peak above `sources.threshold` down to 1.5σ, fill its holes and add a margin. A large, faint
source gets up to three times the margin.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mipscore.instrument.observation import Frames
from mipscore.mosaic.filters import MedianFilterSettings, OnSources
from mipscore.mosaic.geometry.cells import Cells, smooth
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.placement import LazyCells, usable_in
from mipscore.mosaic.regions import SkyRegion, paint
from mipscore.robust import nanmedian
from mipscore.settings import Settings, setting
from mipscore.spill import new_cube, over_frames, take_frames
from mipscore.step import Notify, step

_SCALES = (0.35, 1.0, 2.5)
"""Smoothing widths (σ) in beams: stars first, then ever fainter and wider emission."""
_OUTSKIRTS = 1.5
"""σ down to which a source is followed from its peak."""
_MARGIN_PER_RADIUS = 0.4
_BRIGHT = 20.0
"""σ in one cell."""


class SourceMaskSettings(Settings):
    """Find the sources, so that neither the drifts nor the filters take their flux. You can draw on the mask."""

    key = "sources"
    title = "Source mask"

    threshold: float = setting(
        4.0,
        "Threshold for filters",
        "For the median filters: emission that stands this far out from the rest of the sky, "
        "on any scale, is a source.",
        unit="σ",
        low=2.0,
        high=20.0,
    )
    margin: float = setting(
        1.0,
        "Margin for filters",
        "Added around each of those sources; up to three times as much around a large, faint one.",
        unit="FWHM",
        low=0.0,
        high=8.0,
    )
    roughness: float = setting(
        6.0,
        "Roughness for redundancy",
        "For redundancy: sky whose variance is this many times the usual, on any scale, is a source.",
        unit="×",
        low=3.0,
        high=30.0,
    )
    spread: int = setting(
        1,
        "Spread for redundancy",
        "Each of those sources is grown by this many cells, and on each wider scale by one fewer of its nodes.",
        unit="cells",
        low=0,
        high=8,
    )


@dataclass(frozen=True, eq=False)
class SourceMask:
    """On the grid of the `Cells`."""

    source: np.ndarray
    covered: np.ndarray
    grid: Grid

    @property
    def blank_fraction(self) -> float:
        return float(np.mean(~self.source[self.covered])) if self.covered.any() else 0.0

    @property
    def has_blank_sky(self) -> bool:
        """Whether there is enough of it to rely on."""
        return self.blank_fraction >= 0.1

    def in_frames(self, cells: Cells) -> np.ndarray | None:
        """(DCE, y, x): true for the measurements on sources; None if there is no blank sky."""
        return cells.cube(cells.read(self.source)) if self.blank_fraction > 0 else None

    def on(self, grid: Grid) -> np.ndarray:
        """The mask on another grid."""
        y, x = np.indices(grid.shape)
        column, row = np.rint(np.nan_to_num(self.grid.to_pixel(*grid.to_sky(x, y)), nan=-1))
        inside = (row >= 0) & (row < self.source.shape[0]) & (column >= 0) & (column < self.source.shape[1])
        source = np.zeros(grid.shape, bool)
        source[inside] = self.source[row[inside].astype(int), column[inside].astype(int)]
        return source


def _significance(image: np.ndarray, weight: np.ndarray, sigma: float) -> np.ndarray:
    """The smoothed excess over the blank sky, in units of the scatter that the blank sky really has."""
    smoothed, weights = smooth(image, weight, sigma)
    known = weight > 0
    if known.sum() < 10:
        return np.zeros(image.shape)
    stride = known.sum() // 20000 + 1
    values = smoothed[known][::stride]
    root = np.sqrt(weights[known][::stride] * 4 * np.pi * sigma**2)
    # Sources only add light, so the level and the scatter are taken from the faint side.
    keep = np.ones(len(values), bool)
    for _ in range(4):
        level = np.median(values[keep])
        deviation = (values - level) * root
        scatter = max(-np.percentile(deviation[keep], 15.9), 1.0)
        keep = deviation < 2.5 * scatter
    return np.nan_to_num((smoothed - level) * np.sqrt(weights * 4 * np.pi * sigma**2) / scatter)


def _with_margin(source: np.ndarray, bright: np.ndarray, margin: float) -> np.ndarray:
    """Fill holes and grow each source by `margin` cells; a large faint one by more, as much flux lies outside it."""
    from scipy.ndimage import binary_fill_holes, distance_transform_edt, label

    source = binary_fill_holes(source)
    islands = label(source)[0]
    area = np.bincount(islands.ravel())
    faint = np.bincount(islands.ravel(), bright.ravel()) < area / 4
    radius = np.where(faint, np.sqrt(area / np.pi), 0)
    distance, nearest = distance_transform_edt(~source, return_indices=True)
    return distance <= np.clip(_MARGIN_PER_RADIUS * radius, margin, 3 * margin)[islands[*nearest]]


def make_source_mask(
    cells: Cells,
    values: np.ndarray,
    weights: np.ndarray,
    settings: SourceMaskSettings,
    regions: Iterable[SkyRegion],
    *,
    outskirts: float = _OUTSKIRTS,
) -> SourceMask:
    """Mask the cells that stand above the blank sky, from (frame, pixel) `values` in MJy/sr."""
    from scipy.ndimage import label

    image, weight = cells.map(values, weights)
    source = np.zeros(image.shape, bool)
    for scale in _SCALES:
        # What is already masked is left out, or a star would grow to the size of the widest smoothing.
        significance = _significance(image, np.where(source, 0, weight), max(scale * cells.beam, 0.6))
        islands, count = label((significance > outskirts) & ~source)
        peaked = np.bincount(islands[significance > settings.threshold], minlength=count + 1) > 0
        peaked[0] = False
        source |= peaked[islands]
    if source.any() and settings.margin:
        bright = (image - np.median(image[weight > 0])) * np.sqrt(weight) > _BRIGHT
        source = _with_margin(source, bright, settings.margin * cells.beam)
    return SourceMask(paint(source, cells.grid, regions), weight > 0, cells.grid)


def pixel_medians(values: np.ndarray, weights: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(pixel,): over up to 300 of `frames`; 0 for a pixel with no measurement."""
    some = frames[:: len(frames) // 300 + 1]
    return np.nan_to_num(nanmedian(np.where(take_frames(weights, some) > 0, take_frames(values, some), np.nan), axis=0))


def first_mask(
    cells: Cells, values: np.ndarray, weights: np.ndarray, settings: SourceMaskSettings, regions: Iterable[SkyRegion]
) -> SourceMask:
    """A mask from frames that are still striped: each pixel's median is taken out first, if there are enough frames."""
    some = np.flatnonzero(cells.used)
    if len(some) >= 8:
        given = values
        medians = pixel_medians(values, weights, some)
        values = new_cube(given.shape, np.float32)
        over_frames(lambda part: np.subtract(given[part], medians, out=values[part]), given, values)
    # The stripes that remain have long tails. One that a source led into the mask would be kept as sky for good.
    strict = settings.model_copy(update={"threshold": 1.5 * settings.threshold})
    return make_source_mask(cells, values, weights, strict, regions, outskirts=settings.threshold)


@step(SourceMaskSettings, "mask", "on_sources")
def mask_sources(
    frames: Frames,
    cells: LazyCells,
    settings: SourceMaskSettings,
    regions: tuple[SkyRegion, ...],
    filters: MedianFilterSettings,
    note: Notify,
) -> tuple[SourceMask | None, OnSources]:
    """Find the sources for the median filters. Redundancy makes a mask of its own, which then takes its place.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.

    Returns
    -------
    mask : SourceMask or None
        None if the filters need no mask.
    on_sources : callable
        Tells the filters which measurements fall on that mask.
    """
    if not (filters.enabled and filters.mask_sources):
        note("no step needs it", "skipped")
        return None, lambda: None
    mask = first_mask(cells(), *cells().measurements(frames.sci, frames.err, usable_in(frames)), settings, regions)
    return mask, partial(mask.in_frames, cells())
