"""Estimate the sky and the drifts together, and the sizes of both, from the samples.

Lane 0 holds the data. Most other lanes hold simulations of them under the present priors. A prior is right when the
data give it as much to explain as the simulations do, which is where the marginal likelihood has its peak. The
simulations' errors are then the errors of the result.
"""

import numpy as np

from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.redundancy.basis import Basis, spline_weights
from mipscore.mosaic.redundancy.findings import Uncertainty, describe_errors
from mipscore.mosaic.redundancy.lanes import LANES
from mipscore.mosaic.redundancy.priors import Options, Priors
from mipscore.mosaic.redundancy.samples import Samples
from mipscore.mosaic.redundancy.solver import TERMS, Solver, Weighting
from mipscore.mosaic.source_mask import SourceMask
from mipscore.parallel import Progress
from mipscore.robust import divide, robust_std

_SIMULATIONS = slice(2, LANES)
_SKY_TERMS, _DRIFT_TERMS, _FLASH_TERMS = slice(0, 9), slice(9, 12), slice(12, TERMS)
_GAIN_ERROR = 0.015
"""The fraction of a source's signal by which a pixel may be off for a while."""
_OUTLIER = 4.0
"""σ at which a sample's weight has halved."""
_LEARNING, _LAST = (80, 2.0), (400, 0.3)
"""The most steps of a solution, and the gain in χ² below which it stands."""


class JointFit:
    """Call `improve` a few times. `aor_of_series` tells which series share a common drift."""

    def __init__(
        self, samples: Samples, aor_of_series: np.ndarray, options: Options, after_flash: np.ndarray | float = 0.0
    ) -> None:
        """`after_flash` (sample, 2) are fitted but not removed. Drifts would add such a sawtooth up to a slope."""
        self._samples, self._options, basis = samples, options, Basis()
        knots = int(samples.seconds.max() / options.knot_spacing) + 3 if np.isfinite(options.knot_spacing) else 1
        sky, common = basis.add_sky(samples.shape), basis.add_drifts(aor_of_series.max() + 1, knots)
        self._flash = basis.add_drifts(2, 1)[0].nodes
        own = basis.add_drifts(len(aor_of_series), knots)
        basis.share(common[0], own[0], aor_of_series)
        nodes, terms = np.empty((len(samples), TERMS), np.uint32), np.empty((len(samples), TERMS), np.float32)
        place = np.array(np.divmod(samples.cell, samples.shape[1])) + 0.5 + samples.offset
        (row, along_y), (column, along_x), step = (
            spline_weights(place[0] / 2),
            spline_weights(place[1] / 2),
            np.arange(3),
        )
        nodes[:, _SKY_TERMS] = (
            sky[0].index(row[:, None, None] + step[:, None], column[:, None, None] + step).reshape(-1, 9)
        )
        terms[:, _SKY_TERMS] = (along_y[:, :, None] * along_x[:, None, :]).reshape(-1, 9)
        knot, terms[:, _DRIFT_TERMS] = spline_weights(samples.seconds / options.knot_spacing)
        nodes[:, _DRIFT_TERMS] = own[0].index(samples.series[:, None], np.minimum(knot[:, None] + step, knots - 1))
        nodes[:, _FLASH_TERMS], terms[:, _FLASH_TERMS] = np.arange(len(basis))[self._flash], after_flash
        self._solver, self._priors = (
            Solver(basis, samples.starts, nodes, terms),
            Priors(sky, own, common, self._flash, options),
        )
        self._levels = common[-1].nodes
        rng, sizes = np.random.default_rng(0), (len(basis), len(samples.cells), len(samples))
        self._random = [rng.standard_normal((size, LANES), np.float32) for size in sizes]
        self._coefficients = np.zeros((len(basis), LANES), np.float32)
        self._variance, self._trust = np.ones(len(basis), np.float32), np.ones(len(samples), np.float32)
        self._noise_factor, self._doubt, self._first = 1.0, 0.0, True
        self.drift = np.zeros(len(samples), np.float32)
        """(sample,), MJy/sr."""

    def _weighting(self, values: np.ndarray, weight: np.ndarray) -> Weighting:
        """Measure the map as it now stands, and set the priors and the noise from it."""
        samples, cleaned = self._samples, values - self.drift
        if self._first and self._options.drift and np.isfinite(self._options.knot_spacing):
            cleaned -= _series_medians(cleaned, samples.series)
        cell_weight = samples.by_cell(weight)
        mean, noise = divide(samples.by_cell(weight * cleaned), cell_weight), 1 / np.maximum(weight, 1e-20)
        typical = float(np.median(noise))
        self._priors.measure(
            samples.image(mean),
            samples.image(cell_weight, 0),
            typical,
            10 * (robust_std(values) ** 2 + typical),
            self._doubt,
        )
        in_cell, sampling = (each.ravel()[samples.cells] for each in self._priors.cell_variances())
        self.model_error = (sampling + (np.maximum(np.nan_to_num(mean), 0) * _GAIN_ERROR) ** 2)[samples.place_of_cell]
        """(sample,): the variance of what the model of the sky cannot follow."""
        self._weight, self._noise, self._in_cell = weight, self._noise_factor * noise, in_cell
        used = (self._trust / (self._noise + self.model_error)).astype(np.float32)
        return Weighting(
            used, (1 / (samples.by_cell(used) + 1 / in_cell)).astype(np.float32), 1 / self._priors.variances()
        )

    def improve(
        self, values: np.ndarray, weight: np.ndarray, probe: np.ndarray, last: bool, progress: Progress
    ) -> None:
        """Solve under the present priors; then, unless this is the `last` time, correct their sizes.

        `values`, their `weight` and `probe` are (sample,). `probe` is any other signal, to be fitted in the same way.
        """
        level, solver = np.median(values), self._solver
        weighting = self._weighting(values - level, weight)
        variance = 1 / weighting.precision
        self._true = self._random[0] * np.sqrt(variance)[:, None]
        self._true[self._levels] = self._true[self._flash] = 0
        data = solver.model(self._true) + self._random[2] / np.sqrt(weighting.weight)[:, None]
        data += (self._random[1] * np.sqrt(self._in_cell)[:, None])[self._samples.place_of_cell]
        data[:, 0], data[:, 1] = values - level, probe
        self._coefficients[:, _SIMULATIONS] *= np.sqrt(variance / self._variance)[:, None]
        self.converged = solver.solve(data, weighting, self._coefficients, *(_LAST if last else _LEARNING), progress)
        self._variance, self._first = variance, False
        pull = solver.weigh(data - solver.model(self._coefficients), weighting)
        drift = solver.model(self._coefficients, _DRIFT_TERMS)[:, 0]
        self._doubt = float(self.errors()[0][::7].var(axis=0).mean())
        # A level that all samples share is the sky's.
        self.drift = drift - np.float32(np.average(drift, weights=weight))
        self.sky = (
            values - pull[:, 0] / weighting.weight - self.drift - solver.model(self._coefficients, _FLASH_TERMS)[:, 0]
        )
        """(sample,), MJy/sr."""
        self.probe_pull = pull[:, 1]
        """(sample,): the probe times the inverse covariance of the samples."""
        if not last:
            self._learn(pull, weighting)

    def _learn(self, pull: np.ndarray, weighting: Weighting) -> None:
        """Compare what each prior, and the noise, explain in the data with what they explain in the simulations."""
        by_cell = self._samples.by_cell
        in_cells = np.minimum(by_cell(pull) ** 2, 25 * by_cell(weighting.weight)[:, None])
        self._priors.learn(_paired(self._coefficients**2) * weighting.precision, _paired(in_cells).sum(axis=1))
        deviation = pull**2 / weighting.weight[:, None]
        excess = np.minimum(deviation[:, 0] / self._trust / _OUTLIER**2, 20)
        self._trust = 1 / (1 + excess * excess * excess)
        seen, expected = (_paired(np.minimum(deviation, 16)) * (self._noise * weighting.weight)).sum(axis=1)
        self._noise_factor *= float(np.clip((seen + 1) / (expected + 1), 0.1, 10))

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(sample, simulation), MJy/sr: the drift that stays in the simulations, and their noise."""
        left = self._solver.model(self._true - self._coefficients, _DRIFT_TERMS)
        return left[:, _SIMULATIONS], self._random[2][:, _SIMULATIONS] * np.sqrt(self._noise)[:, None]

    def uncertainty(self, cells: Cells, other: np.ndarray | float = 0.0) -> Uncertainty:
        """`other` (sample,) is the 1σ error of a signal that was removed before the fit."""
        samples, weight, (left, noise) = self._samples, self._weight[:, None], self.errors()
        left = left + np.multiply.outer(other, (-1.0) ** np.arange(left.shape[1]))
        left, noise = (
            np.moveaxis(
                samples.image(divide(samples.by_cell(weight * each), samples.by_cell(weight), fill=0), 0), -1, 0
            )
            for each in (left, noise)
        )
        errors = describe_errors(left, noise, samples.image(samples.by_cell(self._weight), 0), cells.beam)
        return Uncertainty(*self._priors.sizes(), *errors, cells.grid)

    def loosened(self, grid: Grid) -> SourceMask:
        """The cells in which the sky was free to be rougher than usual."""
        return SourceMask(self._priors.loosened(), self._samples.image(np.ones(len(self._samples.cells)), 0) > 0, grid)


def _paired(lanes: np.ndarray) -> np.ndarray:
    """(2, row): the data's lane, and the mean of the simulations'."""
    return np.array([lanes[:, 0], sum(lanes.T[_SIMULATIONS]) / len(lanes.T[_SIMULATIONS])], float)


def _series_medians(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """(sample,): the median of each one's series."""
    counts = np.bincount(series)
    middle = np.minimum(np.cumsum(counts) - counts + counts // 2, len(values) - 1)
    return values[np.lexsort((values, series))][middle][series]
