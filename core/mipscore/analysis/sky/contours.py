"""The contours of one image, on the pixels of another."""

import math
import re
from dataclasses import dataclass

import numpy as np

from mipscore.analysis.sky.maps import SkyMap
from mipscore.errors import InputError
from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic.geometry.grid import Grid
from mipscore.robust import MAD_TO_SIGMA

MAX_LEVELS = 30
LARGEST_SIDE = 2048
"""Pixels. A larger part of an image is averaged in blocks first."""
_MAX_POINTS = 1_000_000
_USUAL_LEVELS = 5


@dataclass(frozen=True, eq=False)
class Contours:
    x: np.ndarray
    """Pixels of the grid that they were traced for, from 0, with NaN between lines."""
    y: np.ndarray
    levels: tuple[float, ...]
    """In the unit of the image."""
    block: int = 1
    """The side, in pixels of the image, of the blocks that were averaged."""


def trace_contours(image: SkyMap, grid: Grid, levels: tuple[float, ...] = (), smoothing: float = 0.0) -> Contours:
    """Trace an image on its own pixels, and carry the lines through the sky to `grid`.

    Parameters
    ----------
    image
        Only the part that lies on `grid` is traced. If none does, there are no lines.
    grid
        Where the lines are to be drawn.
    levels
        In the unit of the image. By default, five from 3σ above its median to near its peak, in equal ratios.
    smoothing
        The FWHM in arcsec of a Gaussian that is applied first.

    Raises
    ------
    InputError
        If the lines are too many to draw.
    """
    from contourpy import contour_generator

    sigma = smoothing / FWHM_PER_SIGMA / image.grid.pixel_size
    rows, columns = _part_on(image.grid, grid, 2 + 4 * sigma)
    values = image.mosaic.sci[rows, columns]
    block = max(math.ceil(max(values.shape) / LARGEST_SIDE), 1)
    if min(values.shape) < 2 * block or not np.isfinite(values).any():
        return Contours(np.zeros(0), np.zeros(0), levels)
    values = _smoothed(_in_blocks(values, block), sigma / block)
    levels = levels or usual_levels(values)
    tracer = contour_generator(z=np.ma.masked_invalid(values), line_type="ChunkCombinedNan")
    lines = [np.zeros((0, 2))]
    for level in levels:
        lines += [np.vstack([each, [np.nan, np.nan]]) for each in tracer.lines(level)[0] if each is not None]
        if sum(map(len, lines)) > _MAX_POINTS:
            raise InputError(f"{image.name}: the contour at {level:g} follows the noise; raise it, or smooth the image")
    x, y = (np.vstack(lines) * block + (block - 1) / 2 + [columns.start, rows.start]).T
    if (known := np.isfinite(x)).any():
        x[known], y[known] = grid.to_pixel(*image.grid.to_sky(x[known], y[known]))
    # A line that crosses the seam of an all-sky projection must not be drawn across the map.
    x[1:][np.abs(np.diff(x)) > grid.shape[1] / 2 + 3 * block * image.grid.pixel_size / grid.pixel_size] = np.nan
    return Contours(x, y, levels, block)


def usual_levels(values: np.ndarray) -> tuple[float, ...]:
    """Rounded, so that the figures that are shown are those that are drawn. A flat image has none."""
    values = values[np.isfinite(values)]
    median = float(np.median(values)) if values.size else 0.0
    top = 0.8 * (float(values.max(initial=median)) - median)
    if not top > 0:
        return ()
    lowest = max(3 * MAD_TO_SIGMA * float(np.median(np.abs(values - median))), top / 1000)
    if top > 2 * lowest:
        heights = np.geomspace(lowest, top, _USUAL_LEVELS)
    else:
        heights = np.linspace(top / _USUAL_LEVELS, top, _USUAL_LEVELS)
    return tuple(sorted({round(median + each, 1 - math.floor(math.log10(each))) for each in heights.tolist()}))


def parse_levels(text: str) -> tuple[float, ...]:
    """Numbers with spaces, or commas and spaces, between them. Raises `InputError`."""
    try:
        levels = {float(each.rstrip(",")) for each in re.split(r"[\s;]+", text.replace("−", "-")) if each.strip(",")}
    except ValueError:
        levels = {math.nan}
    if len(levels) > MAX_LEVELS or not all(map(math.isfinite, levels)):
        raise InputError(f"Give up to {MAX_LEVELS} numbers with spaces between them, such as 0.5 1 2 4.")
    return tuple(sorted(levels))


def _part_on(source: Grid, grid: Grid, margin: float) -> tuple[slice, slice]:
    """The rows and columns of `source` that hold all of it that lies on `grid`."""

    def lattice(of: Grid) -> list[np.ndarray]:
        return [each.ravel() for each in np.meshgrid(*(np.linspace(-0.5, side - 0.5, 65) for side in of.shape[::-1]))]

    def is_on(of: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.abs(x - (of.shape[1] - 1) / 2) <= of.shape[1] / 2) & (
            np.abs(y - (of.shape[0] - 1) / 2) <= of.shape[0] / 2
        )

    # Either image may be small enough to fall between the points of the other's lattice.
    own = np.array(lattice(source))
    theirs = np.array(source.to_pixel(*grid.to_sky(*lattice(grid))))
    shared = np.hstack([own[:, is_on(grid, *grid.to_pixel(*source.to_sky(*own)))], theirs[:, is_on(source, *theirs)]])
    if not shared.size:
        return slice(0, 0), slice(0, 0)
    margin += np.ptp(shared, axis=1).max() / 32
    columns, rows = (slice(max(int(each.min() - margin), 0), int(each.max() + margin) + 1) for each in shared)
    return rows, columns


def _in_blocks(values: np.ndarray, block: int) -> np.ndarray:
    rows, columns = (side // block for side in values.shape)
    blocks = values[: rows * block, : columns * block].reshape(rows, block, columns, block)
    seen = np.isfinite(blocks)
    count = seen.sum(axis=(1, 3))
    return blocks.sum(axis=(1, 3), where=seen, dtype=np.float64) / np.where(count, count, np.nan)


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    """Empty pixels stay empty, and do not dim their neighbours."""
    from scipy.ndimage import gaussian_filter

    if not sigma:
        return values
    seen = np.isfinite(values)
    sigma = min(sigma, max(values.shape))
    total = gaussian_filter(np.where(seen, values, 0), sigma, mode="constant")
    weight = gaussian_filter(seen.astype(float), sigma, mode="constant")
    return total / np.where(seen, weight, np.nan)
