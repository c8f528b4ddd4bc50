"""The map-maker for 70 and 160 µm: the joint fit of sky and drift, in turn with the signatures of single pixels."""

from functools import partial

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.observation import Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.redundancy.afterglow import Afterglow
from mipscore.mosaic.redundancy.findings import Redundancy, significant, typical_noise, weighted_rms
from mipscore.mosaic.redundancy.joint import JointFit
from mipscore.mosaic.redundancy.knots import Knots
from mipscore.mosaic.redundancy.pixel_drift import fit_pixel_drift
from mipscore.mosaic.redundancy.priors import Options
from mipscore.mosaic.redundancy.samples import Samples, aor_clock, thinned
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.redundancy.signatures import NOTHING, KnownSignatures, LatentClock, StimLatents, minus, plus
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.parallel import Progress, part_of, two_threads
from mipscore.robust import divide, robust_std


class _PixelTerms:
    """All that differs among the pixels of one series. Arrays are (frame, pixel), in MJy/sr."""

    def __init__(
        self,
        observation: Observation,
        cells: Cells,
        values: np.ndarray,
        weights: np.ndarray,
        *,
        latents: StimLatents,
        settings: RedundancySettings,
    ) -> None:
        self.known = KnownSignatures(observation.dces, cells, latents, settings)
        self._knots = Knots(observation.dces, settings.timescale) if observation.band == 70 and settings.drift else None
        self._values = values
        self._stated = weights
        self._column = cells.column
        self.drift = NOTHING
        self.weights = weights
        self.unsteady = np.ones(values.shape[1], np.float32)
        self._seen = weights > 0
        self._count = np.count_nonzero(weights, axis=0)
        self._cleaned = values

    def cleaned(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """(sample,): the means of the values less these terms, and their weights."""
        self._cleaned = minus(self._values, plus(self.drift, self.known.total()))
        return samples.mean(self._cleaned, self.weights)

    def start(self, samples: Samples) -> None:
        if self._knots is not None:
            residuals = np.where(
                self._seen, self._values - samples.spread(samples.mean(self._values, self._stated)[0]), 0
            )
            residuals = residuals.clip(*np.percentile(residuals.ravel()[::7], [0.5, 99.5]).astype(np.float32))
            self.drift = fit_pixel_drift(self._knots, self._column, residuals, self._stated)

    def refit(self, model: np.ndarray, model_error: np.ndarray) -> None:
        """Fit the residuals from a `model` of the cleaned values, whose variance is `model_error`."""
        residuals = np.where(self._seen, self._cleaned - model, 0)
        weights = self._stated / (1 + self._stated * model_error)
        deviations = thinned(residuals, self._seen, 11) * np.sqrt(thinned(weights, self._seen, 11))
        scatter = np.float32(np.fmax(robust_std(deviations), 1e-6) ** 2)
        weights /= scatter
        squares = np.square(residuals) * weights
        self.unsteady = _unsteady(squares, self._count)
        trust = _trust(squares, self.unsteady, TUNING.outlier)
        weights *= trust
        if self._knots is not None:
            self.weights = np.maximum(trust, 1e-3, out=trust) * self._stated
            residuals += self.drift
            self.drift = fit_pixel_drift(self._knots, self._column, residuals, weights)
            residuals -= self.drift
        else:
            self.weights = self._stated / self.unsteady
        self.known.refit(residuals, weights, self.known.compact_part(model, self.weights))


@kernel(error_model="numpy")
def _trust(squares: np.ndarray, unsteady: np.ndarray, outlier: float) -> np.ndarray:
    """In place: the share of its weight that each measurement keeps, from its residual squared, in σ."""
    for frame in range(len(squares)):
        for pixel in range(squares.shape[1]):
            excess = min(squares[frame, pixel] / (unsteady[pixel] * np.float32(outlier**2)), np.float32(1e3)) ** 2
            squares[frame, pixel] = np.float32(1) / ((np.float32(1) + excess * excess) * unsteady[pixel])
    return squares


def _unsteady(squares: np.ndarray, count: np.ndarray) -> np.ndarray:
    """(pixel,): the variance of each one's residuals over the usual one, where that stands out; or else 1."""
    variance = divide(np.minimum(squares, TUNING.unsteady_square).sum(axis=0), count, fill=0)
    variance /= max(np.median(variance[count > 0]), 1e-12)
    stands_out = (variance > TUNING.unsteady_variance) & ((variance - 1) * count > TUNING.unsteady_chi2)
    return np.where(stands_out, variance, 1).astype(np.float32)


def _after_flash(dces: np.ndarray, tau: float, samples: Samples, weights: np.ndarray) -> np.ndarray:
    """(sample, 2): the shape of a latent, and what a longer time constant adds to it. Each has a mean of zero."""
    if not dces["stim"].any():
        return np.zeros((len(samples), 2), np.float32)
    short = LatentClock.of(dces, tau).left[:, None]
    long = LatentClock.of(dces, TUNING.longer_tau * tau).left[:, None]
    shapes = np.column_stack(
        [samples.mean(each + np.zeros_like(weights), weights)[0] for each in (short, long - short)]
    )
    return shapes - shapes.mean(axis=0)


def fit_germanium(
    observation: Observation,
    cells: Cells,
    values: np.ndarray,
    weights: np.ndarray,
    *,
    latents: StimLatents,
    settings: RedundancySettings,
    options: Options,
    progress: Progress,
) -> Redundancy:
    """Find the signatures in (frame, pixel) `values` in MJy/sr."""
    (aor, seconds) = aor_clock(observation.dces)
    noise = typical_noise(weights)
    series = cells.column if observation.band == 70 else np.arange(values.shape[1])
    samples = Samples(cells, aor[:, None] * (series.max() + 1) + series, seconds, weights)
    aor_of_series = np.repeat(np.arange(aor.max() + 1), series.max() + 1)
    pixels = _PixelTerms(observation, cells, values, weights, latents=latents, settings=settings)
    glow = Afterglow(samples, observation.dces["time"], latents.tau, settings.significance)
    changes = list[float]()

    def start_fit() -> JointFit:
        return JointFit(
            samples,
            aor_of_series,
            options,
            after_flash=_after_flash(observation.dces, latents.tau, samples, weights),
            both=both,
        )

    def signatures() -> dict[str, np.ndarray]:
        drift = plus(samples.spread(fit.cautious_drift(cells.beam, left)), pixels.drift)
        return significant({"slow drift": drift, **pixels.known.named(), "afterglow": glow.signal()}, noise)

    def refit_pixels(model_error: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixels.refit(plus(samples.spread(fit.sky + fit.drift), glow.signal()), samples.spread(model_error))
        glow.fit(fit.weighted_template, values)
        if settings.afterglow and observation.timed and observation.band in (70, 160):
            glow.model(fit.sky, pixels.weights)
        return pixels.cleaned(samples)

    def refit_priors(values: np.ndarray, weight: np.ndarray) -> None:
        fit.learn()
        fit.set_priors(values, weight)

    with two_threads() as both:
        fit, _ = both(start_fit, partial(pixels.start, samples))
        mean, weight = pixels.cleaned(samples)
        fit.set_priors(mean, weight)
        for done in range(settings.iterations):
            last = done == settings.iterations - 1 or (done > 2 and changes[-1] < TUNING.settled * noise)
            before = fit.drift
            cleaned = mean - glow.size * glow.mean
            share = 1 / settings.iterations
            fit.solve(cleaned, weight, glow.template, last=last, progress=part_of(progress, done * share, share))
            changes.append(weighted_rms(fit.drift - before, weight))
            if last:
                break
            (mean, weight), _ = both(
                partial(refit_pixels, fit.model_error, mean), partial(refit_priors, cleaned, weight)
            )
        left = fit.drift_left()
        removed, uncertainty = both(signatures, partial(fit.uncertainty, cells, left, glow.error_left()))
    return Redundancy(
        removed,
        cells.live,
        fit.loosened(cells.grid),
        tuple(changes),
        fit.converged,
        uncertainty if settings.drift else None,
        has_drift=bool(np.abs(fit.drift).max() > 1e-2 * noise),
        afterglow=(glow.size, glow.error) if glow.size else None,
        unsteady=np.sqrt(pixels.unsteady),
    )
