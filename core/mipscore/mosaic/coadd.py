"""The weighted mean of each sky pixel's stack."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlap_kernels import sum_terms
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
    *,
    progress: Progress = no_progress,
) -> Mosaic:
    """The mosaic of the `usable` measurements in (frame, y, x) cubes of surface brightness and uncertainty."""
    overlaps.check(sci, err, usable)
    return coadd_weighted(overlaps, coadd_weights(sci, err, usable, settings), progress=progress)


def coadd_weighted(overlaps: Overlaps, weights: Weights, *, progress: Progress = no_progress) -> Mosaic:
    """As `coadd`, with the weights of cubes that fit `overlaps`."""
    images = np.zeros((3, *overlaps.grid.shape), np.float32)
    images[:2] = np.nan

    def work(tile: Tile) -> None:
        total, norm, variance, coverage = np.moveaxis(sum_terms(*tile.matrix, weights.at(tile.samples)), -1, 0)
        with np.errstate(all="ignore"):
            scale = 1 / norm
            images[:, *tile.window] = total * scale, np.sqrt(variance) * scale, coverage

    overlaps.visit(work, (weights.sci, weights.err), progress)
    return Mosaic(images[0], images[1], images[2], overlaps.grid)
