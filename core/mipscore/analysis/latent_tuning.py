"""Compute the latent parameters of some pixels, and the effect of setting them by hand."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, Self

import numpy as np

from mipscore.calibration.latents.fold import BASIS_TAUS, EARLY, FoldedLatent, LatentCurve, PixelMean
from mipscore.calibration.latents.model import LIMITS, PARAMETERS, LatentModel, LatentTuning, Parameter, tuned
from mipscore.robust import divide, nanmedian

Mode = Literal["value", "factor"]

_LARGEST_FACTOR = 100.0
_LEAST_GROWN = 0.1
_TAU_OF: dict[Parameter, Parameter] = {"a1": "tau1", "a2": "tau2"}
_SIGNIFICANT = 3.0
"""σ: a smaller residual may well be noise, which no tuning removes."""


Pixels = tuple[tuple[int, int], ...]


# Each step of a drag asks for these many times, and a 24 µm readout has 4096 pixels.
@lru_cache(maxsize=256)
def region_of(pixels: Pixels, shape: tuple[int, int]) -> np.ndarray:
    """The read-only (y, x) mask for a hand value's `pixels`."""
    region = LatentTuning(parameter="a1", value=0, pixels=pixels).region(shape)
    region.flags.writeable = False
    return region


@lru_cache(maxsize=8)
def _pixels_of(region: bytes, shape: tuple[int, int]) -> Pixels:
    return LatentTuning.pixels_of(np.frombuffer(region, bool).reshape(shape))


@dataclass(frozen=True, eq=False)
class LatentTuner:
    """A fit, the hand values on top of it, and the pixels being tuned."""

    fitted: LatentModel
    folded: FoldedLatent
    tunings: tuple[LatentTuning, ...]
    region: np.ndarray
    """(y, x): true for the pixels being tuned."""

    @cached_property
    def applied(self) -> LatentModel:
        return tuned(self.fitted, self.tunings)

    @cached_property
    def curve(self) -> LatentCurve:
        """Scaled to the start of the AOR by the growth, so that the first term starts at a1."""
        curve = self.folded.curve(self.applied, self.region)
        grown = max(1 + self._mean.value(self.applied, "growth") * self.hours, _LEAST_GROWN)
        return replace(curve, **{name: value / grown for name, value in vars(curve).items() if name != "time"})

    @cached_property
    def pixels(self) -> Pixels:
        return _pixels_of(self.region.tobytes(), self.region.shape)

    @cached_property
    def _mean(self) -> PixelMean:
        return self.folded.mean_over(self.region)

    @cached_property
    def _without_subregions(self) -> LatentModel:
        """The model without the hand values of smaller regions, which override any value set here."""
        size = len(self.pixels) or np.inf
        outer = [each for each in self.tunings if (len(each.pixels) or np.inf) >= size]
        return self.applied if len(outer) == len(self.tunings) else tuned(self.fitted, outer)

    # Values

    def fit(self, parameter: Parameter) -> float:
        """The region's mean before any hand value."""
        return self._mean.value(self.fitted, parameter)

    def value(self, parameter: Parameter) -> float:
        """The region's mean with hand values applied."""
        return self._mean.value(self._without_subregions, parameter)

    def fit_error(self, parameter: Parameter) -> float | None:
        """The 1σ uncertainty of `fit`, where there is one."""
        return self._mean.error(self.fitted, parameter)

    def error(self, parameter: Parameter) -> float | None:
        """The 1σ uncertainty of `value`. A value set by hand has none."""
        return self.fit_error(parameter) if self.value(parameter) == self.fit(parameter) else None

    def _can_scale(self, parameter: Parameter) -> bool:
        """A factor is of use only where the pixels differ, and cannot bring a fit of zero or less to any value."""
        return self.fit(parameter) > 0 and bool(np.ptp(getattr(self.fitted, parameter)[self.region]))

    def own(self, parameter: Parameter) -> LatentTuning | None:
        """The hand value for exactly this region."""
        return next((each for each in self.tunings if (each.parameter, each.pixels) == (parameter, self.pixels)), None)

    def within(self) -> tuple[LatentTuning, ...]:
        """The hand values that affect no pixel outside the region."""
        return tuple(each for each in self.tunings if self.region[region_of(each.pixels, self.region.shape)].all())

    def by_hand(self, parameter: Parameter | None = None, *, locally: bool = False) -> np.ndarray:
        """(y, x): where this or any parameter is set by hand. `locally` ignores values set for the whole array."""
        found = np.zeros_like(self.region)
        for each in self.tunings:
            if parameter in (None, each.parameter) and (each.pixels or not locally):
                found |= region_of(each.pixels, found.shape)
        return found

    def has_fit_of(self, other: "LatentTuner") -> bool:
        return all(np.array_equal(getattr(self.fitted, name), getattr(other.fitted, name)) for name in PARAMETERS)

    def tuning_for(self, parameter: Parameter, value: float, mode: Mode) -> LatentTuning:
        """The hand value that brings the region's mean to `value`: a factor if asked for and possible."""
        value = float(np.clip(value, *LIMITS[parameter]))
        if mode == "factor" and self._can_scale(parameter):
            factor = float(np.clip(value / self.fit(parameter), 0, _LARGEST_FACTOR))
            return LatentTuning(parameter=parameter, mode=mode, value=round(factor, 4), pixels=self.pixels)
        return LatentTuning(parameter=parameter, value=float(f"{value:.4g}"), pixels=self.pixels)

    def trying(self, tunings: Iterable[LatentTuning]) -> Self:
        merged = {(each.parameter, each.pixels): each for each in (*self.tunings, *tunings)}
        return replace(self, tunings=tuple(merged.values()))

    def matched(self, mode: Mode) -> tuple[LatentTuning, ...]:
        """The a1 and τ1 that best match the region's own curve, without the prior from the whole array."""
        from scipy.optimize import minimize_scalar

        def best_a1(tau: float) -> tuple[float, float]:
            # The model is linear in a1, so two trials give the least-squares value.
            with_tau = self.trying([self.tuning_for("tau1", tau, mode)])
            step = self.fit("a1") or 0.01
            zero = with_tau.trying([self.tuning_for("a1", 0.0, mode)]).curve
            trial = with_tau.trying([self.tuning_for("a1", step, mode)]).curve
            shape = (trial.model - zero.model) / zero.error
            residuals = zero.residual / zero.error
            scale = float(divide(shape @ residuals, np.asarray(shape @ shape), fill=1))
            return scale * step, float(np.sum((residuals - scale * shape) ** 2))

        if len(self.curve.time) < 3:
            return ()
        search = {"bounds": np.log(LIMITS["tau1"]), "method": "bounded", "options": {"xatol": 2e-3}}
        tau = float(np.exp(minimize_scalar(lambda log: best_a1(np.exp(log))[1], **search).x))
        return self.tuning_for("a1", best_a1(tau)[0], mode), self.tuning_for("tau1", tau, mode)

    # The model as a smooth curve, and its handles

    @cached_property
    def hours(self) -> float:
        """The mean time into the AOR of the flashes in the fold."""
        term = len(BASIS_TAUS) // 2
        steady = np.sum(self.folded.weight * self.folded.response[..., term])
        growing = np.sum(self.folded.weight * self.folded.response[..., term + len(BASIS_TAUS)])
        return float(growing / steady) if steady > 0 else 0.0

    def _term(self, amplitude: Parameter, times: np.ndarray) -> np.ndarray:
        """The region's mean of one term, without its sign."""
        pixels = self._mean.pixels
        heights = getattr(self.applied, amplitude)[pixels]
        taus = getattr(self.applied, _TAU_OF[amplitude])[pixels]
        return (
            np.exp(-times[:, None] / taus) @ (self._mean.weights * heights) if heights.any() else np.zeros(len(times))
        )

    def smooth(self, times: np.ndarray) -> np.ndarray:
        """The model at any times. It passes through `curve.model`, which includes what earlier flashes add."""
        curve = self.curve
        every = np.concatenate([times, curve.time])
        both = self._term("a1", every) - self._term("a2", every)
        rest = np.interp(times, curve.time, curve.model - both[len(times) :]) if len(curve.time) else 0.0
        return both[: len(times)] + rest

    def handle_times(self) -> dict[Parameter, float]:
        """Where on the curve each handle sits, in s. That of a time constant is so long after its amplitude's."""
        times = self.curve.time if len(self.curve.time) else np.zeros(1)
        first = float(times[:2].mean())  # between two points, so as to hide neither
        second = min(first + 3 * self.fit("tau1"), (first + float(times[-1])) / 2)
        return {"a1": first, "tau1": first + self.value("tau1"), "a2": second, "tau2": second + self.value("tau2")}

    def dragged(self, parameter: Parameter, move: float, mode: Mode) -> tuple[LatentTuning, ...]:
        """The hand values for a handle moved up by a fraction of the flash, or for a time constant, right by seconds.

        A time constant turns the curve about its amplitude's handle, so the amplitude changes with it. Otherwise the
        curve would leave all the points at once, as these begin well after the flash.
        """
        amplitude = next(name for name, tau in _TAU_OF.items() if parameter in (name, tau))
        start = self.value(amplitude)
        at = np.array([self.handle_times()[amplitude]])
        height = float(self.smooth(at)[0])
        turned = []
        if parameter == amplitude:
            height += move
        else:
            turned.append(self.tuning_for(parameter, self.value(parameter) + move, mode))
        # The curve is linear in the amplitude, so two trials give the value.
        step = abs(start) or 0.01
        zero = self.trying([*turned, self.tuning_for(amplitude, 0, mode)]).smooth(at)[0]
        trial = self.trying([*turned, self.tuning_for(amplitude, step, mode)]).smooth(at)[0]
        value = step * (height - zero) / (trial - zero) if trial != zero else start
        return (*turned, self.tuning_for(amplitude, max(value, min(start, 0.0)), mode))

    # The array

    @cached_property
    def residuals(self) -> np.ndarray:
        """(y, x): the mean signal left in the first 30 s, as a fraction of the flash."""
        return self.folded.residual_map(self.applied)

    @cached_property
    def significance(self) -> np.ndarray:
        """(y, x): `residuals` over their uncertainty."""
        folded = self.folded
        weight = np.zeros(self.region.shape)
        weight[folded.live] = folded.weight[folded.time <= max(EARLY, folded.time.min(initial=np.inf))].sum(axis=0)
        return self.residuals * np.sqrt(weight)

    def uncorrected(self) -> np.ndarray:
        """(y, x): `residuals` if nothing were subtracted."""
        zeros = np.zeros(self.region.shape)
        return self.folded.residual_map(replace(self.fitted, a1=zeros, a2=zeros))

    def residual_scale(self) -> float:
        """A scale for `residuals` that ignores hand values: a sixth of the latent, or six times the fit's residual."""
        latent = np.nan_to_num(nanmedian(np.abs(self.uncorrected())))
        residual = np.nan_to_num(nanmedian(np.abs(self.folded.residual_map(self.fitted))))
        return float(max(latent / 6, 6 * residual, 1e-5))

    def worst_pixels(self) -> list[tuple[int, int]]:
        """(y, x), worst first: the significant residuals by size, then the others by significance."""
        y, x = np.nonzero(np.isfinite(self.residuals))
        size = np.abs(self.residuals[y, x])
        sigma = np.abs(self.significance[y, x])
        order = np.lexsort((-sigma, np.where(sigma > _SIGNIFICANT, -size, 0)))
        return list(zip(y[order].tolist(), x[order].tolist(), strict=True))
