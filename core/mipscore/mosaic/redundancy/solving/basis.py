"""The unknowns of the map-maker: quadratic B-splines on a ladder of scales, for the sky and for the drifts.

Each level has half the resolution of the one below. Its coefficients are independent, with a variance of their own. Any
power spectrum is a set of such variances, and a bright source is a patch in which they are larger.
"""

from dataclasses import dataclass

import numpy as np

PARENTS = 4
"""A node takes its value from this many nodes of the next coarser level at most."""


@dataclass(frozen=True)
class Level:
    """Nodes `start` onward, as an image of `shape`: (y, x) for the sky, or (series, knot) for a drift."""

    start: int
    shape: tuple[int, int]

    @property
    def nodes(self) -> slice:
        return slice(self.start, self.start + self.shape[0] * self.shape[1])

    def index(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return self.start + row * self.shape[1] + column


def coarser(size: int) -> int:
    """The nodes along an axis of the next level. Node i of a level with spacing h is centred on (i − ½) h."""
    return (size + 1) // 2 + 1


def spline_weights(part: np.ndarray) -> np.ndarray:
    """(..., 3): of the three nodes that reach a position, which is this `part` of the way through a spacing."""
    part = part.astype(np.float32)
    return np.stack([(1 - part) ** 2 / 2, 0.5 + part - part**2, part**2 / 2], axis=-1)


def _refinement(size: int, coarse: int) -> tuple[np.ndarray, np.ndarray]:
    """(size, 2): the two parents of each node along one axis, and their weights."""
    node = np.arange(size)
    near = (node + 1) // 2
    parents = np.column_stack([near, near + 1 - 2 * (node % 2)]) if coarse > 1 else np.zeros((size, 2), int)
    return parents, np.tile([0.75, 0.25], (size, 1))


class Basis:
    """Nodes in an order in which parents come first. A node's value is its coefficient plus its parents' values."""

    def __init__(self) -> None:
        self.parents = np.empty((0, PARENTS), np.uint32)
        self.weights = np.empty((0, PARENTS), np.float32)

    def __len__(self) -> int:
        return len(self.parents)

    def _add(self, shape: tuple[int, int], parents: np.ndarray | int = 0, weights: np.ndarray | float = 0.0) -> Level:
        level = Level(len(self), shape)
        full = (*shape, 2, 2)
        self.parents = np.concatenate(
            [self.parents, np.broadcast_to(parents, full).reshape(-1, PARENTS).astype(np.uint32)]
        )
        self.weights = np.concatenate(
            [self.weights, np.broadcast_to(weights, full).reshape(-1, PARENTS).astype(np.float32)]
        )
        return level

    def add_sky(self, shape: tuple[int, int]) -> list[Level]:
        """Levels for a map of `shape` cells, the finest first. Its nodes are two cells apart."""
        shapes = [(coarser(shape[0] + 2), coarser(shape[1] + 2))]
        while max(shapes[-1]) > 4:
            shapes.append((coarser(shapes[-1][0]), coarser(shapes[-1][1])))
        levels = [self._add(shapes.pop())]
        for rows, columns in reversed(shapes):
            (y, along_y) = _refinement(rows, 2)
            (x, along_x) = _refinement(columns, 2)
            parents = levels[0].index(y[:, None, :, None], x[None, :, None, :])
            levels.insert(0, self._add((rows, columns), parents, along_y[:, None, :, None] * along_x[None, :, None, :]))
        return levels

    def add_drifts(self, series: int, knots: int) -> list[Level]:
        """Levels for independent `series` in time, the finest first. The last is one constant for each."""
        sizes = [knots]
        while sizes[-1] > 1:
            sizes.append(coarser(sizes[-1]) if sizes[-1] > 4 else 1)
        levels = [self._add((series, sizes.pop()))]
        for size in reversed(sizes):
            knot, along = _refinement(size, levels[0].shape[1])
            parents = levels[0].index(np.arange(series)[:, None, None, None], knot[None, :, None, :])
            levels.insert(0, self._add((series, size), parents, along[None, :, None, :] * np.array([[1], [0]])))
        return levels

    def share(self, common: list[Level], among: list[Level], row: np.ndarray) -> None:
        """Add series `row[k]` of the drifts `common`, which were made earlier, to series k of `among`.

        Each level joins its own like. Joining only the finest would be the same model, but slower to solve.
        """
        for shared, own in zip(common, among, strict=True):
            self.weights[shared.nodes] = 0
            self.parents[own.nodes, -1] = shared.index(row[:, None], np.arange(own.shape[1])).ravel()
            self.weights[own.nodes, -1] = 1
