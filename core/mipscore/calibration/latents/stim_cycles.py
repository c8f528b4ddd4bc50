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
from mipscore.ramps.fitting.hidden_hits import insert_in_order, median_of_ordered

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

    @property
    def samples(self) -> np.ndarray:
        """`basis` as (DCE × part, 2 × basis)."""
        return self.basis.reshape(-1, self.basis.shape[2])

    def modelled(self, coefficients: np.ndarray) -> np.ndarray:
        """(DCE, part, pixel): the latent for `coefficients` (pixel, 2 × basis)."""
        return (self.samples @ coefficients.T).reshape(self.signal.shape)


@inner_kernel(error_model="numpy")
def _robust_weight(chi2: float) -> float:
    """A weight factor that is near 1 for noise and falls fast for a deviation of many σ."""
    ratio = chi2 * (1 / (_OUTLIER * _OUTLIER))
    return 1 / (1 + ratio * ratio)


@kernel(error_model="numpy", _nrt=False)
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
    for p in range(pixels):
        count = 0
        for d in range(dces):
            centre = worst = 0.0
            for k in range(parts):
                centre += share[d, k, p] * residuals[d, k, p]
            for k in range(parts):
                residuals[d, k, p] = contrast = residuals[d, k, p] - centre
                worst = max(worst, share[d, k, p] * contrast * contrast)
            mean[d, p], within[d, p] = centre, given[d, p] * _robust_weight(given[d, p] * worst)
            if given[d, p] > 0:
                insert_in_order(ordered, count, centre)
                count += 1
        level, count, clipped = median_of_ordered(ordered, count) if count else 0.0, 0, 0.0
        for d in range(dces):
            weight[d, p] = chi2 = given[d, p] * (mean[d, p] - level) * (mean[d, p] - level)
            if given[d, p] > 0:
                insert_in_order(ordered, count, chi2)
                count, clipped = count + 1, clipped + min(chi2, 25.0)
        # Structure in the sky or drift raises the scatter, and is correlated, so it is down-weighted further.
        typical = median_of_ordered(ordered, count) / _MEDIAN_CHI2 if count else 0.0
        excess = max(clipped / max(count - 1, 1), typical, 1.0)
        discount, total, middle, spread = 1 / (1 + 3 * max(excess - 1.3, 0.0)), 0.0, 0.0, 0.0
        for d in range(dces):
            weight[d, p] = given[d, p] * _robust_weight(weight[d, p] / excess) * discount
            total, middle = total + weight[d, p], middle + weight[d, p] * time[d]
        middle = middle / total if total > 0 else 0.0
        for d in range(dces if dces >= _FEWEST_FOR_GRADIENT else 0):
            spread += weight[d, p] * (time[d] - middle) * (time[d] - middle)
        flat = 1 / np.sqrt(total - 1e-9) if total > 1e-9 else 0.0
        tilt = 1 / np.sqrt(spread - 1e-9) if spread > 1e-9 else 0.0
        for d in range(dces):
            terms[0, d, p], terms[1, d, p] = flat, tilt * (time[d] - middle)


@kernel(_nrt=False)
def _apply_weights(
    values: np.ndarray, share: np.ndarray, within: np.ndarray, weight: np.ndarray, terms: np.ndarray, means: np.ndarray
) -> None:
    dces, parts, pixels = values.shape
    for p in range(pixels):
        level = gradient = 0.0
        for d in range(dces):
            mean = 0.0
            for k in range(parts):
                mean += share[d, k, p] * values[d, k, p]
            means[d] = mean
            level += terms[0, d, p] * weight[d, p] * mean
            gradient += terms[1, d, p] * weight[d, p] * mean
        for d in range(dces):
            off_line = weight[d, p] * (means[d] - level * terms[0, d, p] - gradient * terms[1, d, p])
            for k in range(parts):
                values[d, k, p] = share[d, k, p] * (within[d, p] * (values[d, k, p] - means[d]) + off_line)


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
        self.cycle, self.pattern = cycle, pattern
        self.contrast = cycle.signal - (cycle.modelled(coefficients) + pattern)
        self.mean, self.within, self.weight = np.empty((3, *cycle.weight.shape))
        self.terms = np.empty((2, *cycle.weight.shape))
        found = self.mean, self.within, self.weight, self.terms
        _weigh(self.contrast, cycle.share, cycle.weight, cycle.time, *found, np.empty(len(cycle.time)))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """W y in place of `values` y (DCE, part, pixel), where χ² = yᵀ W y."""
        _apply_weights(values, self.cycle.share, self.within, self.weight, self.terms, np.empty(len(values)))
        return values

    def normal_terms(self, curvature: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms of `normal_equations`. Of the symmetric ones, only the upper triangle is given."""
        basis, share, pixels = self.cycle.basis, self.cycle.share, self.weight.shape[1]
        (first, second), (row, column) = _triangle(share.shape[1]), _triangle(basis.shape[2])
        pairs = (share * (self.weight - self.within)[:, None]).take(first, axis=1) * share.take(second, axis=1)
        pairs[:, first == second] += share * self.within[:, None]
        left, right = basis.take(row, axis=2), basis.take(column, axis=2)
        products = left[:, first] * right[:, second]
        products[:, first != second] += (left[:, second] * right[:, first])[:, first != second]
        line = ((self.terms * self.weight)[:, :, None] * share).reshape(2, -1, pixels).mT @ self.cycle.samples
        signal = self._weighted(self.cycle.signal - (self.pattern + curvature)).reshape(-1, pixels)
        return pairs.reshape(-1, pixels), products.reshape(-1, len(row)), line, signal, self.cycle.samples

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
