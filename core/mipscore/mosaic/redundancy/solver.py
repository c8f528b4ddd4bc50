"""Conjugate gradients for the coefficients of a `Basis`, for `LANES` sets of data at once.

A sample is a sum over some nodes, plus a value that all the samples in its cell of the map share, plus noise. That
value is integrated out cell by cell, so it is never an unknown. Vectors are (row, lane) float32.

The preconditioner is a Kalman smoother on the ladder of scales: one sweep up and one down. It would be exact if
neighbouring splines did not overlap, and if the sky and the drifts did not share their samples.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.basis import PARENTS, Basis
from mipscore.mosaic.redundancy.lanes import LANES, add_product, fill, load, product, store
from mipscore.parallel import Both, Progress, in_turn

_PATIENCE = 10
"""Steps over which the gain in χ² is summed."""
_RUN = 256
"""Nodes whose products are summed in single precision."""
TERMS = 14
"""Nodes in each sample: 3×3 of the sky, 3 of a drift, and 2 for the shapes of what follows a stim flash."""


@kernel()
def _synthesise(coefficients: np.ndarray, parents: np.ndarray, shares: np.ndarray, values: np.ndarray) -> None:
    """Each node's value: its coefficient plus its parents' values."""
    store(values, 0, fill(0))
    for node in range(len(parents)):
        total = load(coefficients, node)
        for k in range(PARENTS):
            total = add_product(total, fill(shares[node, k]), load(values, parents[node, k]))
        store(values, node, total)


@kernel()
def _sample(values: np.ndarray, nodes: np.ndarray, terms: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    for sample in range(len(nodes)):
        total = fill(0)
        for k in range(first, last):
            total = add_product(total, fill(terms[sample, k]), load(values, nodes[sample, k]))
        store(out, sample, total)


@kernel()
def _spread(samples: np.ndarray, nodes: np.ndarray, terms: np.ndarray, values: np.ndarray) -> None:
    for sample in range(len(nodes)):
        own = load(samples, sample)
        for k in range(TERMS):
            node = nodes[sample, k]
            store(values, node, add_product(load(values, node), fill(terms[sample, k]), own))


@kernel()
def _weigh(samples: np.ndarray, starts: np.ndarray, weight: np.ndarray, cell_error: np.ndarray) -> None:
    """In place: the weight times each sample less the best value for its cell, whose variance is `cell_error`."""
    for cell in range(len(cell_error)):
        total = fill(0)
        for sample in range(starts[cell], starts[cell + 1]):
            total = add_product(total, fill(weight[sample]), load(samples, sample))
        for sample in range(starts[cell], starts[cell + 1]):
            left = add_product(load(samples, sample), fill(-cell_error[cell]), total)
            store(samples, sample, product(fill(weight[sample]), left))


@kernel()
def _through_samples(
    values: np.ndarray,
    nodes: np.ndarray,
    terms: np.ndarray,
    weight: np.ndarray,
    starts: np.ndarray,
    cell_error: np.ndarray,
    samples: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`_sample`, `_weigh` and `_spread` in one pass, which is most of each step.

    It adds to `out`, and sums each sample times its weighed self. `samples` is room for one cell's.
    """
    sums[:] = 0
    for cell in range(len(cell_error)):
        first, total, square = starts[cell], fill(0), load(sums, cell // _RUN)
        for sample in range(first, starts[cell + 1]):
            even, odd = fill(0), fill(0)
            for k in range(0, TERMS, 2):
                even = add_product(even, fill(terms[sample, k]), load(values, nodes[sample, k]))
                odd = add_product(odd, fill(terms[sample, k + 1]), load(values, nodes[sample, k + 1]))
            own = add_product(even, fill(1), odd)
            store(samples, sample - first, own)
            total = add_product(total, fill(weight[sample]), own)
        for sample in range(first, starts[cell + 1]):
            left = add_product(load(samples, sample - first), fill(-cell_error[cell]), total)
            own = product(fill(weight[sample]), left)
            square = add_product(square, own, load(samples, sample - first))
            for k in range(TERMS):
                node = nodes[sample, k]
                store(out, node, add_product(load(out, node), fill(terms[sample, k]), own))
        store(sums, cell // _RUN, square)


@kernel()
def _pass_up(information: np.ndarray, precision: np.ndarray, parents: np.ndarray, shares: np.ndarray) -> None:
    """Add to each node's inverse variance what its children tell of it, through their own priors."""
    for node in range(len(parents) - 1, -1, -1):
        passed = information[node] * precision[node] / (information[node] + precision[node])
        for k in range(PARENTS):
            information[parents[node, k]] += shares[node, k] * passed


@kernel()
def _advance(
    length: np.ndarray,
    direction: np.ndarray,
    x: np.ndarray,
    pull: np.ndarray,
    changes: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    filters: np.ndarray,
    move: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take a step of `length` (1, lane), and make the preconditioner's sweep from the finest level up.

    `pull` is that of the data on each node's value, and the step lowers it by the two `changes`, which are then
    cleared. `move` must be clear, and gets the best change of each coefficient for fixed parents. `sums` gets the
    size of the preconditioned residual.
    """
    forward, first, second = load(length, 0), changes[0], changes[1]
    back, sums[:] = product(fill(-1), forward), 0
    for node in range(len(parents) - 1, -1, -1):
        now = add_product(load(x, node), forward, load(direction, node))
        own = add_product(load(pull, node), back, add_product(load(first, node), fill(1), load(second, node)))
        store(x, node, now)
        store(pull, node, own)
        store(first, node, fill(0))
        store(second, node, fill(0))
        own = add_product(own, fill(1), load(move, node))
        information, precision, variance = filters[node, 0], filters[node, 1], filters[node, 2]
        passed = product(fill(precision * variance), add_product(own, fill(information), now))
        for k in range(PARENTS):
            parent = parents[node, k]
            store(move, parent, add_product(load(move, parent), fill(shares[node, k]), passed))
        gradient = add_product(own, fill(-precision), now)
        best = product(fill(variance), gradient)
        store(move, node, best)
        store(sums, node // _RUN, add_product(load(sums, node // _RUN), best, gradient))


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

    `values` follows as the `_synthesise` of the direction, and `sums` gets the priors' curvature along it.
    """
    kept, sums[:] = load(keep, 0), 0
    for node in range(len(parents)):
        above = fill(0)
        for k in range(PARENTS):
            above = add_product(above, fill(shares[node, k]), load(work, parents[node, k]))
        information, precision, variance = filters[node, 0], filters[node, 1], filters[node, 2]
        best = load(move, node)
        store(move, node, fill(0))
        value = add_product(best, fill(precision * variance), above)
        store(work, node, value)
        store(values, node, add_product(value, kept, load(values, node)))
        own = add_product(add_product(best, fill(-information * variance), above), kept, load(direction, node))
        store(direction, node, own)
        store(sums, node // _RUN, add_product(load(sums, node // _RUN), product(fill(precision), own), own))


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
    """For samples that are sorted by cell: those of cell k run from `starts[k]` to `starts[k + 1]`."""

    def __init__(
        self, basis: Basis, starts: np.ndarray, nodes: np.ndarray, terms: np.ndarray, both: Both = in_turn
    ) -> None:
        self._both = both
        self._tree, self._starts, self._nodes, self._terms = (basis.parents, basis.weights), starts, nodes, terms
        self._values, self._samples = (np.zeros((len(each), LANES), np.float32) for each in (basis, nodes))

    def model(self, coefficients: np.ndarray, terms: slice = slice(0, TERMS)) -> np.ndarray:
        """(sample, lane): the sum of these terms of each sample."""
        samples = np.empty_like(self._samples)
        _synthesise(coefficients, *self._tree, self._values)
        _sample(self._values, self._nodes, self._terms, terms.start, terms.stop, samples)
        return samples

    def weigh(self, samples: np.ndarray, weighting: Weighting) -> np.ndarray:
        """Multiply the samples, in place, by the inverse covariance of the noise and the cells' values."""
        _weigh(samples, self._starts, weighting.weight, weighting.cell_error)
        return samples

    def _pull(self, samples: np.ndarray, weighting: Weighting) -> np.ndarray:
        """(node, lane): of the samples on each node's value. They are overwritten."""
        pull = np.zeros_like(self._values)
        _spread(self.weigh(samples, weighting), self._nodes, self._terms, pull)
        return pull

    def _filters(self, information: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """(node, 3): what the data tell of each node's value, its prior's precision, and one over their sum."""
        information = information.astype(float).clip(0)
        _pass_up(information, precision, *self._tree)
        return np.column_stack([information, precision, 1 / (information + precision)]).astype(np.float32)

    def _halves(self, weighting: Weighting, values: np.ndarray, outs: np.ndarray, sums: np.ndarray) -> list[partial]:
        """`_through_samples` for each half of the cells. They are halved on one thread too, to round alike."""
        middle, room = len(self._starts) // 2, (np.diff(self._starts).max(), LANES)
        parts = (self._starts[: middle + 1], slice(middle)), (self._starts[middle:], slice(middle, None))
        shared = values, self._nodes, self._terms, weighting.weight
        return [
            partial(_through_samples, *shared, starts, weighting.cell_error[cells], np.empty(room, "f4"), *results)
            for (starts, cells), *results in zip(parts, outs, sums, strict=True)
        ]

    def solve(
        self, data: np.ndarray, weighting: Weighting, x: np.ndarray, steps: int, gain: float, progress: Progress
    ) -> bool:
        """Move the coefficients `x` (node, lane) to fit `data` (sample, lane), and tell whether they settled."""
        information = self._pull(np.ones_like(data), weighting)[:, 0]
        filters, pull = self._filters(information, weighting.precision), self._pull(data - self.model(x), weighting)
        (direction, values, move, work), changes = np.zeros((4, *x.shape), x.dtype), np.zeros((2, *x.shape), x.dtype)
        sums = np.empty((3, max(len(x), len(self._starts)) // _RUN + 1, LANES), x.dtype)
        halves, length = self._halves(weighting, values, changes, sums[1:]), np.zeros((1, LANES), x.dtype)
        previous, gains = np.zeros(LANES), list[float]()
        for step in range(steps + 1):
            _advance(length, direction, x, pull, changes, *self._tree, filters, move, sums[0])
            settled = step > _PATIENCE and sum(gains[-_PATIENCE:]) < gain
            if settled or step == steps:
                break
            progress(1 - 0.96**step)
            size = sums[0].sum(axis=0, dtype=float)
            _turn(_ratio(size, previous), move, *self._tree, filters, work, direction, values, sums[0])
            self._both(*halves)
            length, previous = _ratio(size, sums.sum(axis=(0, 1), dtype=float)), size
            gains.append(length[0, 0] * size[0])
        return settled
