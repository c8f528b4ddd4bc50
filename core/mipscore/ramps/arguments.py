"""Check the arguments of `fit_ramps`, and bring them to plain arrays in the unit of the reads."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mipscore.errors import InputError
from mipscore.ramps.fitting.block import averaging_of, relative_intervals
from mipscore.settings import Settings

S = TypeVar("S", bound=Settings)

_MOST_READS = np.iinfo(np.int16).max


@dataclass(frozen=True, eq=False)
class Ramps:
    """Reads (read, ramp) as they were given, and what is known of each ramp (ramp,) in the unit of the reads."""

    reads: np.ndarray
    masked: np.ndarray | None
    shape: tuple[int, ...]
    """Of one read."""
    unit: Any
    """The astropy unit of the reads, or None."""
    read_time: float
    """The mean interval, s."""
    intervals: np.ndarray | None
    """As in `RampBlock`."""
    gain: np.ndarray
    """NaN in a bad pixel, as are the next three."""
    read_noise: np.ndarray
    correlated_noise: np.ndarray
    saturation: np.ndarray
    frames: int = 1
    """That are averaged into each read. `read_noise` is that of one."""
    averaging: float = 0.0
    """As in `RampBlock`."""

    def take(self, ramps: np.ndarray) -> "Ramps":
        """A copy of some of the ramps."""
        maps = {name: getattr(self, name) for name in ("gain", "read_noise", "correlated_noise", "saturation")}
        # A number that holds for all ramps stays one number.
        taken: dict[str, Any] = {
            name: each[ramps] if any(each.strides) else np.broadcast_to(each[0], len(ramps))
            for name, each in maps.items()
        }
        masked = None if self.masked is None else self.masked[:, ramps]
        return replace(self, reads=self.reads.take(ramps, axis=1), masked=masked, shape=ramps.shape, **taken)

    def as_rate(self, per_ramp: np.ndarray) -> np.ndarray:
        """Shaped like one read, and with the unit of the reads per second if they have one."""
        image = per_ramp.reshape(self.shape)
        if self.unit is None:
            return image
        from astropy import units

        return image << self.unit / units.s


class _Given(NamedTuple):
    values: np.ndarray
    masked: np.ndarray | None
    unit: Any

    def filled(self) -> np.ndarray:
        values = self.values.astype(float)
        return values if self.masked is None else np.where(self.masked, np.nan, values)


def _unpack(name: str, value: Any) -> _Given:
    """Take apart an array, Quantity, masked array, column or `NDData`, or a list of them. NumPy would drop the rest."""
    if isinstance(value, list | tuple) and any(hasattr(each, "unit") or hasattr(each, "mask") for each in value):
        parts = [_unpack(name, each) for each in value]
        if len({(part.unit, part.values.shape) for part in parts}) > 1:
            raise InputError(f"the items of {name} must all have one unit and one shape")
        masks = [np.zeros(part.values.shape, bool) if part.masked is None else part.masked for part in parts]
        return _Given(np.array([part.values for part in parts]), np.array(masks), parts[0].unit)
    if hasattr(value, "magnitude"):
        raise InputError(f"{name} has a unit that is not astropy's; give an astropy Quantity or plain numbers")
    unit = getattr(value, "unit", None)
    mask = getattr(value, "mask", None)
    if np.ma.isMaskedArray(value) or hasattr(value, "uncertainty"):
        value = value.data
        unit = getattr(value, "unit", unit)
    try:
        values = np.asarray(getattr(value, "unmasked", value))
        if value is None or values.dtype.kind not in "iufO":
            raise TypeError
        if values.dtype.kind == "O":
            values = values.astype(float)
    except (TypeError, ValueError):
        kind = getattr(value, "dtype", type(value).__name__)
        raise InputError(f"{name} must be real numbers in a regular array, which this {kind} is not") from None
    masked = np.broadcast_to(np.asarray(mask, bool), values.shape) if not callable(mask) and np.any(mask) else None
    return _Given(values, masked, unit)


def _factor(unit: Any, wanted: Any) -> float | None:
    """What converts `unit` to `wanted`, or None. DN, ADU and counts are names for one thing."""
    from astropy import units

    def in_dn(given: Any) -> Any:
        given = units.Unit(given)
        for base, power in zip(given.bases, given.powers, strict=True):
            if base.is_equivalent((units.adu, units.ct)):
                given *= (units.DN / (units.adu if base.is_equivalent(units.adu) else units.ct)) ** power
        return given

    try:
        return float(in_dn(unit).to(in_dn(wanted)))
    except (AttributeError, TypeError, ValueError):
        return None


def _read_times(read_time: Any, n: int) -> tuple[float, np.ndarray | None]:
    """The mean interval in s, and each interval as a multiple of it unless all are equal."""
    if hasattr(read_time, "sec"):  # astropy's TimeDelta
        read_time = read_time.sec
    given = _unpack("read_time", read_time)
    factor = 1.0 if given.unit is None else _factor(given.unit, "s")
    if factor is None:
        raise InputError(f"read_time is in '{given.unit}', which is not a unit of time")
    times = given.filled() * factor
    if times.size == 1:
        if not 0 < times.item() < np.inf:
            raise InputError(f"read_time must be positive and finite, not {times.item()}")
        return times.item(), None
    if times.size != n or times.squeeze().ndim != 1:
        raise InputError(f"read_time must be one interval or the times of all {n} reads, not shaped {times.shape}")
    times = times.ravel()
    if not np.isfinite(times).all():
        raise InputError(f"read_time[{np.isfinite(times).argmin()}] is masked or not finite; mask that read instead")
    steps = np.diff(times)
    if (steps <= 0).any():
        k = (steps <= 0).argmax() + 1
        raise InputError(
            f"read_time must hold the time of each read, in rising order, but read_time[{k}] is {times[k]:g} s "
            f"after {times[k - 1]:g} s"
        )
    return float(steps.mean()), relative_intervals(times)


_RULES = {
    "gain": ("finite and positive", lambda values: np.isfinite(values) & (values > 0)),
    "read_noise": ("finite and not negative", lambda values: np.isfinite(values) & (values >= 0)),
    "saturation": ("a level or infinity", lambda values: values > -np.inf),
}
_RULES["correlated_noise"] = _RULES["read_noise"]


def _per_ramp(name: str, value: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    """A number or a map as (ramp,) with NaN in bad pixels, and its unit. It is refused only if no pixel is good."""
    given = _unpack(name, value)
    (rule, is_good) = _RULES[name]
    values = given.filled()
    good = is_good(values)
    if values.size and not good.any():
        found = f"not {values.item()}" if values.size == 1 else "but is so in no pixel"
        raise InputError(f"{name} must be {rule}, {found}")
    try:
        return np.broadcast_to(np.where(good, values, np.nan), shape).reshape(-1), given.unit
    except ValueError:
        raise InputError(
            f"{name} must be a number or have the shape of one read, {shape}, not {values.shape}"
        ) from None


def _electrons_per_unit(gain: np.ndarray, gain_unit: Any, unit: Any) -> np.ndarray | None:
    """The electrons in one `unit`, by itself or through the gain. None if neither tells."""
    from astropy import units

    if (factor := _factor(unit, units.electron)) is not None:
        return np.full(gain.shape, factor)
    factor = _factor(gain_unit * unit, units.electron)
    return None if factor is None else gain * factor


def _convert(maps: dict[str, tuple[np.ndarray, Any]], reads_unit: Any) -> dict[str, np.ndarray]:
    """Bring the gain to electrons per unit of the reads, and the other maps to that unit."""
    from astropy import units

    unit = units.DN if reads_unit is None else reads_unit
    if not isinstance(unit, units.UnitBase) or any(base.is_equivalent(units.s) for base in unit.bases):
        raise InputError(f"reads are in '{unit}'; they must be accumulated signal, such as DN or electrons")
    gain, gain_unit = maps["gain"]
    if gain_unit is None or gain_unit == units.one:
        if unit == units.electron and np.any(np.abs(gain - 1) > 0):
            raise InputError("the reads are in electrons, so gain must be 1 or have a unit such as electron / DN")
        gain_unit = units.electron / unit
    electrons = _electrons_per_unit(gain, gain_unit, unit) if isinstance(gain_unit, units.UnitBase) else None
    if electrons is None:
        raise InputError(f"gain is in '{gain_unit}', which does not convert to electrons per {unit}")
    converted = {"gain": np.where(np.isnan(gain), np.nan, electrons)}
    for name, (values, own) in maps.items():
        if name == "gain":
            continue
        if (factor := 1.0 if own is None else _factor(own, unit)) is not None:
            converted[name] = values * factor
        elif isinstance(own, units.UnitBase) and (each := _electrons_per_unit(gain, gain_unit, own)) is not None:
            converted[name] = values * each / electrons
        else:
            raise InputError(f"{name} is in '{own}', which converts neither to {unit} nor to electrons")
    return converted


def check_ramps(
    reads: Any, read_time: Any, gain: Any, read_noise: Any, correlated_noise: Any, saturation: Any
) -> Ramps:
    """The arguments of `fit_ramps` that describe the data. Raises `InputError` for one that cannot be used."""
    cube, masked, unit = _unpack("reads", reads)
    if cube.ndim == 0 or not 2 <= len(cube) <= _MOST_READS:
        raise InputError(f"reads must be shaped (reads, ...) with 2 to {_MOST_READS} reads, not {cube.shape}")
    shape = cube.shape[1:]
    flat = len(cube), math.prod(shape)
    given = {"gain": gain, "read_noise": read_noise, "correlated_noise": correlated_noise}
    given["saturation"] = np.inf if saturation is None else saturation
    maps = {name: _per_ramp(name, value, shape) for name, value in given.items()}
    if unit is None and all(own is None for _, own in maps.values()):
        plain: dict[str, Any] = {name: values for name, (values, _) in maps.items()}
    else:
        plain = _convert(maps, unit)
    masked = None if masked is None else masked.reshape(flat)
    mean, intervals = _read_times(read_time, len(cube))
    return Ramps(cube.reshape(flat), masked, shape, unit, mean, intervals, **plain)


def check_groups(ramps: Ramps, frames: Any, frame_time: Any) -> Ramps:
    """The ramps, for reads that each average `frames` frames that are `frame_time` apart."""
    if check_count("frames_per_group", frames) < 1:
        raise InputError("frames_per_group must be at least 1")
    if frames == 1:
        return ramps
    shortest = ramps.read_time * (1 if ramps.intervals is None else float(ramps.intervals[1:].min()))
    if frame_time is None:
        seconds = shortest / frames
    else:
        given = _unpack("frame_time", frame_time)
        factor = 1.0 if given.unit is None else _factor(given.unit, "s")
        seconds = given.filled().item() * factor if factor and given.values.size == 1 else np.nan
    if not 0 < seconds * frames <= 1.01 * shortest:
        raise InputError(
            f"frame_time must be a positive time in which {frames} frames fit between reads {shortest:g} s apart"
        )
    return replace(ramps, frames=int(frames), averaging=averaging_of(frames, seconds, ramps.read_time))


def check_count(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 0:
        raise InputError(f"{name} must be a whole number and not negative, not {value!r}")
    return int(value)


def check_setting(name: str, value: Any, settings: S, field: str) -> S:
    """`settings` with one field changed. An error names the argument, which the caller knows, and not the field."""
    try:
        return settings.changed(**{field: value})
    except InputError as error:
        raise InputError(" ".join(str(error).replace(f"{settings.key}.{field}", name, 1).split())) from None
