"""The header cards that a published flux needs: dates, exposure, wavelength, beam, calibration and data set."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from mipscore.instrument.observation import Observation

Cards = dict[str, tuple[Any, str]]

_DAY = 86400.0
_MJD_ZERO = datetime(1858, 11, 17)
_FIRST_MJD = 44605.0
"""1981. An earlier date comes from a clock that starts with the observation."""


def _moment(ending: str, mjd: float, meaning: str) -> Cards:
    date = _MJD_ZERO + timedelta(milliseconds=round(mjd * _DAY * 1000))
    return {
        f"DATE-{ending}": (date.isoformat(timespec="milliseconds"), meaning),
        f"MJD-{ending}": (round((date - _MJD_ZERO) / timedelta(days=1), 9), f"[d] {meaning}"),
    }


def time_cards(observation: Observation, used: np.ndarray | list[int]) -> Cards:
    """For the DCEs that `used` picks out. What their headers did not give is left out."""
    dces = observation.dces[used]
    cards = Cards()
    dated = dces[dces["mjd"] > _FIRST_MJD]
    exposed = dces["exptime"][dces["exptime"] > 0]
    if len(dated):
        cards |= {"TIMESYS": ("UTC", "")} | _moment("OBS", float(dated["mjd"].min()), "Start of the first DCE")
    if observation.array.mosaics_of:
        # A mosaic's EXPTIME is that of one of its frames, which says nothing of its depth or its end.
        return cards
    if len(dated):
        cards |= _moment("END", float((dated["mjd"] + dated["exptime"] / _DAY).max()), "End of the last DCE")
    if len(exposed):
        cards["EXPTIME"] = round(float(np.median(exposed)), 4), "[s] Of one DCE; the median if they differ"
        cards["EXPTOTAL"] = round(float(exposed.sum()), 2), "[s] Summed over the DCEs used"
    return cards


def band_cards(observation: Observation) -> Cards:
    """None for another instrument, or for a spectrum."""
    array = observation.array.mips
    if array is None or observation.mode == "sed":
        return {}
    beam = round(array.fwhm / 3600, 8), "[deg] Nominal FWHM; the beam is not Gaussian"
    return {
        "WAVELEN": (array.wavelength, "[um] Effective wavelength"),
        "BMAJ": beam,
        "BMIN": beam,
        "BPA": (0.0, "[deg]"),
        "CALERR": (array.calibration_error, "Fractional error of the flight calibration"),
    }


def data_set_cards(identifiers: tuple[str, ...]) -> Cards:
    return {
        f"DS_ID{number:03d}" if number > 1 else "DS_IDENT": (each, "Data set to cite" * (len(each) < 48))
        for number, each in enumerate(identifiers[:999], 1)
    }
