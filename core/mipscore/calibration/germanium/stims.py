"""The stim signal at the time of every DCE, interpolated between the flashes of its own AOR."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mipscore.calibration.germanium.flashes import FLASH_LABELS, Flashes, FlashState, StimSettings, measure_flashes
from mipscore.compiling import kernel
from mipscore.errors import Unreducible
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.io.frames.dce_table import STIM_KEYWORDS
from mipscore.parallel import map_chunks
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide, nanmedian
from mipscore.spill import new_cube, over_frames
from mipscore.step import Notify, step

_PIXELS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Stims:
    """The flashes, and cubes (DCE, y, x) of what they imply. NaN where a pixel has no good flash in the AOR."""

    flashes: Flashes
    signal: np.ndarray
    """DN/s."""
    error: np.ndarray
    extrapolated: np.ndarray


@dataclass(frozen=True, eq=False)
class FlashHistory:
    """The mean over some pixels, for plotting. The first five fields are per flash, the last per DCE."""

    dce: np.ndarray
    signal: np.ndarray
    error: np.ndarray
    state: np.ndarray
    hit_fraction: np.ndarray
    curve: np.ndarray
    repeatability: float
    """%: the scatter of a flash about the line between its neighbours, scaled to that of one flash."""


@kernel(error_model="numpy")
def _weighted_line(time: np.ndarray, signal: np.ndarray, error: np.ndarray) -> tuple[float, float, float, float, float]:
    """Mean time, the value there and its variance, and the gradient and its variance."""
    total = centre = mean = 0.0
    for f in range(len(time)):
        weight = 1 / error[f] ** 2
        total = total + weight
        centre = centre + weight * time[f]
        mean = mean + weight * signal[f]
    centre = centre / total
    mean = mean / total
    spread = product = 0.0
    for f in range(len(time)):
        spread += (time[f] - centre) ** 2 / error[f] ** 2
        product += (time[f] - centre) * (signal[f] - mean) / error[f] ** 2
    if len(time) < 2 or spread == 0:
        return centre, mean, 1 / total, 0.0, 0.0
    return centre, mean, 1 / total, product / spread, 1 / spread


@kernel(error_model="numpy")
def _interpolate(
    times: np.ndarray, flash_times: np.ndarray, signals: np.ndarray, errors: np.ndarray, good: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """(2, pixel, DCE): value and error from the line through `side` flashes each way, or the nearest if 0.

    Also (pixel, DCE): whether the DCE lies outside the pixel's good flashes.
    """
    out = np.full((2, signals.shape[1], len(times)), np.nan, np.float32)
    outside = np.full((signals.shape[1], len(times)), True, np.bool_)
    for p in range(signals.shape[1]):
        own = np.flatnonzero(good[:, p])
        time = flash_times[own]
        signal = signals[:, p][own]
        error = errors[:, p][own]
        count = len(own)
        passed = 0
        fitted = (-1, -1)
        if count == 0:
            continue
        # A line is trusted one flash interval beyond its flashes, and held from there.
        reach = (time[-1] - time[0]) / max(count - 1, 1)
        centre = mean = variance = gradient = gradient_variance = 0.0
        for d in range(len(times)):
            while passed < count and time[passed] <= times[d]:
                passed += 1
            if side == 0:
                later = passed == 0 or (passed < count and time[passed] - times[d] < times[d] - time[passed - 1])
                wanted = (passed, passed + 1) if later else (passed - 1, passed)
            else:
                between = min(max(passed, 1), max(count - 1, 1))
                wanted = (max(between - side, 0), min(between + side, count))
            if wanted != fitted:
                first, last = fitted = wanted
                line = _weighted_line(time[first:last], signal[first:last], error[first:last])
                centre, mean, variance, gradient, gradient_variance = line
            offset = min(max(times[d], time[0] - reach), time[-1] + reach) - centre
            out[0, p, d] = mean + gradient * offset
            out[1, p, d] = np.sqrt(variance + gradient_variance * offset**2)
            outside[p, d] = not time[0] <= times[d] <= time[-1]
    return out, outside


def _spline(
    times: np.ndarray, flash_times: np.ndarray, signals: np.ndarray, good: np.ndarray, *, out: np.ndarray
) -> None:
    """Replace the values in `out` (pixel, DCE) between flashes; the nearest flash stands outside them."""
    from scipy.interpolate import CubicSpline

    patterns, which = np.unique(good, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        time, first = np.unique(flash_times[pattern], return_index=True)
        if len(time) >= 2:
            pixels = which.ravel() == number
            curve = CubicSpline(time, signals[pattern][first][:, pixels], bc_type="natural")
            out[pixels] = curve(np.clip(times, time[0], time[-1])).T


def interpolate_stims(observation: Observation, flashes: Flashes, settings: StimSettings) -> Stims:
    dces = observation.dces
    pixels = observation.dead.size
    middle = dces["time"] + np.where(dces["stim"], 0, dces["planes"] * dces["read_time"] / 2)
    signal, error = np.full((2, len(dces), pixels), np.nan, np.float32)
    extrapolated = np.zeros((len(dces), pixels), bool)
    by_flash = [each.reshape(-1, pixels) for each in (flashes.signal, flashes.error, flashes.good)]
    aors = [
        (dces["aorkey"][flashes.dce] == key, dces["aorkey"] == key) for key in np.unique(dces["aorkey"][flashes.dce])
    ]
    side = settings.flashes if settings.interpolation == "line" else 0

    def work(some: slice) -> None:
        for own, rows in aors:
            values, errors, good = (np.ascontiguousarray(each[own, some]) for each in by_flash)
            times = middle[rows]
            flash_times = middle[flashes.dce[own]]
            if not settings.enabled:
                signal[rows, some] = nanmedian(np.where(good, values, np.nan), axis=0)
                error[rows, some] = 0
                continue
            found, outside = _interpolate(times, flash_times, values, errors, good, side)
            if settings.interpolation == "spline":
                _spline(times, flash_times, values, good, out=found[0])
            found[0][found[0] <= 0] = np.nan
            signal[rows, some] = found[0].T
            error[rows, some] = found[1].T
            extrapolated[rows, some] = outside.T

    map_chunks(work, pixels, _PIXELS_AT_ONCE)
    return Stims(flashes, *(each.reshape(-1, *observation.shape) for each in (signal, error, extrapolated)))


def _repeatability(time: np.ndarray, aorkey: np.ndarray, signal: np.ndarray) -> float:
    if len(time) < 3:
        return np.nan
    share = divide(time[1:-1] - time[:-2], time[2:] - time[:-2])
    between = signal[:-2] * (1 - share) + signal[2:] * share
    scaled = ((signal[1:-1] / between - 1) / np.sqrt(1 + share**2 + (1 - share) ** 2))[aorkey[2:] == aorkey[:-2]]
    return 100 * float(np.sqrt(np.mean(scaled**2))) if len(scaled) else np.nan


def flash_history(observation: Observation, stims: Stims, pixels: np.ndarray) -> FlashHistory:
    """The history of the pixels that are true in `pixels` (y, x)."""
    flashes = stims.flashes
    pixels = pixels & ~observation.dead
    curves = stims.signal[:, pixels]
    signal = flashes.signal[:, pixels]
    good = flashes.good[:, pixels]
    curve = divide(np.nansum(curves, axis=1), np.isfinite(curves).sum(axis=1))
    used = np.asarray(good.any(axis=1))
    # An unused flash is still drawn. Scaling by the curve keeps a missing pixel from moving the mean.
    shown = np.where(used[:, None], good, np.isfinite(signal))
    expected = np.nansum(np.where(shown, curves[flashes.dce], 0), axis=1)
    scale = np.where(expected > 0, divide(curve[flashes.dce], expected), divide(np.ones(1), shown.sum(axis=1)))
    mean = np.where(shown, signal, 0).sum(axis=1) * scale
    error = np.sqrt(np.where(shown, flashes.error[:, pixels] ** 2, 0).sum(axis=1)) * scale
    worst = flashes.pixel_state[:, pixels].max(axis=1, initial=0) if pixels.any() else FlashState.NO_SLOPE
    state = np.where(used, FlashState.GOOD, worst)
    dces = observation.dces[flashes.dce[used]]
    hits = flashes.hit[:, pixels].sum(axis=1) / max(pixels.sum(), 1)
    return FlashHistory(
        dce=flashes.dce,
        signal=mean,
        error=error,
        state=state,
        hit_fraction=hits,
        curve=curve,
        repeatability=_repeatability(dces["time"], dces["aorkey"], mean[used]),
    )


def typical_repeatability(observation: Observation, stims: Stims) -> float:
    """%: the median of the single pixels' repeatabilities."""
    flashes = stims.flashes
    dces = observation.dces[flashes.dce]
    each = [
        _repeatability(dces["time"][good], dces["aorkey"][good], signal[good])
        for signal, good in zip(
            flashes.signal[:, ~observation.dead].T, flashes.good[:, ~observation.dead].T, strict=True
        )
    ]
    return float(nanmedian(np.array(each)))


def _why_no_flash(observation: Observation, flashes: Flashes) -> str:
    if not len(flashes):
        return f"it has no stim flashes ({STIM_KEYWORDS[observation.band]} is never above 0)"
    of_live_pixels = flashes.pixel_state[:, ~observation.dead]
    commonest = Counter(FlashState(int(np.bincount(each).argmax())) for each in of_live_pixels)
    states = ", ".join(f"{FLASH_LABELS[state]}: {number}" for state, number in commonest.most_common())
    cause = f"none of its {len(flashes)} stim flashes is usable ({states})"
    if FlashState.NO_SLOPE in commonest:
        cause += "; the ramps are saturated, or too few reads lie between reject.stim_first and reject.stim_last"
    return cause


@step(StimSettings, "stims", even_if_off=True)
def measure_stims(
    observation: Observation, slopes: Slopes, settings: StimSettings, flash_edits: tuple[Edit, ...], note: Notify
) -> Stims:
    """Measure each flash above its background, and interpolate the good ones to the time of every DCE.

    Parameters
    ----------
    slopes
        (DCE, y, x), DN/s.

    Returns
    -------
    Stims
        (DCE, y, x), DN/s.
    """
    flashes = measure_flashes(observation, slopes, settings, flash_edits)
    if not flashes.good.any():
        cause = _why_no_flash(observation, flashes)
        raise Unreducible(f"cannot be calibrated at {observation.band} µm: {cause}", origin=observation.origin)
    used = np.count_nonzero(flashes.state == FlashState.GOOD)
    corrupt = np.count_nonzero(flashes.state == FlashState.CORRUPT)
    text = f"{used} of {len(flashes)} flashes used" + (f", {corrupt} corrupt" if corrupt else "")
    aorkeys = observation.dces["aorkey"]
    without = np.setdiff1d(aorkeys, aorkeys[flashes.dce[flashes.good.any(axis=(1, 2))]])
    note(text + "".join(f"; AOR {each} has none and is left out" for each in without))
    return interpolate_stims(observation, flashes, settings)


@step(StimSettings, "frames", even_if_off=True)
def divide_by_stims(slopes: Slopes, stims: Stims) -> Frames:
    """Divide each slope by the stim signal at its time.

    Parameters
    ----------
    slopes, stims
        (DCE, y, x), DN/s.

    Returns
    -------
    Frames
        In stim units. Stim DCEs and what the user dropped are NaN.
    """
    sci = new_cube(slopes.slope.shape, np.float32)
    err = new_cube(slopes.slope.shape, np.float32)
    mask = np.empty_like(slopes.mask)

    def work(rows: slice) -> None:
        ratio = np.divide(slopes.slope[rows], stims.signal[rows], out=sci[rows])
        variance = np.square(slopes.error[rows]) + np.square(ratio * stims.error[rows])
        np.divide(np.sqrt(variance), stims.signal[rows], out=err[rows])
        mask[rows] = slopes.mask[rows] | stims.extrapolated[rows] * np.uint16(Flag.STIM_EXTRAPOLATED)
        ratio[mask[rows] & (Flag.STIM | Flag.HAND_DROPPED).value > 0] = np.nan

    over_frames(work, sci, err)
    return Frames(sci, err, mask)


def without_stim_error(
    observation: Observation, frames: Frames, stims: Stims, *, blank: np.ndarray, timescale: float
) -> np.ndarray:
    """The frames' errors once drifts slower than `timescale` s have been removed from the `blank` measurements.

    The error of the interpolated stim changes only from flash to flash, so such a fit takes it out with the drift.
    """
    times = observation.dces["time"][stims.flashes.dce]
    if len(times) < 2 or timescale > np.median(np.diff(times)):
        return frames.err
    out = np.empty_like(frames.err)

    def work(some: slice) -> None:
        err = frames.err[some]
        stim_part = frames.sci[some] * stims.error[some] / stims.signal[some]
        out[some] = np.where(blank[some], np.sqrt(np.maximum(err**2 - stim_part**2, (err / 4) ** 2)), err)

    over_frames(work, out)
    return out
