"""The data around one stim flash, their robust weights under a model, and the least-squares sums that follow.

χ² is that of the parts of each DCE about their mean, plus that of the means about a line through the cycle.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.parallel import map_chunks
from mipscore.vectors import LANES, Vector, larger, load_padded, median, root, smaller, store_padded, where

T = TypeVar("T")

CYCLES_AT_ONCE = 14
_OUTLIER = 3.0
"""σ at which a sample's weight has halved."""
_FEWEST_FOR_GRADIENT = 6
_MEDIAN_CHI2 = 0.455


@dataclass(frozen=True, eq=False)
class Cycle:
    """The science DCEs around one flash, in stim units. Missing samples have no share."""

    rows: np.ndarray
    """Indices of the DCEs."""
    signal: np.ndarray
    """(DCE, part, pixel)."""
    share: np.ndarray
    """(DCE, part, pixel): each part's fraction of `weight`."""
    weight: np.ndarray
    """(DCE, pixel): 1 / variance of the mean of the parts."""
    basis: np.ndarray
    """(DCE, part, 2 × basis)."""
    since: np.ndarray
    """(DCE, part): s since the latest flash."""
    time: np.ndarray
    """(DCE,): from −1 to 1 through the cycle."""
    products: np.ndarray
    """`basis_products` of `basis`."""

    @property
    def samples(self) -> np.ndarray:
        """`basis` as (DCE × part, 2 × basis)."""
        return self.basis.reshape(-1, self.basis.shape[2])

    def modelled(self, coefficients: np.ndarray) -> np.ndarray:
        """(DCE, part, pixel): the latent for `coefficients` (pixel, 2 × basis)."""
        return (self.samples @ coefficients.T).reshape(self.signal.shape)


def basis_products(basis: np.ndarray) -> np.ndarray:
    """(DCE × pair of parts, pair of terms), from (DCE, part, term). Pairs are those of an upper triangle."""
    (first, second) = _triangle(basis.shape[1])
    (row, column) = _triangle(basis.shape[2])
    left = basis.take(row, axis=2)
    right = basis.take(column, axis=2)
    products = left[:, first] * right[:, second]
    products[:, first != second] += (left[:, second] * right[:, first])[:, first != second]
    return products.reshape(-1, len(row))


@inner_kernel(forceinline=True)
def _robust_weight(chi2: Vector) -> Vector:
    """A weight factor that is near 1 for noise and falls fast for a deviation of many σ."""
    ratio = chi2 * (1 / (_OUTLIER * _OUTLIER))
    return 1 / (1 + ratio * ratio)


@kernel(error_model="numpy")
def _weigh(
    residuals: np.ndarray,
    share: np.ndarray,
    given: np.ndarray,
    time: np.ndarray,
    mean: np.ndarray,
    within: np.ndarray,
    weight: np.ndarray,
    terms: np.ndarray,
    ordered: np.ndarray,
) -> None:
    """Take each DCE's mean out of `residuals`, and fill in the arrays of a `WeightedCycle`."""
    dces, parts, pixels = residuals.shape
    for p in range(0, pixels, LANES):
        count = zero = 0 * load_padded(given, 0, p)
        for d in range(dces):
            centre = zero
            worst = zero
            own = load_padded(given, d, p)
            for k in range(parts):
                centre += load_padded(share, d, k, p) * load_padded(residuals, d, k, p)
            for k in range(parts):
                contrast = load_padded(residuals, d, k, p) - centre
                worst = larger(worst, load_padded(share, d, k, p) * contrast * contrast)
                store_padded(contrast, residuals, d, k, p)
            store_padded(centre, mean, d, p)
            store_padded(own * _robust_weight(own * worst), within, d, p)
            store_padded(where(own > 0, centre, np.inf), ordered, d, 0)
            count += where(own > 0, 1, 0)
        level = median(ordered, 0, count)
        clipped = zero
        for d in range(dces):
            own = load_padded(given, d, p)
            away = load_padded(mean, d, p) - level
            chi2 = own * away * away
            store_padded(chi2, weight, d, p)
            store_padded(where(own > 0, chi2, np.inf), ordered, d, 0)
            clipped += smaller(chi2, 25.0)
        # Structure in the sky or drift raises the scatter, and is correlated, so it is down-weighted further.
        excess = larger(larger(clipped / larger(count - 1, 1), median(ordered, 0, count) / _MEDIAN_CHI2), 1)
        discount = 1 / (1 + 3 * larger(excess - 1.3, 0))
        total = zero
        middle = zero
        spread = zero
        for d in range(dces):
            own = load_padded(given, d, p) * _robust_weight(load_padded(weight, d, p) / excess) * discount
            store_padded(own, weight, d, p)
            total = total + own
            middle = middle + own * time[d]
        middle = where(total > 0, middle / total, 0)
        for d in range(dces if dces >= _FEWEST_FOR_GRADIENT else 0):
            spread += load_padded(weight, d, p) * (time[d] - middle) * (time[d] - middle)
        flat = where(total > 1e-9, 1 / root(total - 1e-9), 0)
        tilt = where(spread > 1e-9, 1 / root(spread - 1e-9), 0)
        for d in range(dces):
            store_padded(flat, terms, 0, d, p)
            store_padded(tilt * (time[d] - middle), terms, 1, d, p)


@kernel()
def _apply_weights(
    values: np.ndarray, share: np.ndarray, within: np.ndarray, weight: np.ndarray, terms: np.ndarray, means: np.ndarray
) -> None:
    dces, parts, pixels = values.shape
    for p in range(0, pixels, LANES):
        level = gradient = zero = 0 * load_padded(weight, 0, p)
        for d in range(dces):
            mean = zero
            for k in range(parts):
                mean += load_padded(share, d, k, p) * load_padded(values, d, k, p)
            store_padded(mean, means, d, 0)
            level += load_padded(terms, 0, d, p) * load_padded(weight, d, p) * mean
            gradient += load_padded(terms, 1, d, p) * load_padded(weight, d, p) * mean
        for d in range(dces):
            mean = load_padded(means, d, 0)
            off_line = load_padded(weight, d, p) * (
                mean - level * load_padded(terms, 0, d, p) - gradient * load_padded(terms, 1, d, p)
            )
            for k in range(parts):
                own = load_padded(within, d, p) * (load_padded(values, d, k, p) - mean) + off_line
                store_padded(load_padded(share, d, k, p) * own, values, d, k, p)


@kernel()
def _weigh_pairs(share: np.ndarray, within: np.ndarray, weight: np.ndarray, pairs: np.ndarray) -> None:
    """Fill in `pairs` (DCE × pair of parts, pixel): the elements of W within each DCE, before the line is fitted."""
    row = 0
    for d in range(len(share)):
        for first in range(share.shape[1]):
            for second in range(first, share.shape[1]):
                for p in range(share.shape[2]):
                    shared = (weight[d, p] - within[d, p]) * share[d, second, p]
                    if first == second:
                        shared += within[d, p]
                    pairs[row, p] = share[d, first, p] * shared
                row += 1


class WeightedCycle:
    """One cycle under one model, with the `pattern` (part, pixel) that all ramps have taken out.

    Attributes
    ----------
    mean, weight
        (DCE, pixel): the mean residual of each DCE, and its robust weight.
    contrast, within
        (DCE, part, pixel): each part's residual less that mean; and (DCE, pixel), the robust weight that they share.
    terms
        (2, DCE, pixel): a level and a gradient in time, each of unit norm under `weight`.
    """

    def __init__(self, cycle: Cycle, coefficients: np.ndarray, pattern: np.ndarray) -> None:
        self.cycle = cycle
        self.pattern = pattern
        self.contrast = cycle.signal - (cycle.modelled(coefficients) + pattern)
        self.mean, self.within, self.weight = np.empty((3, *cycle.weight.shape))
        self.terms = np.empty((2, *cycle.weight.shape))
        found = self.mean, self.within, self.weight, self.terms
        _weigh(self.contrast, cycle.share, cycle.weight, cycle.time, *found, np.empty((len(cycle.time), LANES)))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """W y in place of `values` y (DCE, part, pixel), where χ² = yᵀ W y."""
        _apply_weights(values, self.cycle.share, self.within, self.weight, self.terms, np.empty((len(values), LANES)))
        return values

    def normal_terms(self, curvature: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms of `normal_equations`. Of the symmetric ones, only the upper triangle is given."""
        share = self.cycle.share
        pixels = self.weight.shape[1]
        pairs = np.empty((len(self.cycle.products), pixels))
        _weigh_pairs(share, self.within, self.weight, pairs)
        line = ((self.terms * self.weight)[:, :, None] * share).reshape(2, -1, pixels).mT @ self.cycle.samples
        signal = self._weighted(self.cycle.signal - (self.pattern + curvature)).reshape(-1, pixels)
        return pairs, self.cycle.products, line, signal, self.cycle.samples

    def equations(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, n) and (n, 1): the normal equations for n changes, `slopes` (n, pixel, 2 × basis), of the model."""
        changes = np.stack([self.cycle.modelled(each) for each in slopes])
        weighted = np.stack([self._weighted(each.copy()).ravel() for each in changes])
        return weighted @ changes.reshape(len(slopes), -1).T, weighted @ (self.contrast + self.mean[:, None]).reshape(
            -1, 1
        )

    def latent(self) -> tuple[np.ndarray, np.ndarray]:
        """(DCE, part, pixel): the signal less the sky and drift, and its weight."""
        line = (self.terms * (self.terms * self.weight * self.mean).sum(axis=1, keepdims=True)).sum(axis=0)
        return self.cycle.signal - self.pattern - line[:, None], self.cycle.share * self.weight[:, None]


_triangle = functools.cache(np.triu_indices)


def for_each(work: Callable[[Any], T], cycles: list[Any]) -> list[T]:
    """`work` on every cycle, on all cores."""
    return list(chain(*map_chunks(lambda some: [work(each) for each in cycles[some]], len(cycles), CYCLES_AT_ONCE)))


def normal_equations(weighted: list[WeightedCycle], curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(pixel, k, k) and (pixel, k): weighted products of the basis with itself and with the signal less `curvature`.

    The pixels differ only in their weights, so the sums are products of matrices.
    """

    def work(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        terms = zip(*(each.normal_terms(curvature) for each in weighted[chunk]), strict=True)
        pairs, products, line, signal, samples = (np.concatenate(each) for each in terms)
        place = np.zeros((samples.shape[1],) * 2, int)
        place[_triangle(len(place))] = range(products.shape[1])
        gram = (pairs.T @ products).take(np.maximum(place, place.T), axis=1)
        gram -= line.transpose(1, 2, 0) @ line.transpose(1, 0, 2)
        return gram, signal.T @ samples

    grams, projections = zip(*map_chunks(work, len(weighted), CYCLES_AT_ONCE), strict=True)
    return np.asarray(sum(grams)), np.asarray(sum(projections))


def cycle_equations(weighted: list[WeightedCycle], slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cycle, n, n) and (cycle, n, 1): each cycle's `equations`."""
    normals, rights = zip(*for_each(lambda cycle: cycle.equations(slopes), weighted), strict=True)
    return np.array(normals), np.array(rights)
