"""From the values of the nodes to the samples, and back. Vectors are (row, lane) float32.

Samples are sorted by cell, and cells by *patch*: the 2×2 cells that lie under the same 3×3 nodes of the sky. Those
nodes stay in registers through a patch.
"""

from typing import Any, NamedTuple

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.mosaic.redundancy.samples import Samples
from mipscore.mosaic.redundancy.solving.basis import Level, spline_weights
from mipscore.mosaic.redundancy.solving.lanes import load_row, store_row, zeros
from mipscore.vectors import add_product

RUN = 64
"""Patches that are worked through while they are in the processor's cache."""
_Y = 0
_X = 3
_TIME = 6
_FLASH = 9
_ONE = np.uint64(1)
"""Numba checks a signed index for being negative."""


class Sampling(NamedTuple):
    """A sample is a sum over 3×3 nodes of the sky, 3 of a drift, and the last 2 nodes of all, which follow a flash."""

    corners: np.ndarray
    """(patch,) uint32: its first node of the sky."""
    width: np.uint64
    """Of the sky's finest level, in nodes."""
    first_cells: np.ndarray
    """(patch + 1,) uint32."""
    starts: np.ndarray
    """(cell + 1,) uint32: each cell's first sample."""
    knots: np.ndarray
    """(sample,) uint32: its first node of the drift."""
    terms: np.ndarray
    """(sample, 11) float32: the splines' weights along y, along x and in time, and the two shapes after a flash."""

    @classmethod
    def of(cls, samples: Samples, sky: Level, drift: Level, *, spacing: float, flash: np.ndarray) -> "Sampling":
        """For the finest levels. The drift's knots are `spacing` s apart, and `flash` is (sample, 2)."""
        terms = np.empty((len(samples), 11), np.float32)
        cell = np.divmod(samples.cell, samples.shape[1])
        for at, index, offset in zip((_Y, _X), cell, samples.offset, strict=True):
            terms[:, at : at + 3] = spline_weights((index % 2 + 0.5 + offset) / 2)
        knot, part = np.divmod(samples.seconds / spacing, 1)
        terms[:, _TIME:_FLASH] = spline_weights(part)
        terms[:, _FLASH:] = flash
        corners = sky.index(cell[0] // 2, cell[1] // 2)[samples.starts[:-1]]
        first = np.flatnonzero(np.diff(corners, prepend=-1))
        return cls(
            corners[first].astype(np.uint32),
            np.uint64(sky.shape[1]),
            np.append(first, len(corners)).astype(np.uint32),
            samples.starts,
            drift.index(samples.series, knot.astype(int)).astype(np.uint32),
            terms,
        )


@inner_kernel()
def _load_three(values: np.ndarray, node: Any) -> Any:
    return load_row(values, node), load_row(values, node + _ONE), load_row(values, node + _ONE + _ONE)


@inner_kernel(forceinline=True)
def _load_nine(values: np.ndarray, node: Any, width: Any) -> Any:
    """Three rows of three, from the corner `node`."""
    return _load_three(values, node), _load_three(values, node + width), _load_three(values, node + width + width)


@inner_kernel()
def _store_three(values: np.ndarray, node: Any, three: Any) -> None:
    store_row(three[0], values, node)
    store_row(three[1], values, node + _ONE)
    store_row(three[2], values, node + _ONE + _ONE)


@inner_kernel()
def _weights(terms: np.ndarray, sample: Any, first: int) -> Any:
    return terms[sample, first], terms[sample, first + 1], terms[sample, first + 2]


@inner_kernel()
def _dot(a: Any, b: Any) -> Any:
    return add_product(add_product(a[0] * b[0], a[1], b[1]), a[2], b[2])


@inner_kernel()
def _added(to: Any, by: Any, value: Any) -> Any:
    return add_product(to[0], by[0], value), add_product(to[1], by[1], value), add_product(to[2], by[2], value)


@inner_kernel()
def _in_patch(sampling: Sampling, patch: int) -> tuple[Any, Any]:
    """Its first sample, and the next patch's."""
    starts = sampling.starts
    cells = sampling.first_cells
    return np.uint64(starts[cells[patch]]), np.uint64(starts[cells[patch + 1]])


@kernel()
def sample(sampling: Sampling, first: int, last: int, values: np.ndarray, samples: np.ndarray) -> None:
    """Fill in the samples of patches `first` to `last`."""
    terms = sampling.terms
    width = sampling.width
    latent = load_row(values, len(values) - 2)
    slower = load_row(values, len(values) - 1)
    for patch in range(first, last):
        node = np.uint64(sampling.corners[patch])
        low, middle, high = _load_nine(values, node, width)
        for at in range(*_in_patch(sampling, patch)):
            x = _weights(terms, at, _X)
            sky = _dot(_weights(terms, at, _Y), (_dot(x, low), _dot(x, middle), _dot(x, high)))
            drift = _dot(_weights(terms, at, _TIME), _load_three(values, np.uint64(sampling.knots[at])))
            drift = add_product(add_product(drift, terms[at, _FLASH], latent), terms[at, _FLASH + 1], slower)
            store_row(sky + drift, samples, at)


@kernel()
def spread(sampling: Sampling, first: int, last: int, samples: np.ndarray, values: np.ndarray) -> None:
    """The transpose of `sample`. It adds to `values`."""
    terms = sampling.terms
    width = sampling.width
    latent = load_row(values, len(values) - 2)
    slower = load_row(values, len(values) - 1)
    for patch in range(first, last):
        node = np.uint64(sampling.corners[patch])
        low, middle, high = _load_nine(values, node, width)
        for at in range(*_in_patch(sampling, patch)):
            own = load_row(samples, at)
            knot = np.uint64(sampling.knots[at])
            x = _weights(terms, at, _X)
            y = _weights(terms, at, _Y)
            latent = add_product(latent, terms[at, _FLASH], own)
            slower = add_product(slower, terms[at, _FLASH + 1], own)
            _store_three(values, knot, _added(_load_three(values, knot), _weights(terms, at, _TIME), own))
            low = _added(low, x, y[0] * own)
            middle = _added(middle, x, y[1] * own)
            high = _added(high, x, y[2] * own)
        _store_three(values, node, low)
        _store_three(values, node + width, middle)
        _store_three(values, node + width + width, high)
    store_row(latent, values, len(values) - 2)
    store_row(slower, values, len(values) - 1)


@kernel()
def weigh(
    sampling: Sampling,
    first: int,
    last: int,
    weight: np.ndarray,
    error: np.ndarray,
    samples: np.ndarray,
    sums: np.ndarray,
) -> None:
    """In place: the weight times each sample less the best value for its cell, whose variance is `error`.

    The χ² of these patches goes to row `first // RUN` of `sums`.
    """
    square = zeros()
    for cell in range(np.uint64(sampling.first_cells[first]), np.uint64(sampling.first_cells[last])):
        start = np.uint64(sampling.starts[cell])
        stop = np.uint64(sampling.starts[cell + _ONE])
        total = zeros()
        if stop == start + _ONE:  # as most are in one 70 µm scan
            own = load_row(samples, start)
            scale = weight[start]
            weighed = (scale - scale * scale * error[cell]) * own
            square = add_product(square, weighed, own)
            store_row(weighed, samples, start)
            continue
        for at in range(start, stop):
            total = add_product(total, weight[at], load_row(samples, at))
        for at in range(start, stop):
            own = load_row(samples, at)
            weighed = weight[at] * add_product(own, -error[cell], total)
            square = add_product(square, weighed, own)
            store_row(weighed, samples, at)
    store_row(square, sums, first // RUN)


@kernel()
def through_samples(
    sampling: Sampling,
    first: int,
    last: int,
    weight: np.ndarray,
    error: np.ndarray,
    values: np.ndarray,
    samples: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """`sample`, `weigh` and `spread`, which are most of each step of the solver. `first` is a multiple of `RUN`."""
    for start in range(first, last, RUN):
        stop = min(start + RUN, last)
        sample(sampling, start, stop, values, samples)
        weigh(sampling, start, stop, weight, error, samples, sums)
        spread(sampling, start, stop, samples, out)
