"""Slow additive drift of each pixel, each column and the whole array, solved for together with the sky.

The drift is linear between knots in time, with a random walk as its prior. On blank sky a measurement constrains it
directly. On a source it does so only against the other measurements in its cell and, weakly, in the cells on either
side across the scan: a stripe one column wide is no part of any sky. The prior interpolates the rest in time.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.drift_sizes import DriftSizes
from mipscore.mosaic.redundancy.knots import Knots, knot_sums

_MOST_STEPS = 60
_TOLERANCE = 1e-3


@kernel()
def _solve_tridiagonal(diagonal: np.ndarray, beside: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One symmetric system for each column of the (knot, n) arrays."""
    pivot, x = diagonal.copy(), right.copy()
    for k in range(1, len(x)):
        for p in range(x.shape[1]):
            factor = beside[k - 1, p] / pivot[k - 1, p]
            pivot[k, p] -= factor * beside[k - 1, p]
            x[k, p] -= factor * x[k - 1, p]
    for p in range(x.shape[1]):
        x[-1, p] /= pivot[-1, p]
    for k in range(len(x) - 2, -1, -1):
        for p in range(x.shape[1]):
            x[k, p] = (x[k, p] - beside[k, p] * x[k + 1, p]) / pivot[k, p]
    return x


def _tridiagonal_times(diagonal: np.ndarray, beside: np.ndarray, x: np.ndarray) -> np.ndarray:
    product = diagonal * x
    product[:-1] += beside[:-1] * x[1:]
    product[1:] += beside[:-1] * x[:-1]
    return product


class Levels:
    """Splits (knot, pixel) values into three orthogonal parts: within a column, between columns, and the array's."""

    def __init__(self, live: np.ndarray) -> None:
        self.column = np.unique(np.nonzero(live)[1], return_inverse=True)[1]
        self.sizes = np.bincount(self.column)
        self._order, self._starts = np.argsort(self.column, kind="stable"), np.cumsum(self.sizes) - self.sizes

    def column_means(self, x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x[:, self._order], self._starts, axis=1) / self.sizes

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Shaped (knot, pixel), (knot, column) and (knot, 1)."""
        columns, overall = self.column_means(x), x.mean(axis=1, keepdims=True)
        return x - columns[:, self.column], columns - overall, overall

    def join(self, within: np.ndarray, between: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """The sum of the parts, each first confined to its own kind."""
        between = between - between @ self.sizes[:, None] / len(self.column)
        return within + (between + overall - self.column_means(within))[:, self.column]


@dataclass(frozen=True, eq=False)
class _Sources:
    """The measurements on sources: flat (knot, pixel) index, fraction to the next knot, cell and weight."""

    at: np.ndarray
    fraction: np.ndarray
    cell: np.ndarray
    weight: np.ndarray
    sky: np.ndarray
    """The banded Cholesky factor of the precision of the cells' sky."""

    def leak(self, x: np.ndarray) -> np.ndarray:
        """The part of the pull of drift `x` on the knots that the sky takes up instead."""
        sums = _gather(x.ravel(), x.shape[1], self.at, self.fraction, self.cell, self.weight, self.sky.shape[1])
        return self.spread(sums, x.shape)

    def spread(self, sums: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        from scipy.linalg import cho_solve_banded

        sky = cho_solve_banded((self.sky, True), sums, check_finite=False)
        return _scatter(sky, shape[0] * shape[1], shape[1], self.at, self.fraction, self.cell, self.weight).reshape(
            shape
        )


@kernel()
def _gather(
    x: np.ndarray, pixels: int, at: np.ndarray, fraction: np.ndarray, cell: np.ndarray, weight: np.ndarray, cells: int
) -> np.ndarray:
    sums = np.zeros(cells)
    for s in range(len(at)):
        sums[cell[s]] += weight[s] * (x[at[s]] + fraction[s] * (x[at[s] + pixels] - x[at[s]]))
    return sums


@kernel()
def _scatter(
    sky: np.ndarray, size: int, pixels: int, at: np.ndarray, fraction: np.ndarray, cell: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    x = np.zeros(size)
    for s in range(len(at)):
        pull = weight[s] * sky[cell[s]]
        x[at[s]] += pull * (1 - fraction[s])
        x[at[s] + pixels] += pull * fraction[s]
    return x


def _sky_precision(cell_weight: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Factor the cells' weights plus `stiffness` × (second difference about each cell)²."""
    from scipy.linalg import cholesky_banded

    before, after = np.roll(stiffness, 1), np.roll(stiffness, -1)
    bands = np.stack([cell_weight + before + 4 * stiffness + after, -2 * (stiffness + after), after])
    bands[0] += 1e-9 * bands[0] + 1e-30
    return cholesky_banded(bands, lower=True, check_finite=False)


def _priors(knots: Knots, levels: Levels, sizes: DriftSizes, floor: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The tridiagonal precision, (knot, 1), of each of the three parts. `floor` stands in for a variance of 0."""
    members = np.array([1, np.median(levels.sizes), len(levels.column)])
    per_aor = np.bincount(knots.aor)[knots.aor]
    priors = []
    for offset, walk in zip(np.cumsum(members * sizes.offset), np.cumsum(members * sizes.walk), strict=True):
        link = np.append(1 / (max(walk, floor / knots.count) * knots.steps), 0)
        diagonal = link + np.roll(link, 1) + 1 / (max(offset + walk, floor) * per_aor)
        priors.append((diagonal[:, None], -link[:, None]))
    return priors


def solve_drift(
    knots: Knots,
    levels: Levels,
    sizes: DriftSizes,
    values: np.ndarray,
    weights: np.ndarray,
    cell: np.ndarray,
    source: np.ndarray,
    stiffness: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """The drift (knot, pixel), by conjugate gradients from `start`.

    The other arrays are (frame, pixel): measurements less the background, their weights and cells, and whether they
    lie on a source. `stiffness` is one over the variance of the sky's second difference at each cell of a flat map.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    right, _, diagonal, beside = knot_sums(values, weights, knots.left, knots.fraction, knots.count)
    flat = np.flatnonzero(source & (weights > 0))
    frame, pixel = np.divmod(flat, values.shape[1])
    own, weight = cell.ravel()[flat], weights.ravel()[flat]
    # Only the cells that take part are kept, in order; the first always is, so that there is one.
    kept = np.bincount(own, minlength=len(stiffness)) + np.convolve(stiffness, np.ones(3), "same") > 0
    kept[0] = True
    own, count = (np.cumsum(kept) - 1)[own], int(kept.sum())
    sky = _sky_precision(np.bincount(own, weight, count), stiffness[kept])
    sources = _Sources(knots.left[frame] * values.shape[1] + pixel, knots.fraction[frame], own, weight, sky)
    right = right - sources.spread(np.bincount(own, weight.astype(float) * values.ravel()[flat], count), start.shape)
    priors = _priors(knots, levels, sizes, 1e-6 / max(diagonal.mean(), 1e-30))

    def times(vector: np.ndarray) -> np.ndarray:
        x = vector.reshape(start.shape)
        prior = levels.join(
            *(_tridiagonal_times(*each, part) for each, part in zip(priors, levels.split(x), strict=True))
        )
        return (_tridiagonal_times(diagonal, beside, x) - sources.leak(x) + prior).ravel()

    # Sources are counted at part weight, since the sky takes up much of what they say.
    blank = knot_sums(values, np.where(source, weights / 4, weights), knots.left, knots.fraction, knots.count)[2:]
    pooled = [blank, [levels.column_means(each) for each in blank], blank.mean(axis=2, keepdims=True)]
    systems = [(data[0] + prior[0], data[1] + prior[1]) for data, prior in zip(pooled, priors, strict=True)]

    def precondition(vector: np.ndarray) -> np.ndarray:
        parts = levels.split(vector.reshape(start.shape))
        solved = (
            _solve_tridiagonal(*system, np.ascontiguousarray(part)) for system, part in zip(systems, parts, strict=True)
        )
        return levels.join(*solved).ravel()

    matrix, inverse = (LinearOperator((start.size, start.size), each, dtype=float) for each in (times, precondition))
    solution, _ = cg(matrix, right.ravel(), start.ravel(), rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=inverse)
    return solution.reshape(start.shape)
