"""The wide sky: bilinear between nodes about a block apart, and free to curve as much as its map does nearby."""

import math

import numpy as np

from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.selfcal.sky import BINNING, Sky
from mipscore.mosaic.selfcal.terms import Sparse
from mipscore.robust import divide

_MOST_NODES = 12_000
"""A larger map has its nodes further apart, which keeps the time linear."""
_ROOM = 3.0
"""The variance of the sky's curvature, over that which its map shows nearby."""


def _sparse_rows(columns: np.ndarray, values: np.ndarray, width: int) -> Sparse:
    """From (row, entry) arrays."""
    from scipy.sparse import csr_array

    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return csr_array((values.ravel(), columns.ravel(), starts), shape=(len(columns), width))


class Nodes:
    """Only the nodes that some block sees are unknowns. Node (0, 0) lies at the corner of the map of the cells."""

    def __init__(self, cells: Cells, cell_of_block: np.ndarray, side: int) -> None:
        """`cell_of_block` is (frame, block): the flat index of the cell under each block's centre."""
        y, x = np.divmod(cell_of_block, cells.grid.shape[1])
        seen = len(np.unique(y // side * cells.grid.shape[1] + x // side))
        self.spacing = BINNING * math.ceil(side * max(math.sqrt(seen / _MOST_NODES), 1) / BINNING)
        """In cells."""
        self.shape = (cells.grid.shape[0] - 1) // self.spacing + 2, (cells.grid.shape[1] - 1) // self.spacing + 2
        self._cell_grid = cells.grid
        row, up = np.divmod((y.ravel() + 0.5) / self.spacing, 1)
        column, right = np.divmod((x.ravel() + 0.5) / self.spacing, 1)
        first = (row * self.shape[1] + column).astype(int)
        corners = first[:, None] + [0, 1, self.shape[1], self.shape[1] + 1]
        shares = np.column_stack([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right])
        self.used, numbers = np.unique(corners, return_inverse=True)
        """Their flat indices."""
        self.on_blocks = _sparse_rows(numbers.reshape(corners.shape), shares, len(self.used))
        """(block of a frame, node)."""
        axis = int(self.shape[1] > self.shape[0])
        self.places = np.unravel_index(self.used, self.shape)[axis]
        self.frame_places = (x if axis else y).mean(axis=1) / self.spacing
        """Of the nodes and the frames along the map's longer side."""

    def __len__(self) -> int:
        return len(self.used)

    @property
    def grid(self) -> Grid:
        cells = self._cell_grid
        x, y = ((each - 0.5) / self.spacing + 1 for each in cells.crpix)
        (a, b), (c, d) = (np.array(cells.cd) * self.spacing).tolist()
        return Grid(self.shape, cells.crval, (x, y), ((a, b), (c, d)))

    def map_of(self, sky: Sky) -> tuple[np.ndarray, np.ndarray]:
        """(y, x): the sky's mean around each node in MJy/sr, or NaN; and the variance of its noise."""

        def hats(size: int, nodes: int) -> np.ndarray:
            places = (np.arange(size) + 0.5) * BINNING / self.spacing
            return np.maximum(1 - np.abs(places - np.arange(nodes)[:, None]), 0).astype(np.float32)

        along_y, along_x = map(hats, sky.binned.shape, self.shape)
        weight = along_y @ sky.binned_weight @ along_x.T
        weight[np.isin(np.arange(weight.size), self.used, invert=True).reshape(self.shape)] = 0
        return divide(along_y @ (sky.binned * sky.binned_weight) @ along_x.T, weight), divide(np.float32(0.5), weight)

    def roughness(self, sky: Sky, freedom: float) -> Sparse:
        """(difference, node): the sky's second differences, each over the size that it is allowed."""
        from scipy.ndimage import uniform_filter
        from scipy.sparse import vstack

        number = np.full(self.shape, -1)
        number.flat[self.used] = np.arange(len(self))
        images = *self.map_of(sky), number
        parts = []
        for axis in (0, 1):
            mean, noise, numbers = (np.moveaxis(each, axis, 0) for each in images)
            curvature = np.diff(mean.astype(float), 2, axis=0)
            known = np.isfinite(curvature)
            squares, count = uniform_filter([np.where(known, curvature**2, 0), known], (1, 3, 3), mode="constant")
            variance = _ROOM * freedom * np.fmax(divide(squares, count), noise[:-2] + 4 * noise[1:-1] + noise[2:])
            columns = np.column_stack([numbers[:-2][known], numbers[1:-1][known], numbers[2:][known]])
            parts.append(_sparse_rows(columns, np.array([1, -2, 1]) / np.sqrt(variance[known])[:, None], len(self)))
        return vstack(parts, format="csr")
