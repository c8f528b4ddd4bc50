"""The sparse matrix of exact overlap areas between detector pixels and sky pixels.

The matrix is cut into tiles of the sky. A tile holds every overlap of each of its pixels (the pixel's stack), so that
no sum depends on how the work is divided, and any tile can be dropped and built again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mipscore.errors import InputError
from mipscore.instrument.pointing import Pointing
from mipscore.mosaic.geometry import overlap_kernels as kernels
from mipscore.mosaic.geometry.clipping import PATCH, clip_pixels, find_touching, patches_meeting
from mipscore.mosaic.geometry.grid import Grid, field_plane, outline, stray_frames
from mipscore.mosaic.geometry.overlap_kernels import flat
from mipscore.mosaic.geometry.projection import Projector, pixel_sizes
from mipscore.parallel import Progress, map_chunks, no_progress, part_of, thread_count
from mipscore.spill import release

T = TypeVar("T")
Window = tuple[slice, slice]
"""Rows and columns of the grid."""

BASE_BUDGET = 150_000_000
"""Bytes of the matrix that are kept by default."""
MAX_OVERLAPS = 10**10
"""A hundred times a two-hour scan at 24 µm. More are refused, unless the pixels are of a usual size."""
USUAL_RATIO = 5.0
"""Mosaic pixels along a detector pixel, at most."""
TILE_OVERLAPS = 400_000
TILE_SIDE = 512
MOST_THREADS = 4
"""Each takes about 30 MB while it builds a tile, so without a limit the peak memory would grow with the cores."""
BATCH = 8
"""Tiles per thread whose results are held at once."""
_TILES_PER_RELEASE = 16


class Stacks(NamedTuple):
    """The overlaps of a tile's sky pixels, row by row, each in frame order.

    Entries `starts[p]` to `starts[p + 1]` belong to pixel p. Entry k is an overlap of `areas[k]` sky pixels with the
    tile's sample number `members[k]`.
    """

    starts: np.ndarray
    members: np.ndarray
    areas: np.ndarray


@dataclass(frozen=True, eq=False)
class Tile:
    """The overlaps of the sky pixels in `window` with `samples`, which are elements of a flattened (frame, y, x) cube.

    Sample n lies within `boxes[n]`: left, bottom, width and height in the window. Its areas in the cells of that box,
    row by row, are every `NEXT_SHARE`-th element of `shares` from `slots[n]` on.
    """

    window: Window
    samples: np.ndarray
    boxes: np.ndarray
    slots: np.ndarray
    shares: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.window
        return rows.stop - rows.start, columns.stop - columns.start

    @property
    def matrix(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
        """The first arguments of the kernels."""
        return self.boxes, self.slots, self.shares, self.shape

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (self.samples, self.boxes, self.slots, self.shares))

    def stacks(self, wanted: np.ndarray | None = None) -> Stacks:
        """Of every pixel; or of those that are true in the image `wanted`, and the others are empty."""
        return Stacks(
            *kernels.stack_overlaps(*self.matrix, flat(np.ones(self.shape) if wanted is None else wanted, bool))
        )

    def gather(self, values: np.ndarray) -> np.ndarray:
        """An image of the tile: Σ area·value, from one value for each of its samples."""
        terms = kernels.finite_terms(np.arange(len(values), dtype=np.uint32), flat(values), flat(np.ones_like(values)))
        return kernels.sum_terms(*self.matrix, terms)[..., 0]

    def spread(self, image: np.ndarray) -> np.ndarray:
        """(sample, 2): Σ area·value and Σ area over the finite pixels of an image of the tile."""
        return kernels.spread_image(*self.matrix, flat(image, np.float64))


class Overlaps:
    """How the `live` (y, x) pixels of the `used` frames fall on a grid. Stray frames count as unused.

    At most `budget` bytes of the matrix are kept in memory, and the rest is built again whenever it is needed. Results
    are the same to the bit for any budget and any number of threads. Cubes are (frame, y, x), and positions count
    from 0.
    """

    def __init__(
        self,
        pointing: Pointing,
        live: np.ndarray,
        used: np.ndarray,
        grid: Grid,
        *,
        progress: Progress = no_progress,
        budget: int = BASE_BUDGET,
    ) -> None:
        self.pointing = pointing
        self.grid = grid
        self.budget = budget
        self.live = np.array(live, bool, order="C")
        self._padded_live = np.pad(self.live, [(0, -size % PATCH) for size in live.shape]).astype(float)
        self.used = used & ~stray_frames(pointing)
        self.shape = (len(pointing), *self.live.shape)
        present = pointing.take(self.used)
        self.detector_pixel = float(np.median(pixel_sizes(present))) if len(present) else grid.pixel_size
        """Arcsec."""
        self._plane = field_plane(present) if grid.header and len(present) else grid
        self._projector = Projector(pointing, self._plane.sky_to_plane)
        # A pixel much wider than the rest has bad distortion terms, or straddles the edge of an all-sky projection.
        self._widest = 20 * self.detector_pixel / grid.pixel_size
        self._patches, self._boxes, self._counts = self._locate_patches()
        if self._counts.sum() > MAX_OVERLAPS and self.detector_pixel > USUAL_RATIO * grid.pixel_size:
            raise InputError(
                f"mosaic pixels of {grid.pixel_size:g}″ are too small for these frames; choose larger ones"
            )
        whole = slice(0, grid.shape[0]), slice(0, grid.shape[1])
        self._plans = list(self._divide(whole, np.arange(len(self._boxes), dtype=np.uint32)))
        self._kept: dict[int, Tile] = {}
        self._keep_tiles(progress)

    @property
    def nbytes(self) -> int:
        """Bytes of the matrix that are kept in memory."""
        return sum(tile.nbytes for tile in self._kept.values())

    @property
    def tile_count(self) -> int:
        return len(self._plans)

    def tile(self, index: int) -> Tile:
        return self._kept.get(index) or self._build(*self._plans[index])

    def sweep(
        self, work: Callable[[Tile], T], progress: Progress = no_progress, within: Window | None = None
    ) -> Iterator[T]:
        """Run `work` on the thread pool for every tile, or those that meet `within`, and yield results in order."""
        chosen = [n for n, (window, _) in enumerate(self._plans) if within is None or _meet(window, within)]
        threads = min(thread_count(), MOST_THREADS)
        size = BATCH * threads

        def run(first: int) -> list[T]:
            batch = chosen[first : first + size]
            return map_chunks(
                lambda chunk: work(self.tile(batch[chunk.start])),
                len(batch),
                1,
                part_of(progress, first / len(chosen), len(batch) / len(chosen)),
                threads=threads,
            )

        for first in range(0, len(chosen), size):
            yield from run(first)

    def visit(self, work: Callable[[Tile], T], reading: Sequence[np.ndarray], progress: Progress) -> list[T]:
        """As `sweep`, for results that are small enough to hold, so that no thread waits for another.

        The cubes that `work` is `reading` are released as it goes, so that they are never in memory whole.
        """

        def run(chunk: slice) -> T:
            result = work(self.tile(chunk.start))
            if chunk.stop % _TILES_PER_RELEASE == 0:
                release(*reading)
            return result

        results = map_chunks(run, self.tile_count, 1, progress, threads=min(thread_count(), MOST_THREADS))
        release(*reading)
        return results

    def check(self, *cubes: np.ndarray) -> None:
        """Refuse cubes of another shape, which the kernels would read out of bounds."""
        for cube in cubes:
            if cube.shape != self.shape:
                raise ValueError(f"a cube of shape {cube.shape} does not fit frames of shape {self.shape}")

    def accumulate(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Images (float64) of Σ area·weight·value and Σ area·weight, over finite values with finite weights."""
        weights = np.broadcast_to(weights, self.shape)
        self.check(values)
        cubes = flat(values), flat(weights)
        sums = np.zeros((2, *self.grid.shape))

        def work(tile: Tile) -> None:
            found = kernels.sum_terms(*tile.matrix, kernels.finite_terms(tile.samples, *cubes))
            sums[:, *tile.window] = found[..., 0], found[..., 1]

        list(self.sweep(work))
        return sums[0], sums[1]

    def model(self, image: np.ndarray) -> np.ndarray:
        """What each detector pixel would see of `image`: the area-weighted mean of its finite pixels, or NaN."""
        if image.shape != self.grid.shape:
            raise ValueError(f"an image of shape {image.shape} does not fit a grid of shape {self.grid.shape}")
        total, area = self.tally(lambda tile: tile.spread(image[tile.window]))
        with np.errstate(invalid="ignore"):
            return np.divide(total, area, out=total)

    def tally(
        self, work: Callable[[Tile], np.ndarray], progress: Progress = no_progress
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two float32 cubes: the sums over all tiles of the (sample, 2) float64 array that `work` gives for each."""
        first = np.zeros(self.shape, np.float32)
        second = np.zeros(self.shape, np.float32)
        for samples, pairs in self.sweep(lambda tile: (tile.samples, work(tile)), progress):
            kernels.add_pairs(samples, pairs, first.reshape(-1), second.reshape(-1))
        return first, second

    def centres(self, frames: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """x and y on the grid of the centre of every detector pixel, as float32 cubes."""
        x, y = self.lattices(np.arange(self.shape[0])[frames], 0, 0, (self.shape[1], self.shape[2]))
        return x.astype(np.float32), y.astype(np.float32)

    def to_grid(self, frame: ArrayLike, y: ArrayLike, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """x and y on the grid of any detector positions, as flat arrays."""
        grid_x, grid_y = self.lattices(frame, x, y, (1, 1))
        return grid_x.ravel(), grid_y.ravel()

    def pixel_corners(self, frame: int, y: int, x: int) -> np.ndarray:
        """(4, 2): x and y on the grid of one detector pixel's corners, in order around it."""
        around = np.array([-0.5, 0.5, 0.5, -0.5])
        return np.column_stack(self.to_grid(frame, y + np.roll(around, 1), x + around))

    def footprint(self, frame: int) -> np.ndarray:
        """(n, 2): x and y on the grid of a closed path around the live part of one frame."""
        x, y = outline(self.live)
        return np.column_stack(self.to_grid(frame, y, x))

    def measurements(self, x: int, y: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Frame, y, x and overlap area of all that falls on one sky pixel, in frame order; empty off the grid."""
        window = slice(int(y), int(y) + 1), slice(int(x), int(x) + 1)
        on_grid = 0 <= y < self.grid.shape[0] and 0 <= x < self.grid.shape[1]
        every = np.arange(len(self._boxes) if on_grid else 0, dtype=np.uint32)
        tile = self._build(window, patches_meeting(self._boxes, self._counts, every, _edges(window))[0])
        _, members, areas = tile.stacks()
        frame, row, column = np.unravel_index(tile.samples[members].astype(np.intp), self.shape)
        return frame, row, column, areas

    def lattices(
        self, frames: ArrayLike, x: ArrayLike, y: ArrayLike, shape: tuple[int, int], *, step: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and y on the grid, each (n, *shape), of n lattices of detector positions that start at (x, y)."""
        plane_x, plane_y = self._projector.lattices(frames, x, y, shape, step=step)
        if self._plane is self.grid or not plane_x.size:
            return plane_x, plane_y
        grid_x, grid_y = self.grid.to_pixel(*self._plane.to_sky(plane_x, plane_y))
        return np.ascontiguousarray(grid_x), np.ascontiguousarray(grid_y)

    def _locate_patches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each patch's (frame, y, x), its box on the grid (left, bottom, right, top), and its expected overlaps."""
        rows = np.arange(0, self.live.shape[0], PATCH)
        columns = np.arange(0, self.live.shape[1], PATCH)
        filled = np.add.reduceat(np.add.reduceat(self.live.astype(int), rows, axis=0), columns, axis=1)
        frames = np.flatnonzero(self.used)
        (j, i) = np.nonzero(filled)
        patches = np.stack(np.broadcast_arrays(frames[:, None], rows[j], columns[i]), axis=-1).reshape(-1, 3)
        ratio = self.detector_pixel / self.grid.pixel_size
        counts = np.tile(filled[j, i], len(frames)) * (ratio**2 + 2.6 * ratio + 1)
        boxes = np.empty((4, len(patches)), np.float32)
        for axis, at in enumerate(self.lattices(frames, -0.5, -0.5, (len(rows) + 1, len(columns) + 1), step=PATCH)):
            corners = np.stack([at[:, j + up, i + right].ravel() for up in (0, 1) for right in (0, 1)])
            margin = 1 + ratio / 2  # distortion bends the sides
            boxes[axis] = corners.min(axis=0) + 0.5 - margin
            boxes[axis + 2] = corners.max(axis=0) + 0.5 + margin
        finite = np.isfinite(boxes).all(axis=0)
        return patches[finite].astype(np.int32), np.ascontiguousarray(boxes.T[finite]), counts[finite]

    def _divide(self, window: Window, patches: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
        """Halve a window until its parts are small enough, and yield each part with the patches that meet it."""
        patches, expected = patches_meeting(self._boxes, self._counts, patches, _edges(window))
        if not len(patches):
            return
        sides = [part.stop - part.start for part in window]
        if max(sides) == 1 or (max(sides) <= TILE_SIDE and expected <= TILE_OVERLAPS):
            yield window, patches
            return
        axis = int(sides[1] > sides[0])
        start = window[axis].start
        stop = window[axis].stop
        for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
            yield from self._divide((window[0], half) if axis else (half, window[1]), patches)

    def _build(self, window: Window, chosen: np.ndarray) -> Tile:
        patches = self._patches[chosen]
        lattice = min(PATCH, self.shape[1]) + 1, PATCH + 1
        x, y = self.lattices(patches[:, 0], patches[:, 2] - 0.5, patches[:, 1] - 0.5, lattice)
        edges = _edges(window)
        touching = find_touching(x, y, patches, self._padded_live, edges, self._widest)
        return Tile(window, *clip_pixels(x, y, patches, self.live.shape, edges, *touching))

    def _keep_tiles(self, progress: Progress) -> None:
        bytes_left = self.budget
        for index, tile in enumerate(self.sweep(lambda tile: tile, progress) if bytes_left > 0 else ()):
            bytes_left -= tile.nbytes
            if bytes_left < 0:
                break
            self._kept[index] = tile
        progress(1.0)


def _edges(window: Window) -> np.ndarray:
    """Left, bottom, right and top."""
    return np.array([window[1].start, window[0].start, window[1].stop, window[0].stop], np.int64)


def _meet(first: Window, second: Window) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(first, second, strict=True))
