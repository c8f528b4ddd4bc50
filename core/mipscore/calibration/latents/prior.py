"""Latent parameters for each pixel, shrunk toward the array's by empirical Bayes.

Across the array, a1 and a2 are taken to be normal and τ1 log-normal; τ2 and the growth are shared. The means and
widths are those that make all the pixels' data most likely. A pixel with a strong signal then keeps its own values,
and one with little gets the array's.
"""

import warnings
from typing import NamedTuple

import numpy as np

from mipscore.calibration.latents.fold import BASIS_TAUS, basis_coefficients
from mipscore.calibration.latents.model import LIMITS, PAPER_TAU2

_LOG_TAUS = np.linspace(np.log(1.5), np.log(60.0), 48)
_PERCENT = 0.01
_MOST_PIXELS = 128
"""The array's values are found from this many pixels, spread over it; more would add time and no accuracy."""


class Population(NamedTuple):
    """The array's values. Amplitudes are in percent, which keeps all of them near 1 for the optimiser."""

    a1: float
    log_a1_width: float
    log_tau1: float
    log_tau1_width: float
    growth: float = 0.0
    a2: float = 0.0
    log_a2_width: float = -20.0
    log_tau2: float = np.log(PAPER_TAU2)


class _Likelihood:
    """Each pixel's likelihood, as χ² = cᵀ·gram·c − 2 cᵀ·projection for coefficients c."""

    def __init__(self, gram: np.ndarray, projection: np.ndarray, log_taus: np.ndarray) -> None:
        k = len(BASIS_TAUS)
        gram = gram * _PERCENT**2
        projection = projection * _PERCENT
        self.log_taus = log_taus
        self.first = basis_coefficients(np.exp(log_taus))
        # By power of the growth.
        self.grams = np.stack([gram[:, :k, :k], gram[:, :k, k:] + gram[:, k:, :k], gram[:, k:, k:]])
        self.projections = np.stack([projection[:, :k], projection[:, k:]])
        self.x11 = np.tensordot(self.grams, self.first.T[:, None] * self.first.T, 2)
        self.y1 = self.projections @ self.first.T

    def solve(self, population: Population) -> tuple[np.ndarray, ...]:
        """(pixel, τ1): the log probability with both amplitudes integrated out, the best ones, and a1's variance."""
        g = population.growth
        x11 = self.x11[0] + g * self.x11[1] + g * g * self.x11[2]
        y1 = self.y1[0] + g * self.y1[1]
        x12 = x22 = y2 = np.zeros(1)
        if population.a2 or population.log_a2_width > -20:
            second = -basis_coefficients(np.exp(population.log_tau2))
            through = np.tensordot([1, g, g * g], self.grams @ second, 1)
            x12 = through @ self.first.T
            x22 = (through @ second)[:, None]
            y2 = ((self.projections[0] + g * self.projections[1]) @ second)[:, None]
        m1 = population.a1
        m2 = population.a2
        v1 = np.exp(2 * population.log_a1_width)
        v2 = np.exp(2 * population.log_a2_width)
        r1 = y1 - x11 * m1 - x12 * m2
        r2 = y2 - x12 * m1 - x22 * m2
        d1 = 1 + v1 * x11
        d2 = 1 + v2 * x22
        determinant = np.maximum(d1 * d2 - v1 * v2 * x12**2, 1)
        step1 = v1 * (d2 * r1 - v2 * x12 * r2) / determinant
        step2 = v2 * (d1 * r2 - v1 * x12 * r1) / determinant
        fit = m1 * (y1 + r1) + m2 * (y2 + r2) + r1 * step1 + r2 * step2 - np.log(determinant)
        prior = -0.5 * ((self.log_taus - population.log_tau1) / np.exp(population.log_tau1_width)) ** 2
        prior -= prior.max()
        return fit / 2 + prior - np.log(np.exp(prior).sum()), m1 + step1, m2 + step2, v1 * d2 / determinant


def _fit_population(
    likelihood: _Likelihood, typical_tau: float, *, growth: bool, second_term: bool, earlier: Population | None
) -> Population:
    from scipy.optimize import minimize

    column = np.argmin(np.abs(_LOG_TAUS - np.log(typical_tau)))
    a1 = float(np.clip(likelihood.y1[0][:, column].sum() / max(likelihood.x11[0][:, column].sum(), 1e-30), -20, 20))
    start = Population(
        a1=a1, log_a1_width=np.log(0.3 * abs(a1) + 0.03), log_tau1=np.log(typical_tau), log_tau1_width=np.log(0.2)
    )
    if second_term:
        start = start._replace(a2=0.1, log_a2_width=np.log(0.3))
    # Weak priors, as widths about the start, which matter only where the data give no constraint.
    prior_widths = np.array(
        Population(
            a1=10.0,
            log_a1_width=1.5,
            log_tau1=0.7,
            log_tau1_width=0.5,
            growth=1.0,
            a2=3.0,
            log_a2_width=1.5,
            log_tau2=0.3,
        )
    )
    bounds = np.array([(-50, 50), (-6, 3), (0.5, 4), (-2.7, 0), (-0.9, 10), (-50, 50), (-6, 3), (1, 4.3)])
    free = np.ones(len(start), bool)
    free[Population._fields.index("growth")] = growth
    free[Population._fields.index("a2") :] = second_term

    def unpack(values: np.ndarray) -> Population:
        parameters = np.array(start)
        parameters[free] = values
        return Population(*parameters)

    def negative_log_posterior(values: np.ndarray) -> float:
        population = unpack(values)
        log = likelihood.solve(population)[0]
        top = log.max(axis=1, keepdims=True)
        total = np.sum(top[:, 0] + np.log(np.exp(np.maximum(log - top, -50)).sum(axis=1)))
        return float(0.5 * np.sum(((np.array(population) - start) / prior_widths) ** 2) - total)

    first = np.array(earlier or start)[free]
    offset = negative_log_posterior(first)
    with warnings.catch_warnings():
        # In older SciPy, SLSQP warns when a step is rounded past a bound, though it clips the step itself.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        best = minimize(
            lambda values: negative_log_posterior(values) - offset,
            first,
            method="SLSQP",
            bounds=bounds[free],
            options={"ftol": 0.01, "eps": 1e-5},
        )
    return unpack(best.x if best.fun <= 0 else first)


def fit_pixels(
    gram: np.ndarray,
    projection: np.ndarray,
    typical_tau: float,
    *,
    growth: bool,
    second_term: bool,
    earlier: Population | None = None,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], Population]:
    """Each pixel's parameters, its errors of a1 and τ1, and the array's values, from the pixels' normal equations."""
    some = np.linspace(0, len(gram) - 1, min(len(gram), _MOST_PIXELS)).astype(int)
    population = _fit_population(
        _Likelihood(gram[some], projection[some], _LOG_TAUS),
        typical_tau,
        growth=growth,
        second_term=second_term,
        earlier=earlier,
    )
    fine = np.linspace(_LOG_TAUS[0], _LOG_TAUS[-1], 4 * len(_LOG_TAUS))
    log, a1, a2, a1_variance = _Likelihood(gram, projection, fine).solve(population)
    probability = np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -50))
    chosen = np.rint(probability @ np.arange(len(fine)) / probability.sum(axis=1)).astype(int)
    pixels = np.arange(len(gram))
    values = {
        "a1": a1[pixels, chosen] * _PERCENT,
        "tau1": np.exp(fine[chosen]),
        "a2": a2[pixels, chosen] * _PERCENT if second_term else np.zeros(len(gram)),
        "tau2": np.full(len(gram), np.exp(population.log_tau2)),
        "growth": np.full(len(gram), population.growth),
    }
    variances = {
        "a1": (a1_variance + (a1 - a1[pixels, chosen, None]) ** 2) * _PERCENT**2,
        "tau1": (np.exp(fine) - values["tau1"][:, None]) ** 2,
    }
    errors = {name: np.sqrt(np.average(each, axis=1, weights=probability)) for name, each in variances.items()}
    return {name: value.clip(*LIMITS[name]) for name, value in values.items()}, errors, population
