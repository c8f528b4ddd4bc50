"""The latents that bright sources leave at 24 µm.

As a DCE ends, each pixel is left with a1 times its signal, which fades as exp(−t/τ1). A bias boost flushes it.
"""

import math

import numpy as np

from mipscore.calibration.latents.model import LatentModel
from mipscore.compiling import kernel
from mipscore.instrument.observation import Observation
from mipscore.robust import nanmedian

_WING_ERROR = np.float32(0.3)
"""The error of the latent that the rest of an overexposed star leaves, as a fraction of it."""
_SLOWER = np.float32(1.3)
"""A latent of unknown size may fade this many times more slowly than the fitted one."""
_SHARPEST = 4.0
"""No star is this many times brighter than all four pixels beside it; a cosmic ray is, and leaves no latent."""


def sky_level(image: np.ndarray, flat: np.ndarray | None = None) -> float:
    """A frame's median, divided by any `flat`, from a sample of its pixels."""
    sample = image.ravel()[::13]
    level = float(nanmedian(sample if flat is None else sample / flat.ravel()[::13]))
    return level if math.isfinite(level) else 0.0


@kernel()
def starlight(excess: np.ndarray) -> np.ndarray:
    """A frame's signal above the background without cosmic rays. An empty pixel takes its brightest neighbour's."""
    rows, columns = excess.shape
    padded = np.zeros((rows + 2, columns + 2), np.float32)
    light = np.empty((rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            padded[y + 1, x + 1] = excess[y, x] if excess[y, x] > 0 else np.float32(0)
    for y in range(rows):
        for x in range(columns):
            beside = max(padded[y, x + 1], padded[y + 2, x + 1], padded[y + 1, x], padded[y + 1, x + 2])
            capped = min(padded[y + 1, x + 1], np.float32(_SHARPEST) * beside)
            light[y, x] = beside if math.isnan(excess[y, x]) else capped
    return light


def fading(dces: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(DCE, τ): for a unit of latent at the end of the DCE before, the mean during each DCE and what is then left."""
    traps = Traps(dces, tau)
    mean = np.empty((len(dces), len(tau)))
    left = np.empty((len(dces), len(tau)))
    for dce in range(len(dces)):
        traps.level = np.ones((), np.float32)
        mean[dce] = traps.release(dce)
        left[dce] = traps.level
    return mean, left


class Traps:
    """The charge held by some pixels. For each DCE in time order, call `release` and then `fill`."""

    def __init__(self, dces: np.ndarray, tau: np.ndarray) -> None:
        self._dces = dces
        self._tau = tau
        self.level = np.zeros((), np.float32)
        self._time = -np.inf

    def release(self, dce: int) -> np.ndarray:
        """The mean latent signal during the DCE, from its second read on."""
        row = self._dces[dce]
        tau = self._tau
        start = float(row["time"] + row["read_time"])
        end = float(row["time"] + row["exptime"])
        if row["dcenum"] == 0:
            self.level = np.zeros((), np.float32)
        length = max(end - start, 1e-3)
        at_start = self.level * np.exp(-np.minimum(min(max(start - self._time, 0.0), 1e6) / tau, 40))
        remaining = np.exp(-np.minimum(length / tau, 40))
        self.level = at_start * remaining
        self._time = end
        return at_start * (tau / length * (1 - remaining))

    def fill(self, signal: np.ndarray) -> None:
        self.level = self.level + signal


class LatentRemover:
    """Takes the latents out of an observation's slopes. Call it for every DCE, in time order."""

    def __init__(self, observation: Observation, model: LatentModel, *, above_background: bool) -> None:
        dces = observation.dces
        self._above_background = above_background
        terms = [(model.a1, model.tau1)] + ([(-model.a2, model.tau2)] if model.a2.any() else [])
        self._terms = [(_compact(amplitude), Traps(dces, _compact(tau))) for amplitude, tau in terms]
        self._unknown = Traps(dces, _SLOWER * _compact(model.tau1))
        self._growth = _compact(model.growth)
        self._hours = hours_into_aor(dces)

    def __call__(
        self, dce: int, slope: np.ndarray, flat: np.ndarray, overexposed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope without latents, and their error where `overexposed` pixels left one of unknown size."""
        latent_error = self._unknown.release(dce)
        for _, traps in self._terms:
            slope = slope - traps.release(dce)
        background = sky_level(slope, flat) * flat
        signal = starlight(slope - background)
        if not self._above_background:
            signal += np.nan_to_num(background)
        if overexposed.any():
            # They were at least as bright as anything that could be measured. A star's wings fall as the cube of the
            # radius, so the number of them tells how much brighter.
            signal[overexposed] = signal.max()
            unknown = 2 * (1 + np.count_nonzero(overexposed) / 4) ** 1.5
            self._unknown.fill(signal * np.where(overexposed, np.float32(unknown), _WING_ERROR) * self._terms[0][0])
        for amplitude, traps in self._terms:
            traps.fill(signal * (amplitude * (1 + self._growth * float(self._hours[dce]))))
        return slope, latent_error


def hours_into_aor(dces: np.ndarray) -> np.ndarray:
    _, first, which = np.unique(dces["aorkey"], return_index=True, return_inverse=True)
    return (dces["time"] - dces["time"][first][which]) / 3600


def _compact(image: np.ndarray) -> np.ndarray:
    """One number if all pixels have the same, which saves the exponentials."""
    return np.array(image if np.ptp(image) else image.flat[0], np.float32)
