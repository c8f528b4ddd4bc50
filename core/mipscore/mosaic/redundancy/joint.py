"""Estimate the sky and the drifts together, and the sizes of both, from the samples.

Lane 0 holds the data. Most other lanes hold simulations of them under the present priors. A prior is right when the
data give it as much to explain as the simulations do, which is where the marginal likelihood has its peak. The
simulations' errors are then the errors of the result.
"""

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic.geometry.cells import Cells, smooth
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.redundancy.findings import Uncertainty, describe_errors
from mipscore.mosaic.redundancy.priors import Options, Priors
from mipscore.mosaic.redundancy.samples import Samples
from mipscore.mosaic.redundancy.solving.basis import Basis
from mipscore.mosaic.redundancy.solving.lanes import FIRST_SIMULATION, LANES, load_row, store_row
from mipscore.mosaic.redundancy.solving.sampling import Sampling
from mipscore.mosaic.redundancy.solving.solver import Solver, Tolerance, Weighting
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.mosaic.source_mask import SourceMask
from mipscore.parallel import Both, Progress
from mipscore.robust import divide, nanmedian, robust_std
from mipscore.vectors import add_product

_SIMULATIONS = slice(FIRST_SIMULATION, LANES)


class JointFit:
    """Call `set_priors`, `solve` and `learn` in turn a few times.

    Parameters
    ----------
    aor_of_series
        Tells which series share a common drift.
    after_flash
        (sample, 2): shapes that are fitted but not removed. Drifts would add such a sawtooth up to a slope.

    Attributes
    ----------
    sky, drift : numpy.ndarray
        (sample,), MJy/sr.
    model_error : numpy.ndarray
        (sample,): the variance of what the model of the sky cannot follow.
    weighted_template : numpy.ndarray
        (sample,): the template of `solve` times the inverse covariance of the samples.
    """

    def __init__(
        self,
        samples: Samples,
        aor_of_series: np.ndarray,
        options: Options,
        *,
        after_flash: np.ndarray,
        both: Both,
    ) -> None:
        self._samples = samples
        self._options = options
        basis = Basis()
        knots = int(samples.seconds.max() / options.knot_spacing) + 3
        sky = basis.add_sky(samples.shape)
        common = basis.add_drifts(aor_of_series.max() + 1, knots)
        own = basis.add_drifts(len(aor_of_series), knots)
        basis.share(common, own, aor_of_series)
        self._drift = own[0].nodes
        self._flash = basis.add_drifts(2, 1)[0].nodes
        self._after_flash = after_flash
        # A brighter sky and a lower level in every AOR come to the same.
        unseen = np.zeros(len(basis), np.float32)
        unseen[sky[-1].nodes] = 1
        unseen[common[-1].nodes] = -1
        sampling = Sampling.of(samples, sky[0], own[0], spacing=options.knot_spacing, flash=after_flash)
        self._solver = Solver(basis, sampling, unseen, both)
        self._priors = Priors(sky, own, common, flash=self._flash, options=options)
        self._levels = common[-1].nodes
        self._random = _draws(len(basis), len(samples.cells), len(samples))
        self._coefficients = np.zeros((len(basis), LANES), np.float32)
        self._variance = np.ones(len(basis), np.float32)
        self._noise_factor = 1.0
        self._first = True
        self.converged = False
        self.sky = self.drift = self.model_error = self.weighted_template = np.zeros(len(samples), np.float32)

    def set_priors(self, values: np.ndarray, weight: np.ndarray) -> None:
        """Set the priors from the map of these (sample,) values as it now stands."""
        values = values - nanmedian(values)
        samples = self._samples
        cleaned = values - self.drift
        if self._first and self._options.drift:
            cleaned -= _series_medians(cleaned, samples.series)
        cell_weight = samples.by_cell(weight)
        mean = divide(samples.by_cell(weight * cleaned), cell_weight)
        typical = 1 / max(float(nanmedian(weight)), 1e-20)
        self._priors.set_from_map(
            samples.image(mean),
            samples.image(cell_weight, 0),
            noise=typical,
            free=TUNING.free * (robust_std(values) ** 2 + typical),
        )
        in_cell, sampling = self._priors.cell_variances()
        self._in_cell = in_cell.ravel()[samples.cells]
        self.model_error = sampling.ravel()[samples.cell]

    def solve(
        self, values: np.ndarray, weight: np.ndarray, template: np.ndarray, *, last: bool, progress: Progress
    ) -> None:
        """Solve under the present priors, to a finer tolerance if it is the `last` time.

        `values`, their `weight` and `template` are (sample,). The template is any other signal whose size is wanted.
        """
        level = nanmedian(values)
        solver = self._solver
        variance = self._priors.variances(widened=last)
        self._precision = 1 / variance
        self._weight = weight
        self._noise = self._noise_factor / np.maximum(weight, 1e-20)
        used = (1 / (self._noise + self.model_error)).astype(np.float32)
        cell_error = (1 / (self._samples.by_cell(used) + 1 / self._in_cell)).astype(np.float32)
        self._weighting = weighting = Weighting(used, cell_error, self._precision)
        self._true = self._random[0] * np.sqrt(variance)[:, None]
        self._true[self._levels] = self._true[self._flash] = 0
        data = solver.model(self._true)
        _add_noise(*self._random[1:], np.sqrt(self._in_cell), 1 / np.sqrt(used), self._samples.place_of_cell, data)
        data[:, 0] = values - level
        data[:, 1] = template
        self._coefficients.T[_SIMULATIONS] *= np.sqrt(variance / self._variance)
        tolerance = Tolerance(max_steps=TUNING.most_steps, chi2_gain=TUNING.last_gain if last else TUNING.learning_gain)
        self.converged = solver.solve(data, weighting, self._coefficients, tolerance=tolerance, progress=progress)
        self._variance = variance
        self._first = False
        self._weighted = solver.weigh(data - solver.model(self._coefficients), weighting)
        drift = solver.model(self._coefficients, self._drift)[:, 0]
        flash = self._after_flash @ self._coefficients[self._flash, 0]
        # A level that all samples share is the sky's.
        self.drift = drift - np.float32(np.average(drift, weights=weight))
        self.sky = values - self._weighted[:, 0] / used - self.drift - flash
        self.weighted_template = self._weighted[:, 1]

    def learn(self) -> None:
        """Compare what each prior, and the noise, explain in the data with what they explain in the simulations."""
        by_cell = self._samples.by_cell
        weight = self._weighting.weight
        residuals = self._weighted
        cell_weight = by_cell(weight)
        in_cells = _paired(by_cell(residuals), 1 / cell_weight, TUNING.most_square) @ cell_weight
        self._priors.learn(_paired(self._coefficients, self._precision), in_cells)
        seen, expected = _paired(residuals, 1 / weight, TUNING.most_square) @ (self._noise * weight)
        self._noise_factor *= float(np.clip((seen + 1) / (expected + 1), 0.1, 10))

    def drift_left(self) -> np.ndarray:
        """(sample, simulation), MJy/sr: the drift that stays in the simulations."""
        return self._solver.model(self._true - self._coefficients, self._drift)[:, _SIMULATIONS]

    def _maps(self, values: np.ndarray) -> np.ndarray:
        """(n, y, x) from (sample, n), with 0 in empty cells."""
        samples = self._samples
        weight = self._weight[:, None]
        means = divide(samples.by_cell(weight * values), samples.by_cell(weight), fill=0)
        return np.moveaxis(samples.image(means, 0), -1, 0)

    def cautious_drift(self, beam: float, left: np.ndarray) -> np.ndarray:
        """`drift`, less a share of the part that looks like wide sky, as far as `left` shows it to be uncertain.

        Where a few wide modes hold all the error, chance or a wrong prior can make the best estimate of them worse than
        none. Holding back gives up little of the expected gain, since the error is least at the estimate.
        """
        samples = self._samples
        sigma = TUNING.wide * beam / FWHM_PER_SIGMA
        seen = samples.image(np.ones(len(samples.cells)), 0)
        maps = self._maps(np.column_stack([self.drift, left]))
        wide = smooth(maps, seen, sigma)[0].reshape(len(maps), -1).take(samples.cell, axis=1).astype(float)
        sky, drift = self._priors.sizes()
        brightness = sky**2 / (sky**2 + (TUNING.bright * drift) ** 2 + 1e-30)
        caution = TUNING.most_caution * brightness
        error = caution**2 * wide[1:].var(axis=1).mean()
        excess = (error / max(TUNING.uncertain**2 * wide[0].var(), 1e-30)) ** 2
        held_back = TUNING.most_held_back * excess / (1 + excess)
        return self.drift - (held_back * (wide[0] - wide[0].mean())).astype(np.float32)

    def uncertainty(self, cells: Cells, left: np.ndarray, other: np.ndarray) -> Uncertainty:
        """`left` is `drift_left`, and `other` (sample,) is the 1σ error of a signal that was removed before the fit."""
        noise = self._random[2][:, _SIMULATIONS] * np.sqrt(self._noise)[:, None]
        left = left + np.multiply.outer(other, (-1.0) ** np.arange(left.shape[1]))
        weight = self._samples.image(self._samples.by_cell(self._weight), 0)
        errors = describe_errors(self._maps(left), self._maps(noise), weight, cells.beam)
        return Uncertainty(*self._priors.sizes(), *errors, cells.grid)

    def loosened(self, grid: Grid) -> SourceMask:
        """The cells in which the sky was free to be rougher than usual."""
        return SourceMask(self._priors.loosened(), self._samples.image(np.ones(len(self._samples.cells)), 0) > 0, grid)


def _draws(*sizes: int) -> list[np.ndarray]:
    """(size, lane) for each size: ±1 at random. Signs give variances with less scatter than normal draws."""
    rng = np.random.default_rng(0)
    return [np.where(rng.integers(0, 2, (size, LANES), bool), np.float32(1), np.float32(-1)) for size in sizes]


@kernel()
def _add_noise(
    by_cell: np.ndarray, own: np.ndarray, cell_rms: np.ndarray, rms: np.ndarray, cell: np.ndarray, data: np.ndarray
) -> None:
    """To `data` (sample, lane), from draws of unit variance for each cell and for each sample."""
    for at in range(len(data)):
        total = add_product(load_row(data, at), rms[at], load_row(own, at))
        store_row(add_product(total, cell_rms[cell[at]], load_row(by_cell, cell[at])), data, at)


@kernel()
def _square_pairs(lanes: np.ndarray, scale: np.ndarray, limit: float, out: np.ndarray) -> None:
    for row in range(len(lanes)):
        total = 0.0
        for lane in range(FIRST_SIMULATION, LANES):
            total += min(lanes[row, lane] * lanes[row, lane] * scale[row], limit)
        out[0, row] = min(lanes[row, 0] * lanes[row, 0] * scale[row], limit)
        out[1, row] = total * (1 / (LANES - FIRST_SIMULATION))


def _paired(lanes: np.ndarray, scale: np.ndarray, limit: float = np.inf) -> np.ndarray:
    """(2, row): the square times `scale`, up to `limit`, for the data's lane; and its mean for the simulations'."""
    pairs = np.empty((2, len(lanes)))
    _square_pairs(lanes, scale.astype(float), limit, pairs)
    return pairs


def _series_medians(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """(sample,): the median of each one's series."""
    counts = np.bincount(series)
    middle = np.minimum(np.cumsum(counts) - counts + counts // 2, len(values) - 1)
    order = np.argsort(values)
    # NumPy sorts small integers in linear time, which `lexsort` does not make use of.
    order = order[np.argsort(series[order].astype(np.min_scalar_type(len(counts))), kind="stable")]
    return values[order[middle]][series]
