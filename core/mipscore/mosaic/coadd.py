"""The weighted mean of each sky pixel's stack."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps, Tile
from mipscore.mosaic.weights import Weights, weigh
from mipscore.parallel import Progress, no_progress
from mipscore.settings import Settings, setting


class CoaddSettings(Settings):
    """Average all the measurements that fall on each mosaic pixel, each in proportion to its overlap."""

    key: ClassVar[str] = "coadd"
    title: ClassVar[str] = "Coadd"

    weighting: Literal["uncertainty", "paper", "equal"] = setting(
        "uncertainty",
        "Weighting",
        "Uncertainty: by inverse variance, leaving out the part of it that a source's own light adds. Paper: by plain "
        "inverse variance, which loses flux from bright sources. Equal: the same for all.",
    )


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Float32 images on `grid`. Where nothing was measured, `sci` and `err` are NaN and `cov` is 0."""

    sci: np.ndarray
    """MJy/sr."""
    err: np.ndarray
    """The standard deviation of one pixel, MJy/sr. Neighbours share measurements, so their errors are correlated."""
    cov: np.ndarray
    """The number of frames that cover the pixel, with fractions."""
    grid: Grid


def coadd_weights(sci: np.ndarray, err: np.ndarray, usable: np.ndarray, settings: CoaddSettings) -> Weights:
    """The weights that `coadd` uses for these cubes."""
    return weigh(sci, err, usable, equal=settings.weighting == "equal", plain=settings.weighting == "paper")


def coadd(
    overlaps: Overlaps,
    sci: np.ndarray,
    err: np.ndarray,
    usable: np.ndarray,
    settings: CoaddSettings,
    progress: Progress = no_progress,
) -> Mosaic:
    """The mosaic of the `usable` measurements in (frame, y, x) cubes of surface brightness and uncertainty."""
    overlaps.check(sci, err, usable)
    weights = coadd_weights(sci, err, usable, settings)
    images = np.zeros((3, *overlaps.grid.shape), np.float32)
    images[:2] = np.nan

    def work(tile: Tile) -> None:
        images[:, *tile.window] = _average_stacks(*tile.stacks, weights.at(tile.samples)).reshape(3, *tile.shape)

    list(overlaps.sweep(work, progress, reading=(sci, err)))
    return Mosaic(images[0], images[1], images[2], overlaps.grid)


@kernel(fastmath={"contract"}, error_model="numpy")
def _average_stacks(starts: np.ndarray, members: np.ndarray, areas: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(3, pixel): mean, uncertainty and coverage, from each sample's value, weight and uncertainty."""
    packed = np.empty(4 * len(terms))
    for n in range(len(terms)):
        weight = np.float64(terms[n, 1])
        packed[4 * n], packed[4 * n + 1] = weight * terms[n, 0], weight
        packed[4 * n + 2], packed[4 * n + 3] = (weight * terms[n, 2]) ** 2, weight > 0
    images = np.empty((3, len(starts) - 1), np.float32)
    for p in range(len(starts) - 1):
        total = norm = variance = coverage = 0.0
        for k in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            at, area = np.uint64(4) * members[k], np.float64(areas[k])
            total += area * packed[at]
            norm += area * packed[at + np.uint64(1)]
            variance += area * area * packed[at + np.uint64(2)]
            coverage += area * packed[at + np.uint64(3)]
        scale = 1 / norm
        images[0, p], images[1, p], images[2, p] = total * scale, math.sqrt(variance) * scale, coverage
    return images
