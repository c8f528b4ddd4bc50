"""Conjugate gradients for the coefficients of a `Basis`, for `LANES` sets of data at once.

A sample is a sum over some nodes, plus a value that all the samples in its cell of the map share, plus noise. That
value is integrated out cell by cell, so it is never an unknown. Vectors are (row, lane) float32.

The preconditioner is a Kalman smoother on the ladder of scales: one sweep up and one down. It would be exact if
neighbouring splines did not overlap, and if the sky and the drifts did not share their samples.
"""

import statistics
from dataclasses import dataclass
from functools import partial

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.solving.basis import PARENTS, Basis
from mipscore.mosaic.redundancy.solving.lanes import FIRST_SIMULATION, LANES, load_row, store_row, zeros
from mipscore.mosaic.redundancy.solving.sampling import RUN, Sampling, sample, spread, through_samples, weigh
from mipscore.parallel import Both, Progress, in_turn
from mipscore.vectors import add_product

_PATIENCE = 5
"""Steps over which the gain in χ² is summed."""
_WORTH_TWO_THREADS = 15_000
"""Samples. With fewer, handing over half of a step takes longer than doing it."""
_FIRST_SHARE = 0.6
"""Of the samples. The second thread starts later, and has to fetch the nodes from the first one's cache."""
_RUN = 256
"""Nodes whose products are summed in single precision."""


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """When the solver stops."""

    max_steps: int
    chi2_gain: float
    """The solution has converged when χ² falls by less than this in `_PATIENCE` steps."""


@kernel()
def _synthesise(coefficients: np.ndarray, parents: np.ndarray, shares: np.ndarray, values: np.ndarray) -> None:
    """Each node's value: its coefficient plus its parents' values."""
    store_row(zeros(), values, 0)
    for node in range(len(parents)):
        total = load_row(coefficients, node)
        for k in range(PARENTS):
            total = add_product(total, shares[node, k], load_row(values, parents[node, k]))
        store_row(total, values, node)


@kernel()
def _pass_up(information: np.ndarray, precision: np.ndarray, parents: np.ndarray, shares: np.ndarray) -> None:
    """Add to each node's inverse variance a share of each child's, 1 / (1 / information + 1 / precision)."""
    for node in range(len(parents) - 1, -1, -1):
        passed = information[node] * precision[node] / (information[node] + precision[node])
        for k in range(PARENTS):
            information[parents[node, k]] += shares[node, k] * passed


@kernel()
def _advance(
    length: np.ndarray,
    direction: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    changes: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    filters: np.ndarray,
    move: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take a step of `length` (1, lane), and make the preconditioner's sweep from the finest level up.

    `residual` is Aᵀ N⁻¹ (data − model) for each node's value. The step lowers it by the two `changes`, which are then
    cleared. `move` must be clear, and gets the best change of each coefficient for fixed parents. The size of the
    preconditioned residual is added to `sums`.
    """
    forward = load_row(length, 0)
    first = changes[0]
    second = changes[1]
    back = -1 * forward
    for node in range(len(parents) - 1, -1, -1):
        now = add_product(load_row(x, node), forward, load_row(direction, node))
        own = add_product(load_row(residual, node), back, load_row(first, node) + load_row(second, node))
        store_row(now, x, node)
        store_row(own, residual, node)
        store_row(zeros(), first, node)
        store_row(zeros(), second, node)
        own += load_row(move, node)
        information = filters[node, 0]
        precision = filters[node, 1]
        variance = filters[node, 2]
        passed = precision * variance * add_product(own, information, now)
        for k in range(PARENTS):
            parent = parents[node, k]
            store_row(add_product(load_row(move, parent), shares[node, k], passed), move, parent)
        gradient = add_product(own, -precision, now)
        best = variance * gradient
        store_row(best, move, node)
        store_row(add_product(load_row(sums, node // _RUN), best, gradient), sums, node // _RUN)


@kernel()
def _turn(
    keep: np.ndarray,
    move: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    filters: np.ndarray,
    work: np.ndarray,
    direction: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Make the preconditioner's sweep down, clear `move`, and add the result to `keep` (1, lane) × `direction`.

    `values` follows as the `_synthesise` of the direction, and the priors' curvature along it is added to `sums`.
    """
    kept = load_row(keep, 0)
    for node in range(len(parents)):
        above = zeros()
        for k in range(PARENTS):
            above = add_product(above, shares[node, k], load_row(work, parents[node, k]))
        information = filters[node, 0]
        precision = filters[node, 1]
        variance = filters[node, 2]
        best = load_row(move, node)
        store_row(zeros(), move, node)
        value = add_product(best, precision * variance, above)
        store_row(value, work, node)
        store_row(add_product(value, kept, load_row(values, node)), values, node)
        own = add_product(add_product(best, -information * variance, above), kept, load_row(direction, node))
        store_row(own, direction, node)
        store_row(add_product(load_row(sums, node // _RUN), precision * own, own), sums, node // _RUN)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros(LANES), where=denominator > 1e-30).astype(np.float32)[None]


@dataclass(frozen=True, eq=False)
class Weighting:
    """The noise and the priors."""

    weight: np.ndarray
    """(sample,) float32: one over the variance of the noise."""
    cell_error: np.ndarray
    """(cell,) float32: one over the sum of the cell's weights and its prior's precision."""
    precision: np.ndarray
    """(node,) float32: one over the variance of each coefficient's prior."""


class Solver:
    """`unseen` (node,) is a change of the coefficients that leaves every sample as it is.

    Only the priors decide on it, which the preconditioner cannot know, so it is solved for exactly at each step.
    """

    def __init__(self, basis: Basis, sampling: Sampling, unseen: np.ndarray, both: Both = in_turn) -> None:
        self._unseen = np.flatnonzero(unseen), unseen[unseen != 0]
        self._both = both if len(sampling.knots) > _WORTH_TWO_THREADS else in_turn
        self._tree = (basis.parents, basis.weights)
        self._patches = (sampling, 0, len(sampling.corners))
        self._values = np.zeros((len(basis), LANES), np.float32)
        self._samples = np.zeros((len(sampling.knots), LANES), np.float32)

    def model(self, coefficients: np.ndarray, nodes: slice = slice(None)) -> np.ndarray:
        """(sample, lane): what the values of these nodes add up to."""
        samples = np.empty_like(self._samples)
        (start, stop, _) = nodes.indices(len(coefficients))
        _synthesise(coefficients, *self._tree, self._values)
        self._values[:start] = self._values[stop:] = 0
        sample(*self._patches, self._values, samples)
        return samples

    def weigh(self, samples: np.ndarray, weighting: Weighting) -> np.ndarray:
        """Multiply the samples, in place, by the inverse covariance of the noise and the cells' values."""
        weigh(*self._patches, weighting.weight, weighting.cell_error, samples, np.empty((1, LANES), np.float32))
        return samples

    def _back_project(self, samples: np.ndarray, weighting: Weighting) -> np.ndarray:
        """(node, lane): Aᵀ N⁻¹ samples, where A takes the nodes' values to the samples. These are overwritten."""
        projected = np.zeros_like(self._values)
        spread(*self._patches, self.weigh(samples, weighting), projected)
        return projected

    def _filters(self, weighting: Weighting) -> np.ndarray:
        """(node, 3): the inverse variance of each node's value from the data, that of its prior, and 1 / their sum."""
        self._samples.fill(1)
        information = self._back_project(self._samples, weighting)[:, 0].astype(float).clip(0)
        precision = weighting.precision
        _pass_up(information, precision, *self._tree)
        return np.stack([information, precision, 1 / (information + precision)], axis=1, dtype=np.float32)

    def _parts(self, weighting: Weighting, values: np.ndarray, sums: np.ndarray, outs: np.ndarray) -> list[partial]:
        """`through_samples` for two parts of the samples. They are split on one thread too, to round alike."""
        sampling, _, patches = self._patches
        before = sampling.starts[sampling.first_cells]
        middle = int(before.searchsorted(_FIRST_SHARE * len(self._samples))) // RUN * RUN
        shared = weighting.weight, weighting.cell_error, values, self._samples, sums
        spans = zip((0, middle), (middle, patches), outs, strict=True)
        return [partial(through_samples, sampling, first, last, *shared, out) for first, last, out in spans]

    def _deflate(self, coefficients: np.ndarray, weighting: Weighting) -> np.ndarray:
        """Add the best amount of the unseen change, in place. Returns (lane,): what that takes off the priors' χ²."""
        nodes, change = self._unseen
        weighted = change * weighting.precision[nodes].astype(float)
        amount = weighted @ coefficients[nodes] / (weighted @ change)
        coefficients[nodes] -= change[:, None] * amount
        return amount**2 * (weighted @ change)

    def solve(
        self, data: np.ndarray, weighting: Weighting, x: np.ndarray, *, tolerance: Tolerance, progress: Progress
    ) -> bool:
        """Move the coefficients `x` (node, lane) to fit `data` (sample, lane), and tell whether they settled."""
        self._deflate(x, weighting)
        filters = self._filters(weighting)
        residual = self._back_project(data - self.model(x), weighting)
        (direction, values, move, work) = np.zeros((4, *x.shape), x.dtype)
        changes = np.zeros((2, *x.shape), x.dtype)
        sums = np.zeros((3, max(len(x) // _RUN, self._patches[2] // RUN) + 1, LANES), x.dtype)
        parts = self._parts(weighting, values, sums[2], changes)
        length = np.zeros((1, LANES), x.dtype)
        previous = np.zeros(LANES)
        gains = list[float]()
        for step in range(tolerance.max_steps + 1):
            sums.fill(0)
            _advance(length, direction, x, residual, changes, *self._tree, filters, move, sums[0])
            settled = step > _PATIENCE and sum(gains[-_PATIENCE:]) < tolerance.chi2_gain
            if settled or step == tolerance.max_steps:
                break
            progress(1 - 0.96**step)
            size = sums[0].sum(axis=0, dtype=float)
            _turn(_ratio(size, previous), move, *self._tree, filters, work, direction, values, sums[1])
            self._both(*parts)
            curvature = sums[1:].sum(axis=(0, 1), dtype=float) - self._deflate(direction, weighting)
            length = _ratio(size, curvature)
            previous = size
            # One lane can stall on the widest structure for many steps, so the simulations must have settled too.
            gained = (length[0] * size).tolist()
            gains.append(max(gained[0], statistics.median_high(gained[FIRST_SIMULATION:])))
        return settled
