"""From slopes to MJy/sr at 70 and 160 µm: sky = (slope / stim − DARK) / IC × flux factor."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mipscore.calibration.combine import flat_field
from mipscore.calibration.germanium.stims import Stims
from mipscore.errors import InputError
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import CalibrationFile, Frames, Observation
from mipscore.io.calibration_files import parse_calibration_name
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide
from mipscore.settings import Settings, Switchable, setting

FEWEST_FOR_ILLUMINATION = 8
"""Science DCEs: the median of fewer would take in the sources."""
_MOST_FOR_ILLUMINATION = 1000


class DarkSettings(Switchable):
    """Subtract the DARK file."""

    key = "dark"
    title = "Dark"


class IlluminationSettings(Switchable):
    """Divide by the IC file: the telescope's illumination over the stim's."""

    key = "illumination"
    title = "Illumination"

    estimate: bool = setting(True, "Estimate if missing", "With no IC file, use the observation's own blank sky.")


class FluxSettings(Settings):
    """Convert to MJy/sr."""

    key = "flux"
    title = "Flux factor"

    factor: float = setting(
        0.0,
        "Factor",
        "MJy/sr per stim unit, or per DN/s at 24 µm. Automatic is the FLUXCONV file's value, or else the flight one: "
        "0.0454 at 24 µm, 702 at 70 µm, 2894 in its fine scale, and 41.7 at 160 µm.",
        low=0.0,
        high=100000.0,
        zero_means="automatic",
    )


def flux_factor(observation: Observation, settings: FluxSettings) -> tuple[float, str]:
    """The factor, and where it comes from."""
    if settings.factor:
        return settings.factor, "as set"
    file = observation.calibration.get("FLUXCONV")
    if file is None:
        return observation.array.flux_factor, "the flight value"
    # Other kinds of file serve both scales, but the two factors are four times apart.
    if observation.array.fine and (parse_calibration_name(Path(file.path).name) or ("",))[-1] != "fine":
        return observation.array.flux_factor, "the flight value, as the FLUXCONV file is not named for the fine scale"
    return factor_in(file), "from the FLUXCONV file"


def factor_in(file: CalibrationFile) -> float:
    factor = file.cards.get("FLUXCONV")
    if isinstance(factor, str | bool | None) or not 0 < factor < np.inf:
        raise InputError(f"{file.path}: needs a card FLUXCONV with a positive number")
    return float(factor)


def divide_by_stims(slopes: Slopes, stims: Stims) -> Frames:
    """Frames in stim units. Stim DCEs and what the user dropped are NaN."""
    sci = slopes.slope / stims.signal
    err = np.hypot(slopes.error, sci * stims.error) / stims.signal
    mask = slopes.mask | stims.extrapolated * np.uint16(Flag.STIM_EXTRAPOLATED)
    sci[mask & (Flag.STIM | Flag.HAND_DROPPED).value > 0] = np.nan
    return Frames(sci, err, mask)


def without_stim_error(
    observation: Observation, frames: Frames, stims: Stims, blank: np.ndarray, timescale: float
) -> np.ndarray:
    """The frames' errors once drifts slower than `timescale` s have been removed from the `blank` measurements.

    The error of the interpolated stim changes only from flash to flash, so such a fit takes it out with the drift.
    """
    times = observation.dces["time"][stims.flashes.dce]
    if len(times) < 2 or timescale > np.median(np.diff(times)):
        return frames.err
    stim_part = frames.sci * stims.error / stims.signal
    return np.where(blank, np.sqrt(np.maximum(frames.err**2 - stim_part**2, (frames.err / 4) ** 2)), frames.err)


def estimate_illumination(
    observation: Observation, frames: Frames, find_sources: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """The blank sky of dithered frames in stim units, with a median of 1; None if there are too few.

    `find_sources` is given flattened values and errors, and tells which of them fall on sources.
    """
    if np.sum(~observation.dces["stim"]) < FEWEST_FOR_ILLUMINATION or observation.mode in ("sed", "dark"):
        return None
    rows = np.flatnonzero(~observation.dces["stim"])
    rows = rows[:: len(rows) // _MOST_FOR_ILLUMINATION + 1]
    sci, err = frames.sci[rows], frames.err[rows]
    rough = flat_field(sci, err, np.zeros(sci.shape, bool), by_median=True).value.astype(np.float32)
    if not np.isfinite(rough).any():
        return None
    return flat_field(sci, err, find_sources(frames.sci / rough, frames.err / rough)[rows]).value


def to_surface_brightness(frames: Frames, flat: np.ndarray | None, factor: float) -> Frames:
    """frames / flat × factor, flagging the pixels that this leaves without a value."""
    scale = np.float32(factor) if flat is None else divide(np.float32(factor), flat).astype(np.float32)
    sci = frames.sci * scale
    empty = ~np.isfinite(sci)
    explained = frames.mask & (Flag.DEAD | Flag.STIM | Flag.NO_SLOPE | Flag.HAND_DROPPED).value > 0
    err = frames.err * scale
    sci[empty] = err[empty] = np.nan
    return Frames(sci, err, frames.mask | (empty & ~explained) * np.uint16(Flag.UNCALIBRATED))
