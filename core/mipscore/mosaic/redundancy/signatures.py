"""Signatures with a known shape, fitted to each pixel's differences from the mosaic."""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.geometry.cells import Cells, smooth
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.robust import divide

NOTHING = np.zeros((1, 1), np.float32)


def plus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum, with no work or copy where one of them is `NOTHING`."""
    return first if second is NOTHING else second if first is NOTHING else first + second


def minus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first if second is NOTHING else first - second


def shrink(estimate: np.ndarray, weight: np.ndarray, significance: float) -> np.ndarray:
    """Keep of each estimate the share that is signal; all zeros unless together they scatter more than noise does."""
    known = weight > 0
    if known.sum() < 3:
        return np.zeros(estimate.shape)
    excess = np.minimum(estimate[known] ** 2 * weight[known], 100) - 1
    if excess.mean() < significance * np.sqrt(2 / known.sum()) + TUNING.weight_error:
        return np.zeros(estimate.shape)
    signal = weight * excess.sum() / weight[known].sum()
    return estimate * signal / (1 + signal)


@dataclass(frozen=True)
class StimLatents:
    """What the latent step did."""

    tau: float
    """s."""
    fitted: bool
    """Whether it removed latents that were fitted to these data, with nothing set by hand."""


@dataclass(frozen=True, eq=False)
class LatentClock:
    """Per frame: the latest flash, and how much of its latent is left."""

    flash: np.ndarray
    left: np.ndarray
    hours: np.ndarray
    """Per flash."""

    @classmethod
    def of(cls, dces: np.ndarray, tau: float) -> "LatentClock":
        flashes = np.flatnonzero(dces["stim"])
        latest = np.searchsorted(flashes, np.arange(len(dces))) - 1
        # Timed from the next DCE: a common factor does not matter.
        elapsed = dces["time"] - dces["time"][np.minimum(flashes + 1, len(dces) - 1)][latest]
        left = np.where(latest >= 0, np.exp(-np.clip(elapsed / tau, 0, 40)), 0)
        return cls(np.maximum(latest, 0), left.astype(np.float32), dces["time"][flashes] / 3600)

    def at_frames(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes.astype(np.float32)[self.flash] * self.left[:, None] if amplitudes.any() else NOTHING


def fit_latent_residuals(
    clock: LatentClock, differences: np.ndarray, weights: np.ndarray, *, significance: float, with_mean: bool
) -> np.ndarray:
    """(flash, pixel): how each latent departs from the pixel's mean one, by growth, by flash, and at random.

    The mean latent is left alone, unless `with_mean` is set: the user may have chosen it in the latent step.
    """
    rows = np.flatnonzero(clock.left > 0.05)
    total, weight = np.zeros((2, len(clock.hours), differences.shape[1]))
    flashes, starts = np.unique(clock.flash[rows], return_index=True)
    if len(flashes) < 3:
        return total
    weighted = weights[rows] * clock.left[rows, None]
    total[flashes] = np.add.reduceat(weighted * differences[rows], starts)
    weight[flashes] = np.add.reduceat(weighted * clock.left[rows, None], starts)
    mean = divide(total.sum(axis=0), weight.sum(axis=0), fill=0)
    pixel_weight = weight.sum(axis=0)
    left = divide(total, weight, fill=0) - mean
    by_flash = shrink(divide((weight * left).sum(axis=1), weight.sum(axis=1), fill=0), weight.sum(axis=1), significance)
    left = left - by_flash[:, None]
    hours = clock.hours[:, None] - divide(clock.hours @ weight, weight.sum(axis=0), fill=0)
    leverage = (weight * hours**2).sum(axis=0)
    growth = hours * shrink(divide((weight * hours * left).sum(axis=0), leverage, fill=0), leverage, significance)
    found = by_flash[:, None] + growth + shrink(left - growth, weight, significance)
    if with_mean and pixel_weight.any():
        shared = np.average(mean, weights=pixel_weight)
        by_pixel = shrink(mean - shared, pixel_weight, significance)
        if shared**2 * pixel_weight.sum() > significance**2:
            by_pixel = by_pixel + shared
        found += by_pixel
    return found


@kernel()
def _response_sums(
    frames: np.ndarray, half: np.ndarray, compact: np.ndarray, left: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ w·compact² and Σ w·compact·left to `sums` (2, half, pixel)."""
    for k, frame in enumerate(frames):
        for pixel in range(compact.shape[1]):
            weighted = weights[frame, pixel] * compact[frame, pixel]
            sums[0, half[k], pixel] += weighted * compact[frame, pixel]
            sums[1, half[k], pixel] += weighted * left[frame, pixel]


def fit_point_response(
    compact: np.ndarray, differences: np.ndarray, weights: np.ndarray, *, column: np.ndarray, significance: float
) -> np.ndarray:
    """(pixel,): each pixel's extra response to `compact`, the part of the sky in point sources.

    A scan takes a star down one `column`, so a response that a column shares looks the same as a brighter star, and
    only departures from it can be found. The cores of stars are poorly modelled, so the weights are not trusted:
    the departures count only as far as two halves of the observation agree on them.
    """
    frames = np.flatnonzero(compact.any(axis=1))
    half = np.arange(len(frames)) * 8 // max(len(frames), 1) % 2
    leverage, total = sums = np.zeros((2, 2, len(column)))
    _response_sums(frames, half, compact, differences, weights, sums)
    shared = [
        divide(np.bincount(column, a), np.bincount(column, b), fill=0) for a, b in zip(total, leverage, strict=True)
    ]
    halves = divide(total, leverage, fill=0) - np.array(shared)[:, column]
    weight = divide(leverage[0] * leverage[1], leverage.sum(axis=0), fill=0)
    agreement = weight * halves[0] * halves[1]
    if agreement.sum() <= (significance + TUNING.point_caution) * np.sqrt(np.sum(agreement**2)):
        return np.zeros(len(column), np.float32)
    signal = agreement.sum() / weight.sum()
    noise = np.mean((weight * (halves[0] - halves[1]) ** 2)[weight > 0])
    return ((leverage * halves).sum(axis=0) * signal / (signal * leverage.sum(axis=0) + noise)).astype(np.float32)


class KnownSignatures:
    """The latent residuals and the point response, as (frame, pixel) in MJy/sr; or as one zero until they are found."""

    def __init__(self, dces: np.ndarray, cells: Cells, latents: StimLatents, settings: RedundancySettings) -> None:
        self._cells = cells
        self._settings = settings
        self._with_mean = latents.fitted
        self._clock = LatentClock.of(dces, latents.tau) if settings.latents and dces["stim"].any() else None
        self._latent = self._point = NOTHING

    def total(self) -> np.ndarray:
        return plus(self._latent, self._point)

    def named(self) -> dict[str, np.ndarray]:
        return {"latent residual": self._latent, "point response": self._point}

    def compact_part(self, cleaned: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(frame, pixel): the part of the sky that is in point sources."""
        image, weight = self._cells.map(cleaned, weights)
        compact = image - smooth(image, weight, self._cells.beam)[0]
        return self._cells.read(np.where(compact * np.sqrt(weight) > TUNING.point_source, compact, 0))

    def refit(self, differences: np.ndarray, weights: np.ndarray, compact: np.ndarray) -> None:
        """Fit again, to the `differences` from the sky that are left once the present signatures are removed."""
        significance = self._settings.significance
        if self._clock is not None:
            differences = plus(differences, self._latent)
            self._latent = self._clock.at_frames(
                fit_latent_residuals(
                    self._clock, differences, weights, significance=significance, with_mean=self._with_mean
                )
            )
            differences = minus(differences, self._latent)
        if self._settings.point_response:
            gains = fit_point_response(
                compact, plus(differences, self._point), weights, column=self._cells.column, significance=significance
            )
            self._point = compact * gains if gains.any() else NOTHING
