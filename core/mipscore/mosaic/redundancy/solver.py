"""Conjugate gradients for the coefficients of a `Basis`, for `LANES` sets of data at once.

A sample is a sum over some nodes, plus a value that all the samples in its cell of the map share, plus noise. That
value is integrated out cell by cell, so it is never an unknown. Vectors are (row, lane) float32.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.basis import PARENTS, Basis
from mipscore.mosaic.redundancy.lanes import LANES, add_product, fill, load, store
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
def _restrict(values: np.ndarray, parents: np.ndarray, shares: np.ndarray) -> None:
    """The transpose of `_synthesise`, in place."""
    for node in range(len(parents) - 1, -1, -1):
        own = load(values, node)
        for k in range(PARENTS):
            parent = parents[node, k]
            store(values, parent, add_product(load(values, parent), fill(shares[node, k]), own))


@kernel()
def _sample(values: np.ndarray, nodes: np.ndarray, terms: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    for sample in range(len(nodes)):
        total = fill(0)
        for k in range(first, last):
            total = add_product(total, fill(terms[sample, k]), load(values, nodes[sample, k]))
        store(out, sample, total)


@kernel()
def _spread(samples: np.ndarray, nodes: np.ndarray, terms: np.ndarray, values: np.ndarray) -> None:
    values[:] = 0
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
            store(samples, sample, add_product(fill(0), fill(weight[sample]), left))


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
) -> None:
    """`_sample`, `_weigh` and `_spread` in one pass, which is most of each step. `samples` is room for one cell's."""
    out[:] = 0
    for cell in range(len(cell_error)):
        first, total = starts[cell], fill(0)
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
            own = add_product(fill(0), fill(weight[sample]), left)
            for k in range(TERMS):
                node = nodes[sample, k]
                store(out, node, add_product(load(out, node), fill(terms[sample, k]), own))


@kernel()
def _advance(
    length: np.ndarray,
    direction: np.ndarray,
    change: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    scales: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take a step of `length` (1, lane), then put the preconditioned residual in `change` and its size in `sums`.

    Two kinds of move are summed, so that faint and bright skies both converge. One changes a node's coefficient. The
    other changes its value alone, as its children take up the difference.
    """
    forward = load(length, 0)
    back = add_product(fill(0), fill(-1), forward)
    for node in range(len(parents)):
        store(x, node, add_product(load(x, node), forward, load(direction, node)))
        own = add_product(load(residual, node), back, load(change, node))
        store(residual, node, own)
        store(work, node, own)
        for k in range(PARENTS):
            parent = parents[node, k]
            store(work, parent, add_product(load(work, parent), fill(-shares[node, k]), own))
    sums[:] = 0
    for node in range(len(parents)):
        total = add_product(fill(0), fill(scales[node, 1]), load(work, node))
        store(work, node, total)
        for k in range(PARENTS):
            total = add_product(total, fill(-shares[node, k]), load(work, parents[node, k]))
        total = add_product(total, fill(scales[node, 0]), load(residual, node))
        store(change, node, total)
        store(sums, node // _RUN, add_product(load(sums, node // _RUN), total, load(residual, node)))


@kernel()
def _turn(
    keep: np.ndarray,
    change: np.ndarray,
    direction: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """direction = change + keep × direction, with `keep` (1, lane); and `_synthesise` it into `out`."""
    store(out, 0, fill(0))
    for node in range(len(parents)):
        total = add_product(load(change, node), load(keep, 0), load(direction, node))
        store(direction, node, total)
        for k in range(PARENTS):
            total = add_product(total, fill(shares[node, k]), load(out, parents[node, k]))
        store(out, node, total)


@kernel()
def _gather(
    change: np.ndarray,
    other: np.ndarray,
    direction: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    precision: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`_restrict` change + other into `change`, add the prior's part, and sum its product with `direction`."""
    sums[:] = 0
    for node in range(len(parents) - 1, -1, -1):
        own = add_product(load(change, node), fill(1), load(other, node))
        for k in range(PARENTS):
            parent = parents[node, k]
            store(change, parent, add_product(load(change, parent), fill(shares[node, k]), own))
        own = add_product(own, fill(precision[node]), load(direction, node))
        store(change, node, own)
        store(sums, node // _RUN, add_product(load(sums, node // _RUN), own, load(direction, node)))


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

    def _pull(self, samples: np.ndarray, weighting: Weighting, out: np.ndarray) -> np.ndarray:
        _spread(self.weigh(samples, weighting), self._nodes, self._terms, out)
        _restrict(out, *self._tree)
        return out

    def _scales(self, weighting: Weighting) -> np.ndarray:
        """(node, 2): about one over the curvature of χ² along each of the preconditioner's moves."""
        (parents, shares), pull = self._tree, np.empty_like(self._values)
        _spread(self.weigh(np.ones_like(self._samples), weighting), self._nodes, self._terms, pull)
        direct = pull[:, 0].copy()
        _restrict(pull, *self._tree)
        children = np.bincount(parents.ravel(), (shares**2 * weighting.precision[:, None]).ravel(), len(parents))
        curvature = np.column_stack([pull[:, 0], direct + children]).clip(0) + weighting.precision[:, None]
        return (1 / curvature).astype(np.float32)

    def _halves(self, weighting: Weighting, values: np.ndarray, outs: np.ndarray) -> list[partial]:
        """`_through_samples` for each half of the cells. They are halved on one thread too, to round alike."""
        middle, room = len(self._starts) // 2, np.diff(self._starts).max()
        parts = (self._starts[: middle + 1], slice(middle)), (self._starts[middle:], slice(middle, None))
        shared = values, self._nodes, self._terms, weighting.weight
        return [
            partial(_through_samples, *shared, starts, weighting.cell_error[cells], np.empty((room, LANES), "f4"), out)
            for (starts, cells), out in zip(parts, outs, strict=True)
        ]

    def solve(
        self, data: np.ndarray, weighting: Weighting, x: np.ndarray, steps: int, gain: float, progress: Progress
    ) -> bool:
        """Move the coefficients `x` (node, lane) to fit `data` (sample, lane), and tell whether they settled."""
        scales, previous, gains = self._scales(weighting), np.zeros(LANES), list[float]()
        (residual, direction, work), changes = np.zeros((3, *x.shape), x.dtype), np.zeros((2, *x.shape), x.dtype)
        change, halves = changes[0], self._halves(weighting, work, changes)
        length, sums = np.zeros((1, LANES), x.dtype), np.empty((len(x) // _RUN + 1, LANES), x.dtype)
        self._pull(data - self.model(x), weighting, residual)
        residual -= weighting.precision[:, None] * x
        for step in range(steps + 1):
            _advance(length, direction, change, x, residual, *self._tree, scales, work, sums)
            settled = step > _PATIENCE and sum(gains[-_PATIENCE:]) < gain
            if settled or step == steps:
                break
            progress(1 - 0.98**step)
            size = sums.sum(axis=0, dtype=float)
            _turn(_ratio(size, previous), change, direction, *self._tree, work)
            self._both(*halves)
            _gather(*changes, direction, *self._tree, weighting.precision, sums)
            length, previous = _ratio(size, sums.sum(axis=0, dtype=float)), size
            gains.append(length[0, 0] * size[0])
        return settled
