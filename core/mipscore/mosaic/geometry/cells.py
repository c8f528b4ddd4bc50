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

_PIXELS_AT_ONCE = 1 << 17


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
        self, pointing: Pointing, live: np.ndarray, used: np.ndarray, *, fwhm: float, binning: int = 1
    ) -> None:
        self.live = live
        self.used = used & ~stray_frames(pointing)
        self.column = np.unique(np.nonzero(live)[1], return_inverse=True)[1]
        """Of each live pixel, numbered from 0."""
        size = binning * float(np.median(pixel_sizes(pointing.take(self.used))))
        self.grid = plan_grid(pointing, live, self.used, size, GridSettings(orientation="frames"))
        self.beam = max(fwhm / size, 1.0)
        """The FWHM in cells."""
        self.index = new_cube((len(pointing), int(live.sum())), np.int32)
        self.offset = new_cube((2, *self.index.shape), np.int8)
        """y and x from the cell's centre, in hundredths of a cell."""
        self.index[~self.used] = self.offset[:, ~self.used] = 0
        projector = Projector(pointing, self.grid.sky_to_plane)
        frames = np.flatnonzero(self.used)
        # The coarsest lattice that holds every live pixel.
        y_live, x_live = np.nonzero(live)
        bottom = y_live.min()
        left = x_live.min()
        step = max(int(np.gcd.reduce(np.concatenate([y_live - bottom, x_live - left]))), 1)
        on_lattice = live[bottom::step, left::step]
        count = _PIXELS_AT_ONCE * step**2 // live.size + 1
        for start in range(0, len(frames), count):
            some = frames[start : start + count]
            x, y = projector.lattices(some, left, bottom, on_lattice.shape, step=step)
            x = np.nan_to_num(x[:, on_lattice])
            y = np.nan_to_num(y[:, on_lattice])
            row = np.rint(y).clip(0, self.grid.shape[0] - 1)
            column = np.rint(x).clip(0, self.grid.shape[1] - 1)
            self.index[some] = row * self.grid.shape[1] + column
            self.offset[:, some] = np.clip([100 * (y - row), 100 * (x - column)], -50, 50)
            release(self.index, self.offset)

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
