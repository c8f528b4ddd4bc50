"""The sequence of DCEs: when each starts, where it points, and what the lamp and the scan mirror do.

At 70 and 160 µm (the Ge arrays), each leg begins and ends with a stim flash. The first has no background DCE. Every
flash but the first repeats the pointing of the DCE before it.
"""

import numpy as np

from mipscore.instrument.arrays import MIPS_SECOND
from mipscore.simulate.geometry import live_centre, pixel_scale
from mipscore.simulate.parameters import Simulation

SCHEDULE_DTYPE = np.dtype(
    [
        ("expid", "i4"),
        ("dcenum", "i4"),
        ("time", "f8"),  # s since the first DCE started
        ("exptime", "f8"),
        ("u", "f8"),  # arcsec from the field centre to the array's, along the array's x
        ("v", "f8"),  # and along its y
        ("flash", "f8"),  # commanded amplitude; 1 is the standard flash and 0 none
        ("csm_pred", "f8"),  # NaN where headers leave it out
        ("chopped", "?"),  # at the SED off position, or the Total Power dark position
    ]
)

PHOTOMETRY_MIRROR = np.array([1929.0, 2149.5, 1907.5, 2128.0, 1886.0, 2106.5, 1864.5])
SCAN_MIRROR = np.array([1967.0, 1987.0, 2007.0, 2027.0, 2047.0])
MIRROR_CENTRE = 2007.0
MIRROR_SED = 3100.0
MIRROR_DARK = 700.0
ARCSEC_PER_COUNT = 60 / 104
_SLEW_TIME = 20.0
_NOD_24 = 128.0
_PLASTIC_NUMBER = 1.324717957244746


def make_schedule(simulation: Simulation) -> np.ndarray:
    """One `SCHEDULE_DTYPE` row per DCE, in time order."""
    plan = simulation.plan
    dces = np.zeros((plan.legs, plan.leg_dces), SCHEDULE_DTYPE)
    dces["expid"], dces["dcenum"] = np.indices(dces.shape)
    dces["csm_pred"] = np.nan
    _set_times(dces, simulation)
    if simulation.array.is_ge and plan.stim_period:
        _set_flashes(dces, simulation)
    # A flash repeats the pointing of the DCE before it, except for the one that opens a leg.
    stop = np.cumsum((dces["flash"] == 0) | (dces["dcenum"] == 0), axis=1) - 1
    if simulation.mode == "scan":
        _scan(dces, stop, simulation)
    elif simulation.mode in ("photometry", "flat"):
        _dither(dces, stop, simulation)
    elif simulation.mode in ("sed", "total_power"):
        _chop(dces, stop, simulation)
    elif simulation.band == 24:
        dces["csm_pred"] = MIRROR_DARK if simulation.mode == "dark" else MIRROR_CENTRE
    if simulation.mode != "sed":
        dces["u"] -= live_centre(simulation)
    return dces.ravel()


def _set_times(dces: np.ndarray, simulation: Simulation) -> None:
    seconds = simulation.plan.dce_seconds
    if simulation.array.is_ge:
        dces["exptime"] = seconds * MIPS_SECOND
        length = dces["exptime"].copy()
    else:
        dces["exptime"] = (2 * seconds - np.where(dces["dcenum"] == 0, 3, 1)) * simulation.array.read_time
        length = dces["exptime"] + MIPS_SECOND
    length[:, -1] += _SLEW_TIME
    dces["time"] = np.cumsum(length).reshape(dces.shape) - length


def _set_flashes(dces: np.ndarray, simulation: Simulation) -> None:
    plan = simulation.plan
    flashed = np.arange(plan.leg_dces) % plan.stim_period == 0
    if plan.leg_dces > 2:
        flashed[-2:] = False, True
    dces["flash"] = flashed
    if simulation.mode == "stim_pairs":
        second = np.flatnonzero(flashed)[1::2]
        dces["flash"][:, second] = np.resize(plan.second_flashes, (plan.legs, len(second)))


def _scan(dces: np.ndarray, stop: np.ndarray, simulation: Simulation) -> None:
    plan = simulation.plan
    leg = dces["expid"]
    dces["u"] = (leg - (plan.legs - 1) / 2) * plan.leg_spacing
    dces["v"] = (stop - stop.max() / 2) * plan.step * np.where(leg % 2, -1, 1)
    if simulation.band == 24:
        dces["csm_pred"] = SCAN_MIRROR[stop % len(SCAN_MIRROR)]


def _spread(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that fill the square from -1 to 1 evenly, however many are taken."""
    return 2 * ((0.5 + index / _PLASTIC_NUMBER) % 1) - 1, 2 * ((0.5 + index / _PLASTIC_NUMBER**2) % 1) - 1


def _dither(dces: np.ndarray, stop: np.ndarray, simulation: Simulation) -> None:
    plan = simulation.plan
    leg = dces["expid"]
    if simulation.band == 24:
        cycle, place = np.divmod(stop, len(PHOTOMETRY_MIRROR))
        dces["csm_pred"] = PHOTOMETRY_MIRROR[place]
        if simulation.mode == "photometry":
            u, v = _spread(cycle + leg // 2 * (cycle.max() + 1))
            dces["u"] = 6 * u + (_NOD_24 * (leg % 2 - 0.5) if plan.legs > 1 else 0)
            dces["v"] = 6 * v + (dces["csm_pred"] - MIRROR_CENTRE) * ARCSEC_PER_COUNT
            return
    u, v = _spread(stop + leg * (stop.max() + 1))
    # The 160 µm array is already wide, and too thin to fill a square.
    dces["u"] = plan.dither * u * (0.5 if simulation.band == 160 else 1)
    dces["v"] = plan.dither * v


def _chop(dces: np.ndarray, stop: np.ndarray, simulation: Simulation) -> None:
    chopped = dces["chopped"] = stop % 2 == (0 if dces["flash"].any() else 1)
    if simulation.mode == "total_power":
        dces["csm_pred"] = np.where(chopped, MIRROR_DARK, MIRROR_CENTRE)
        return
    chop = simulation.plan.chop
    columns = np.array(simulation.sed.columns)
    dces["csm_pred"] = MIRROR_SED + chopped * round(chop / ARCSEC_PER_COUNT)
    dces["u"] = (16.5 - columns[dces["expid"] % len(columns)]) * pixel_scale(simulation)[0]
    dces["v"] = chopped * chop
