"""Fill in a `Simulation`'s `AUTO` values, and refuse observations that MIPS could not have made."""

import math
from dataclasses import astuple, replace
from typing import Any, TypeVar, get_args

from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS
from mipscore.simulate.parameters import AUTO, Mode, Simulation, SkyKind
from mipscore.simulate.sky.file import read_sky_file

T = TypeVar("T")
Values = dict[str, Any]

_SKY: dict[int, Values] = {
    24: {"background": 20.0, "peak": 40.0, "cirrus_rms": 1.5, "star_flux": (0.01, 0.1), "stars": 8},
    70: {"background": 15.0, "peak": 120.0, "cirrus_rms": 5.0, "star_flux": (0.5, 3.0), "stars": 10},
    160: {"background": 11.0, "peak": 50.0, "cirrus_rms": 3.0, "star_flux": (1.0, 3.0), "stars": 8},
}
_GE: dict[int, Values] = {
    70: {
        "stim": 10000.0,
        "stim_gradient": 1.5,
        "dark": 0.007,
        "hit_tail": 0.05,
        "hit_slope_change": 0.0,
        "readout_jump_rate": 0.02,
        "nonlinearity": 0.015,
        "pixel_drift": 1.0,
        "column_drift": 0.7,
        "latent_a1": 0.01,
        "latent_tau1": 14.0,
    },
    160: {
        "stim": 4000.0,
        "stim_gradient": 4.0,
        "dark": 0.03,
        "hit_tail": 0.0,
        "hit_slope_change": 0.02,
        "readout_jump_rate": 0.0,
        "nonlinearity": 0.0075,
        "pixel_drift": 0.15,
        "column_drift": 0.05,
        "latent_a1": 0.04,
        "latent_tau1": 4.3,
    },
}
# Legs, DCEs per leg, MIPS seconds per DCE and stim period: at 24 µm, at 70 µm and at 160 µm.
_SEQUENCES = {
    "scan": ((3, 25, 4, 0), (7, 51, 4, 25), (8, 61, 10, 12)),
    "photometry": ((2, 15, 10, 0), (4, 23, 10, 11), (6, 49, 10, 12)),
    "sed": (None, (2, 34, 10, 11), None),
    "total_power": ((1, 17, 10, 0), (2, 34, 10, 11), (2, 34, 10, 11)),
    "dark": ((1, 21, 10, 0), (1, 100, 10, 11), (1, 100, 10, 11)),
    "flat": ((2, 36, 4, 0), (2, 100, 10, 11), (2, 100, 10, 11)),
    "steady": ((1, 9, 10, 0), (1, 40, 10, 0), (1, 40, 10, 0)),
    "stim_pairs": (None, (1, 129, 4, 4), (1, 129, 4, 4)),
}
_NEBULA_RADIUS = {"scan": {24: 120.0, 70: 260.0, 160: 280.0}, "photometry": {24: 45.0, 70: 60.0, 160: 70.0}}
_FLAT_BACKGROUND = {24: 40.0, 70: 40.0, 160: 15.0}
_LEG_SPACING = {24: 276.0, 70: 148.0, 160: 148.0}
_DITHER = {24: 60.0, 70: 150.0, 160: 280.0}
_STEP = {3: 53.0, 4: 27.0, 10: 27.0, 30: 27.0}
_CALIBRATION_MODES = ("dark", "flat", "steady", "stim_pairs")
_LARGEST_MAP = 3600.0


def resolve(simulation: Simulation) -> Simulation:
    """The same simulation with no `AUTO` left."""
    _check_mode(simulation)
    band = simulation.band
    mode = simulation.mode
    simulation = _fill(
        simulation,
        readout="raw" if mode == "steady" else "sur",
        detector_seed=simulation.seed,
        offset=5.0 if mode == "total_power" else 0.0,
    )
    if simulation.sky.file is not None:
        simulation = _fit_to_file(simulation)
    ge = simulation.ge
    if mode in _CALIBRATION_MODES:
        # Additive drift follows changes of illumination, and these sequences have none.
        ge = _fill(ge, pixel_drift=0.0, column_drift=0.0)
    simulation = replace(
        simulation,
        sky=_fill(simulation.sky, **_sky_defaults(simulation)),
        plan=_fill(simulation.plan, **_plan_defaults(simulation)),
        ge=_fill(ge, **_GE.get(band, {})),
    )
    _check_values(simulation)
    return simulation


def share_field(simulation: Simulation, bands: list[int]) -> list[Simulation]:
    """One simulation for each band, all of the same nebula and stars. In a scan they also share its legs."""
    for band in bands:
        _check_mode(replace(simulation, band=band, fine=False))
    widest = resolve(replace(simulation, band=max(bands), fine=False))
    sky = simulation.sky
    plan = simulation.plan
    if simulation.mode == "scan":
        plan = _fill(plan, legs=widest.plan.legs, leg_dces=widest.plan.leg_dces, leg_spacing=148.0, dce_seconds=4)
        reach = min(plan.legs * plan.leg_spacing, plan.leg_dces * 24.0) / 2 - 50
        sky = _fill(sky, star_field=max(reach, 50.0), radius=min(widest.sky.radius, max(0.45 * reach, 30.0)))
    else:
        sky = _fill(sky, star_field=200.0, radius=45.0)
    sky = _fill(sky, stars=widest.sky.stars, star_spacing=widest.sky.star_spacing)
    return [replace(simulation, band=band, fine=simulation.fine and band == 70, sky=sky, plan=plan) for band in bands]


def _fill(model: T, **values: Any) -> T:
    open_values = {name: value for name, value in values.items() if getattr(model, name) is AUTO}
    return replace(model, **open_values)  # type: ignore[type-var]


def _scale(simulation: Simulation) -> float:
    """The field of view, relative to the band's usual one."""
    return simulation.array.pixel_size / ARRAYS[simulation.band].pixel_size


def _sky_defaults(simulation: Simulation) -> Values:
    band = simulation.band
    mode = simulation.mode
    values: Values = _SKY[band] | {"centre": (83.2, -12.6), "star_spacing": 6 * simulation.array.fwhm}
    if mode in _NEBULA_RADIUS:
        values |= {"kind": "nebula", "radius": _NEBULA_RADIUS[mode][band] * _scale(simulation)}
        return values | ({"stars": 4} if mode == "photometry" and band != 24 else {})
    values |= {"kind": "blank", "radius": _NEBULA_RADIUS["photometry"][band], "stars": 0}
    if mode == "flat":
        faintest = values["star_flux"][0]
        values |= {"background": _FLAT_BACKGROUND[band], "stars": 5, "star_flux": (faintest / 10, faintest)}
    return values | ({"background": 0.0} if mode in ("dark", "steady") else {})


def _plan_defaults(simulation: Simulation) -> Values:
    band = simulation.band
    mode = simulation.mode
    sequence = _SEQUENCES[mode][list(ARRAYS).index(band)]
    values: Values = dict(zip(("legs", "leg_dces", "dce_seconds", "stim_period"), sequence or (), strict=True))
    seconds = simulation.plan.dce_seconds or values["dce_seconds"]
    if mode == "scan" and band != 24:
        values["stim_period"] = 12 if seconds == 10 else 25
    return values | {
        "step": _STEP.get(seconds, 27.0) * _scale(simulation),
        "leg_spacing": _LEG_SPACING[band] * _scale(simulation),
        "dither": _DITHER[band] * _scale(simulation),
        "reset_after": 40 if band == 160 and seconds == 10 and mode != "steady" else 0,
        "start": 86400.0 * ((simulation.aorkey - Simulation.aorkey) % 1000),
    }


def _fit_to_file(simulation: Simulation) -> Simulation:
    """Centre on the image and add nothing to it. A scan covers it, up to a degree across."""
    assert simulation.sky.file is not None
    image = read_sky_file(simulation.sky.file)
    sky = _fill(simulation.sky, centre=image.centre, background=0.0, stars=0, radius=0.3 * min(image.size))
    plan = simulation.plan
    if simulation.mode == "scan":
        usual = _fill(plan, **_plan_defaults(simulation))
        size = min(max(image.size), _LARGEST_MAP)
        steps = math.ceil(size / max(usual.step, 1.0)) + 2
        flashes = steps // (usual.stim_period - 1) + 2 if usual.stim_period > 1 else 0
        plan = _fill(plan, legs=math.ceil(size / max(usual.leg_spacing, 1.0)) + 1, leg_dces=steps + flashes)
    return replace(simulation, sky=sky, plan=plan)


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise InputError(f"cannot simulate this: {complaint}")


def _check_mode(simulation: Simulation) -> None:
    band = simulation.band
    mode = simulation.mode
    _require(band in ARRAYS, f"the band is 24, 70 or 160, not {band}")
    _require(mode in get_args(Mode), f"the mode is one of {', '.join(get_args(Mode))}, not {mode}")
    _require(_SEQUENCES[mode][list(ARRAYS).index(band)] is not None, f"there is no {mode} mode at {band} µm")
    _require(not simulation.fine or (band == 70 and mode != "sed"), "only 70 µm imaging has a fine scale")
    _require(simulation.seed >= 0 and simulation.aorkey >= 0, "the seed and the AORKEY must not be negative")


def _check_values(simulation: Simulation) -> None:
    plan = simulation.plan
    sky = simulation.sky
    lengths = (3, 4, 10) if simulation.array.is_ge else (3, 4, 10, 30)
    _require(plan.dce_seconds in lengths, f"a {simulation.band} µm DCE lasts one of {lengths} s")
    _require(simulation.readout in ("sur", "raw"), f"the readout is sur or raw, not {simulation.readout}")
    _require(1 <= plan.legs <= 9999 and 1 <= plan.leg_dces <= 9999, "legs and DCEs per leg run from 1 to 9999")
    _require(plan.stim_period == 0 or plan.stim_period >= 2, "the stim period is 0, or at least 2 DCEs")
    _require(0 <= plan.reset_after < 8 * plan.dce_seconds, "the mid-DCE reset must fall within the DCE")
    _require(sky.kind in get_args(SkyKind), f"the sky is one of {', '.join(get_args(SkyKind))}, not {sky.kind}")
    _require(sky.stars >= 0 and min(sky.star_flux) > 0, "the number of stars and their fluxes must be positive")
    _require(sky.radius > 0, "the nebula's radius must be positive")
    if galaxy := sky.galaxy:
        _require(0 < galaxy.radius <= _LARGEST_MAP, f"the galaxy's radius is positive, and at most {_LARGEST_MAP:g}″")
    faults = astuple(replace(simulation.si.flight, spot_rate=0.0))
    _require(all(0 <= size < math.inf for size in faults), "the faults of flight must be finite, and not negative")
    ge = simulation.ge
    _require(ge.unsteady_pixels >= 0, "the number of unsteady pixels must not be negative")
    _require(ge.unsteady_time > 0, "the time between the jumps of an unsteady pixel must be positive")
    _require(abs(sky.centre[1]) <= 90, "Dec lies between -90 and 90 degrees")
    numbers = (*sky.centre, sky.background, plan.angle, plan.step, plan.leg_spacing)
    _require(all(map(math.isfinite, numbers)), "the centre, background, angle and steps must be finite")
