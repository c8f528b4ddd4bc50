"""A coarse map on which each measurement falls in one cell, for the steps that need many quick mosaics.

It has its own grid, with cells the size of a detector pixel, so the output grid has no effect on those steps.
"""

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.pointing import Pointing
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid, stray_frames
from mipscore.mosaic.geometry.projection import Projector, pixel_sizes
from mipscore.robust import divide, robust_std
from mipscore.spill import SPILL_ABOVE, new_cube, over_frames, release


@kernel()
def _place(
    x: np.ndarray,
    y: np.ndarray,
    pixels: np.ndarray,
    frames: np.ndarray,
    shape: tuple[int, int],
    index: np.ndarray,
    offset: np.ndarray,
) -> None:
    """Fill in these `frames` of `Cells.index` and `offset`, from the places (frame, pixel) of all their pixels."""
    for k, frame in enumerate(frames):
        for live, pixel in enumerate(pixels):
            up = y[k, pixel] if y[k, pixel] == y[k, pixel] else 0.0
            right = x[k, pixel] if x[k, pixel] == x[k, pixel] else 0.0
            row = min(max(np.rint(up), 0.0), shape[0] - 1.0)
            column = min(max(np.rint(right), 0.0), shape[1] - 1.0)
            index[frame, live] = row * shape[1] + column
            if offset.shape[1]:
                offset[0, frame, live] = min(max(100 * (up - row), -50.0), 50.0)
                offset[1, frame, live] = min(max(100 * (right - column), -50.0), 50.0)


@kernel()
def _sum_cells(index: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for frame in range(index.shape[0]):
        for pixel in range(index.shape[1]):
            if weights[frame, pixel] > 0:
                sums[0, index[frame, pixel]] += weights[frame, pixel] * values[frame, pixel]
                sums[1, index[frame, pixel]] += weights[frame, pixel]


class Cells:
    """Measurements are (frame, live pixel) float32 arrays here. Those of frames that are not `used` need weight 0."""

    def __init__(
        self, pointing: Pointing, live: np.ndarray, used: np.ndarray, *, fwhm: float, offsets: bool = True
    ) -> None:
        self.live = live
        self.used = used & ~stray_frames(pointing)
        self.column = np.unique(np.nonzero(live)[1], return_inverse=True)[1]
        """Of each live pixel, numbered from 0."""
        size = float(np.median(pixel_sizes(pointing.take(self.used))))
        self.grid = plan_grid(pointing, live, self.used, size, GridSettings(orientation="frames"))
        self.beam = max(fwhm / size, 1.0)
        """The FWHM in cells."""
        self.index = new_cube((len(pointing), int(live.sum())), np.int32)
        self.offset = new_cube((2, len(pointing) if offsets else 0, self.index.shape[1]), np.int8)
        """y and x from the cell's centre, in hundredths of a cell; empty without `offsets`."""
        projector = Projector(pointing, self.grid.sky_to_plane)
        pixels = np.flatnonzero(live)

        def work(chunk: slice) -> None:
            some = chunk.start + np.flatnonzero(self.used[chunk])
            self.index[chunk] = self.offset[:, chunk] = 0
            if len(some):
                x, y = (each.reshape(len(some), -1) for each in projector.lattices(some, 0, 0, live.shape))
                _place(x, y, pixels, some, self.grid.shape, self.index, self.offset)

        over_frames(work, self.index, self.offset[0], self.offset[1])

    def take_pixels(self, pixels: np.ndarray) -> np.ndarray:
        """(frame, pixel): the cells of some of the live pixels."""
        return np.concatenate(over_frames(lambda some: self.index[some][:, pixels], self.index))

    def measurements(self, sci: np.ndarray, err: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and inverse variances from (frame, y, x) cubes; both are 0 where there is no measurement."""
        values = new_cube(self.index.shape, np.float32)
        weights = new_cube(self.index.shape, np.float32)
        live = np.flatnonzero(self.live)

        def work(some: slice) -> None:
            own, errors, good = (each[some].reshape(-1, self.live.size).take(live, 1) for each in (sci, err, usable))
            good &= np.isfinite(own) & (errors > 0) & self.used[some, None]
            values[some] = np.where(good, own, 0)
            weights[some] = np.where(good, divide(np.float32(1), errors * errors, fill=0), 0)

        over_frames(work, sci, err, values, weights)
        return values, weights

    def map(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean in each cell (0 if it is empty), and its weight."""
        sums = np.zeros((2, self.grid.shape[0] * self.grid.shape[1]))
        count = SPILL_ABOVE // self.index[0].nbytes + 1
        for start in range(0, len(values), count):
            _sum_cells(*(each[start : start + count] for each in (self.index, values, weights)), sums)
            release(self.index, values, weights)
        total, weight = sums
        return divide(total, weight, fill=0).reshape(self.grid.shape), weight.reshape(self.grid.shape)

    def read(self, image: np.ndarray) -> np.ndarray:
        """The value of `image` in each measurement's cell."""
        return np.take(image if image.dtype == bool else image.astype(np.float32), self.index)

    def cube(self, measurements: np.ndarray) -> np.ndarray:
        """(frame, y, x), with 0 at dead pixels."""
        cube = measurements.take(np.cumsum(self.live).reshape(self.live.shape) - 1, axis=1)
        np.copyto(cube, cube.dtype.type(0), where=~self.live)
        return cube


def match_scatter(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The (frame, pixel) weights, scaled to the scatter from one frame to the next, in which drifts cancel."""
    some = np.s_[:, :: values.size // 500_000 + 1]
    values = values[some]
    variance = divide(np.float32(1), weights[some])
    scatter = robust_std(np.diff(values, axis=0) / np.sqrt(variance[1:] + variance[:-1]))
    return weights / np.float32(scatter**2) if scatter > 0 else weights


def smooth(image: np.ndarray, weight: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The weighted Gaussian mean around each cell (NaN far from all data), and the weight that went into it.

    `image` is (..., y, x), and `weight` is (y, x).
    """
    from scipy.ndimage import gaussian_filter

    def blur(planes: np.ndarray) -> np.ndarray:
        return gaussian_filter(planes, (0,) * (planes.ndim - 2) + (sigma, sigma), mode="constant", truncate=3)

    total = blur(image * weight)
    weights = blur(weight.astype(np.result_type(weight, np.float32), copy=False))
    return divide(total, weights), weights
