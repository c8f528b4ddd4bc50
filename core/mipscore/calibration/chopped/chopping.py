"""Subtract the off or dark position from the frames on the sky, and measure a Total Power brightness.

The errors of the stim flashes are common to all DCEs. Each flash contributes by its weight in the interpolated stim
signal. The errors include both its noise in each pixel and the lamp's scatter from flash to flash. That scatter is
measured about a line through each run of up to six flashes, and is widened by Student's t, so that ±1σ holds 68% of
the cases.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mipscore.calibration.combine import Combined, clipped_mean
from mipscore.calibration.germanium.flashes import FlashState, StimSettings
from mipscore.calibration.germanium.stims import Stims, flash_history, interpolate_stims
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.robust import divide, nanmedian, robust_std
from mipscore.settings import Settings, Switchable, setting

_CLIP = 3.5
_FEWEST_CYCLES = 4
_NUDGE = 0.1
"""Of a flash: small enough that no interpolated stim falls to zero."""
_FLASHES_PER_LINE = 6
"""Over this many flashes the array's mean response is taken to drift along a line."""
_ONE_SIGMA = 0.8413
"""The quantile of a normal distribution at +1σ."""

Pairing = Literal["interpolate", "nearest"]


def _pairing(position: str) -> Pairing:
    text = f"Interpolating between the {position} frames on either side also removes a steady drift."
    return setting("interpolate", f"{position.capitalize()} frame", text)


class ChopSettings(Switchable):
    """Subtract the off position from each on-source DCE. The mirror position tells which is which."""

    key = "chop"
    title = "On minus off"

    pairing: Pairing = _pairing("off")


class DarkPositionSettings(Switchable):
    """Subtract the dark position, which holds the instrument's own signal, from each DCE on the sky."""

    key = "dark_position"
    title = "Sky minus dark"

    pairing: Pairing = _pairing("dark")


class TotalPowerSettings(Settings):
    """Average the array and the DCEs to one absolute surface brightness. Nothing is filtered."""

    key = "total_power"
    title = "Total Power"

    clip_sources: bool = setting(True, "Leave out sources", "Average only the pixels near each frame's median.")
    calibration_error: float = setting(
        7.0,
        "Calibration error",
        "The uncertainty of the flux factor. It is quoted beside the statistical error.",
        unit="%",
        low=0.0,
        high=50.0,
        by_band={24: 2.0, 160: 12.0},
    )


@dataclass(frozen=True, eq=False)
class FlashErrors:
    """Fractional errors of the stim flashes. DCEs share them, so more DCEs between the same flashes do not help."""

    shares: np.ndarray
    """(DCE, flash): the weight of each flash in the DCE's stim."""
    pixel: np.ndarray
    """(y, x): of one flash in one pixel."""
    lamp: float
    """Of one flash in all pixels at once. It is widened by Student's t, so that ±1σ holds 68% of the cases."""
    freedom: int
    """The degrees of freedom with which `lamp` was measured. With none, it is 0."""


def lamp_scatter(time: np.ndarray, aorkey: np.ndarray, signal: np.ndarray) -> tuple[float, int]:
    """The fractional 1σ error of a flash's `signal`, from the residuals about lines, and its degrees of freedom."""
    from scipy.special import stdtrit

    squares = 0.0
    freedom = 0
    for key in np.unique(aorkey):
        own = np.flatnonzero(aorkey == key)
        for run in np.array_split(own, -(-len(own) // _FLASHES_PER_LINE)):
            if len(run) > 2:
                line = np.polynomial.Polynomial.fit(time[run], signal[run], 1)(time[run])
                squares += np.square(signal[run] / line - 1).sum()
                freedom += len(run) - 2
    return float(np.sqrt(squares / freedom) * stdtrit(freedom, _ONE_SIGMA)) if freedom else 0.0, freedom


def flash_errors(observation: Observation, stims: Stims, settings: StimSettings) -> FlashErrors:
    """The shares are found by nudging each flash, in a pixel of its own, so they hold for any interpolation."""
    flashes = stims.flashes
    pixels = observation.dead.size
    ones = np.ones(flashes.signal.shape)
    used = flashes.good.any(axis=(1, 2), keepdims=True)
    state = np.where(used, FlashState.GOOD, FlashState.EXCLUDED)
    alike = replace(flashes, error=ones, pixel_state=np.broadcast_to(state, ones.shape))
    shares = []
    for first in range(0, len(flashes), pixels):
        nudged = replace(alike, signal=ones + _NUDGE * np.eye(len(flashes), pixels, -first).reshape(ones.shape))
        # With the step off, the median flash would ignore a nudge.
        signal = interpolate_stims(observation, nudged, settings.changed(enabled=True)).signal
        shares.append((signal.reshape(-1, pixels) - 1) / _NUDGE)
    pixel = nanmedian(np.where(flashes.good, divide(flashes.error, flashes.signal), np.nan), axis=0)
    history = flash_history(observation, stims, ~observation.dead)
    good = history.state == FlashState.GOOD
    dces = observation.dces[history.dce[good]]
    lamp = lamp_scatter(dces["time"], dces["aorkey"], history.signal[good])
    return FlashErrors(np.nan_to_num(np.hstack(shares)[:, : len(flashes)]), pixel, *lamp)


@dataclass(frozen=True, eq=False)
class Differences:
    """Each on frame minus its reference. Cubes are (frame, y, x), in MJy/sr."""

    dces: np.ndarray
    sci: np.ndarray
    err: np.ndarray
    references: int
    """The off or dark DCEs that were used."""
    sharing: float
    """The factor by which the error of a mean grows because neighbouring frames share a reference."""
    flashes: FlashErrors | None = None
    """None at 24 µm."""

    def mean(self, rows: np.ndarray) -> Combined:
        """The error leaves out the lamp's, which all pixels share."""
        value, error = clipped_mean(self.sci[rows], self.err[rows])
        if self.flashes is None:
            return Combined(value, error * self.sharing)
        of_stim = self.flashes.pixel * np.linalg.norm(self.flashes.shares[self.dces[rows]].mean(axis=0))
        return Combined(value, np.hypot(error * self.sharing, of_stim * value))

    def lamp_errors(self, rows: np.ndarray) -> np.ndarray:
        """(flash,): the fractional error that the lamp's scatter in each flash gives the mean of these frames."""
        if self.flashes is None:
            return np.zeros(0)
        return self.flashes.lamp * self.flashes.shares[self.dces[rows]].mean(axis=0)


def measured(frames: Frames) -> np.ndarray:
    """(DCE,): those that hold a value and are not left out."""
    return np.isfinite(frames.sci).any(axis=(1, 2)) & (frames.mask[:, 0, 0] & Flag.LEFT_OUT.value == 0)


def _reference_weights(dces: np.ndarray, on: np.ndarray, references: np.ndarray, pairing: Pairing) -> np.ndarray:
    """(on, reference). Frames of the same exposure are preferred, and those of another AOR never serve."""
    weights = np.zeros((len(on), len(references)), np.float32)
    for row, dce in zip(weights, dces[on], strict=True):
        same_aor = dces["aorkey"][references] == dce["aorkey"]
        same_exposure = same_aor & (dces["expid"][references] == dce["expid"])
        near = np.flatnonzero(same_exposure if same_exposure.any() else same_aor)
        lag = dces["time"][references[near]] - dce["time"]
        if pairing == "interpolate" and (lag < 0).any() and (lag > 0).any():
            after = int(np.argmax(lag > 0))
            share = lag[after] / (lag[after] - lag[after - 1])
            row[near[after - 1]] = share
            row[near[after]] = 1 - share
        elif len(near):
            row[near[np.abs(lag).round(1).argmin()]] = 1
    return weights


def unchopped(frames: Frames, on: np.ndarray) -> Differences:
    """The DCEs `on`, with nothing subtracted."""
    return Differences(on, frames.sci[on], frames.err[on], 0, 1.0)


def subtract_references(
    frames: Frames, dces: np.ndarray, *, on: np.ndarray, references: np.ndarray, pairing: Pairing
) -> Differences:
    """`on` and `references` are indices of DCEs. An on frame whose AOR has no reference is left out."""
    weights = _reference_weights(dces, on, references, pairing)
    paired = weights.any(axis=1)
    on = on[paired]
    weights = weights[paired]
    sci = frames.sci[on]
    err = frames.err[on]
    for row, shares in enumerate(weights):
        used = references[shares > 0]
        share = np.where(np.isfinite(frames.sci[used]), shares[shares > 0, None, None], 0)
        share = divide(share, share.sum(axis=0))
        sci[row] -= (share * np.nan_to_num(frames.sci[used])).sum(axis=0)
        err[row] = np.sqrt(err[row] ** 2 + np.square(share * np.nan_to_num(frames.err[used])).sum(axis=0))
    shared = len(on) + np.square(weights.sum(axis=0)).sum()
    apart = len(on) + np.square(weights).sum()
    return Differences(on, sci, err, int(weights.any(axis=0).sum()), float(np.sqrt(shared / apart)) if apart else 1.0)


@dataclass(frozen=True, eq=False)
class TotalPower:
    """An absolute surface brightness. Everything is in MJy/sr."""

    brightness: float
    error: float
    """Statistical, 1σ."""
    calibration_error: float
    levels: Combined
    """(DCE,): the array's mean before any subtraction; NaN where the DCE is not measured."""
    differences: Combined
    """(DCE,): the mean of sky minus dark; NaN but on the sky."""
    image: np.ndarray
    """(y, x): the mean of sky minus dark in each pixel."""
    absolute: bool
    """False if no dark position was subtracted, so that the instrument's own signal is still in it."""
    lamp_freedom: int | None = None
    """The degrees of freedom with which the lamp's part of `error` was measured; None without stim flashes."""

    def __str__(self) -> str:
        places = int(np.clip(1 - np.floor(np.log10(self.error)), 0, 4)) if self.error > 0 else 3
        value = f"{self.brightness:.{places}f}"
        error = f"{self.error:.{places}f}"
        return f"{value} ± {error} (statistical) ± {self.calibration_error:.{min(places, 2)}f} (calibration) MJy/sr"


def _array_means(sci: np.ndarray, err: np.ndarray, *, clip: bool) -> Combined:
    """Of each frame. Pixels count equally: weights would favour the fainter sky."""
    means = np.full((2, len(sci)), np.nan)
    for row, (image, error) in enumerate(zip(sci, err, strict=True)):
        kept = np.isfinite(image)
        if clip:
            kept &= np.abs(image - nanmedian(image)) <= _CLIP * np.fmax(robust_std(image), error)
        if kept.any():
            means[:, row] = image[kept].mean(dtype=float), np.sqrt(np.square(error[kept]).sum()) / kept.sum()
    return Combined(*means)


def _error_of_cycles(values: np.ndarray, cycle: np.ndarray) -> float:
    """The error of a mean over stim cycles, whose DCEs share the errors of the same few flashes."""
    known = np.isfinite(values)
    which = np.unique(cycle[known], return_inverse=True)[1]
    means = np.bincount(which, values[known]) / np.bincount(which)
    return float(means.std(ddof=1) / np.sqrt(len(means))) if len(means) >= _FEWEST_CYCLES else 0.0


def measure_total_power(
    frames: Frames, dces: np.ndarray, differences: Differences, settings: TotalPowerSettings
) -> TotalPower:
    every = np.arange(len(differences.dces))
    levels = _array_means(frames.sci, frames.err, clip=settings.clip_sources)
    per_dce = np.full((2, len(dces)), np.nan)
    per_dce[:, differences.dces] = _array_means(differences.sci, differences.err, clip=settings.clip_sources)
    brightness, error = map(float, clipped_mean(*per_dce))
    error = np.hypot(error * differences.sharing, np.linalg.norm(differences.lamp_errors(every)) * brightness)
    # The scatter of the cycles holds the lamp's too, so it is a second estimate of the whole error.
    return TotalPower(
        brightness,
        max(float(error), _error_of_cycles(per_dce[0], np.cumsum(dces["stim"]))),
        abs(brightness) * settings.calibration_error / 100,
        Combined(*np.where(measured(frames), levels, np.nan)),
        Combined(*per_dce),
        differences.mean(every).value,
        absolute=differences.references > 0,
        lamp_freedom=differences.flashes.freedom if differences.flashes else None,
    )
