"""The latent signal averaged over all stim cycles ("folded"), in a form that is quick to compare with any model.

Every exponential in the allowed range is, to about 1e-4, a sum of a few fixed ones. Once the data's response to those
is known, a model is a short vector of coefficients per pixel, and the ramps need not be fitted again.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mipscore.calibration.latents.model import LatentModel, Parameter
from mipscore.robust import divide

BASIS_TAUS = np.geomspace(0.9, 90.0, 10)
EARLY = 30.0
"""s after a flash: the span over which residuals are averaged."""


@functools.cache
def _projection() -> tuple[np.ndarray, np.ndarray]:
    times = np.geomspace(0.3, 600.0, 60)
    return times, np.linalg.pinv(np.exp(-times[:, None] / BASIS_TAUS), rcond=1e-7).T


def basis_coefficients(tau: np.ndarray) -> np.ndarray:
    """(..., basis): the sum of the basis exponentials that equals exp(−t/τ)."""
    times, projection = _projection()
    return np.exp(-times / np.asarray(tau)[..., None]) @ projection


def model_coefficients(model: LatentModel, pixels: np.ndarray) -> np.ndarray:
    """(pixel, 2 × basis): for the steady part, then for the part that grows by the hour."""
    steady = model.a1[pixels, None] * basis_coefficients(model.tau1[pixels])
    if model.a2.any():
        steady -= model.a2[pixels, None] * basis_coefficients(model.tau2[pixels])
    return np.hstack([steady, steady * model.growth[pixels, None]])


@dataclass(frozen=True, eq=False)
class LatentCurve:
    """The mean over some pixels, against time since the flash. Signals are fractions of the flash."""

    time: np.ndarray
    observed: np.ndarray
    error: np.ndarray
    model: np.ndarray
    before: float
    """The rms of the signal over the first 30 s, without the correction."""
    after: float
    noise: float
    """What `after` would be for a perfect model."""

    @property
    def residual(self) -> np.ndarray:
        return self.observed - self.model


@dataclass(frozen=True, eq=False)
class PixelMean:
    """A mean weighted as the curve is, so that giving every pixel the mean leaves the curve where it was."""

    pixels: np.ndarray
    """(y, x)."""
    weights: np.ndarray
    """Of each of `pixels`. They add up to 1."""
    share: float
    """The fraction of the array's weight that they hold."""

    def value(self, model: LatentModel, parameter: Parameter) -> float:
        values = getattr(model, parameter)[self.pixels]
        return float(values[0] + self.weights @ (values - values[0]))

    def error(self, model: LatentModel, parameter: Parameter) -> float | None:
        """The 1σ uncertainty of `value`, if it was fitted. For the whole array, the shared error is all of it."""
        if (error := model.errors.get(parameter)) is None:
            return None
        own = np.sum((self.weights * error.own[self.pixels]) ** 2) * max(1 - self.share, 0)
        return float(np.sqrt(own + (error.shared * self.value(model, parameter)) ** 2))


@dataclass(frozen=True, eq=False)
class FoldedLatent:
    """Weighted means in bins of time since the flash, for each live pixel, with the background taken out."""

    live: np.ndarray
    """(y, x)."""
    time: np.ndarray
    """(bin,), s."""
    observed: np.ndarray
    """(bin, pixel); 0 where the weight is 0."""
    weight: np.ndarray
    """(bin, pixel): 1 / variance."""
    response: np.ndarray
    """(bin, pixel, 2 × basis): what each coefficient of `model_coefficients` adds to `observed`."""
    cycles: int

    def mean_over(self, region: np.ndarray) -> PixelMean:
        """Over the pixels of `region` (y, x) that have data, or all of it if none has."""
        pixels = region & self.live
        weights = self.weight.sum(axis=0, dtype=float)
        own = weights[pixels[self.live]]
        if own.any():
            return PixelMean(pixels, own / own.sum(), float(own.sum() / weights.sum()))
        pixels = pixels if pixels.any() else region
        return PixelMean(pixels, np.full(pixels.sum(), 1 / pixels.sum()), 0.0)

    def _modelled(self, model: LatentModel, pixels: np.ndarray) -> np.ndarray:
        chosen = pixels[self.live]
        response = self.response if chosen.all() else self.response[:, chosen]  # a copy would slow hand tuning
        return np.einsum("bpk,pk->bp", response, model_coefficients(model, pixels))

    def _early(self) -> np.ndarray:
        return self.time <= max(EARLY, self.time.min(initial=np.inf))

    def curve(self, model: LatentModel, pixels: np.ndarray) -> LatentCurve:
        """The curve of the pixels that are true in `pixels` (y, x)."""
        pixels = pixels & self.live
        weight = self.weight[:, pixels[self.live]]
        total = weight.sum(axis=1)
        observed = divide((weight * self.observed[:, pixels[self.live]]).sum(axis=1), total)
        modelled = divide((weight * self._modelled(model, pixels)).sum(axis=1), total)
        error = np.sqrt(divide(np.ones(1), total))
        seen = total > 0
        early = seen & self._early()

        def rms(values: np.ndarray) -> float:
            return float(np.sqrt(np.average(values[early] ** 2, weights=total[early]))) if early.any() else np.nan

        figures = rms(observed), rms(observed - modelled), rms(error)
        return LatentCurve(self.time[seen], observed[seen], error[seen], modelled[seen], *figures)

    def residual_map(self, model: LatentModel) -> np.ndarray:
        """(y, x): the mean signal left in the first 30 s, as a fraction of the flash."""
        weight = self.weight * self._early()[:, None]
        residual = self.observed - self._modelled(model, self.live)
        image = np.full(self.live.shape, np.nan)
        image[self.live] = divide((weight * residual).sum(axis=0), weight.sum(axis=0))
        return image
