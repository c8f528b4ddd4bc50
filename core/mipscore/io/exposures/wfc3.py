"""The `_raw` and `_ima` files of HST's WFC3/IR, and the pipeline's `_flt`.

The layout is that of chapter 2 of the WFC3 Data Handbook. Each read has five extensions, and the last read comes first.
"""

import math

import numpy as np

from mipscore.instrument.exposure import Amplifiers, Exposure
from mipscore.instrument.findings import Report
from mipscore.instrument.flags import ReadFlag
from mipscore.io.exposures.content import (
    Content,
    allocate,
    cards_among,
    check_size,
    check_whole,
    completed,
    dtype_of_reads,
    fill,
    whole_image,
)
from mipscore.io.fits.data import shape_text
from mipscore.io.fits.file import FitsFile, Hdu
from mipscore.io.fits.header import Header, Unreadable, get_int, number, text

NAME = "WFC3/IR"
IDENTITY = "INSTRUME DETECTOR ROOTNAME DATE-OBS TIME-OBS"
"""The cards that the pipeline's rates share with the ramps from which they were made."""

_GAIN = 2.25
"""Electrons per DN: the mean of the four quadrants (Data Handbook, table 7.1)."""
_GAIN_SETTING = 2.5
"""The CCDGAIN at which that was measured."""
_PAIR_NOISE = 21.0
"""Electrons, in the difference of two reads (Instrument Handbook, table 5.1)."""
_WELL = 29_000.0
"""DN above the bias: a round figure a little below the full well of 32,000 DN (Data Handbook, section 7.2)."""
_BIAS = 11_000.0
"""DN: typical of a first read."""
_BORDER = 5
_UNUSABLE = 1 | 2 | 4 | 32
"""A decoding error, filled data, a bad pixel and an unstable one. Hot and warm pixels have sound ramps."""
_SATURATED = 256
_CORRECTIONS = {
    "BLEVCORR": "reference pixels",
    "ZOFFCORR": "bias",
    "NLINCORR": "linearity",
    "DARKCORR": "dark",
    "FLATCORR": "flat",
}
_UNITS = ("counts", "counts/s", "electrons", "electrons/s")
_CARDS = f"TELESCOP {IDENTITY} PROPOSID FILTER APERTURE SAMP_SEQ NSAMP EXPSTART EXPTIME"


def made(header: Header) -> bool:
    """Whether a file with this primary header is from this camera."""
    return text(header, "INSTRUME") == "wfc3" and text(header, "DETECTOR") == "ir"


def holds_ramps(file: FitsFile) -> bool:
    """A finished image has one SCI extension, but so has a file of ramps that is cut short."""
    if file.extension("SCI", 2) is not None:
        return True
    return get_int(file.header, "NEXTEND", 0) == 5 * get_int(file.header, "NSAMP", -1) > len(file.hdus) - 1


def read(file: FitsFile, limit: int | None) -> Content:
    """The file is one integration, so `limit` changes nothing."""
    header = file.header
    images = _science_extensions(file)
    shape = images[0].shape
    check_size(len(images), shape)
    times = _read_times(images)
    applied = completed(header, _CORRECTIONS)
    reference = np.ones(shape, bool)
    reference[_BORDER:-_BORDER, _BORDER:-_BORDER] = False
    is_raw = all(dtype_of_reads(hdu) is np.uint16 for hdu in images) and not applied
    reads = allocate((1, len(images), *shape), np.uint16 if is_raw else np.float32)
    quality = np.zeros(reads.shape, np.uint8)
    # In the file's order, so that a gzip is never rewound.
    for index in reversed(range(len(images))):
        hdu = images[index]
        fill(file, reads[0, index], hdu)
        if not is_raw:
            reads[0, index][~reference] *= _to_dn(header, hdu) * (times[index] if _is_rate(hdu) else 1)
        bits = _quality_bits(file, hdu)
        quality[0, index][bits & _UNUSABLE > 0] = ReadFlag.FILE_FLAGGED
        quality[0, index][bits & _SATURATED > 0] = ReadFlag.SATURATED
    if "bias" in applied:
        # The other reads count from this one, in whose place calwf3 puts its estimate of the signal before it.
        reads[0, 0] = 0
    elif _is_rate(images[0]):
        raise Unreadable("holds rates from which the first read was not subtracted (ZOFFCORR); open its _raw file")
    gain = _GAIN * (number(header, "CCDGAIN", 0) or _GAIN_SETTING) / _GAIN_SETTING
    exposure = Exposure(
        instrument="HST WFC3/IR",
        times=times,
        gain=gain,
        read_noise=_PAIR_NOISE / math.sqrt(2) / gain,
        saturation=_saturation(applied),
        quality=quality if quality.any() else None,
        reference=reference,
        amplifiers=None if "reference pixels" in applied else _amplifiers(shape),
        no_reference_because="the file has had it",
        applied=applied,
        cards=cards_among(header, _CARDS),
    )
    report = Report()
    if text(header, "SCAN_TYP") in ("c", "d"):
        report.add(
            "warning",
            "This is a spatial scan. A source lights each pixel for part of the ramp, so its slopes are not its flux",
        )
    return Content(
        exposure,
        reads,
        unusable=(quality[0] == ReadFlag.FILE_FLAGGED).all(axis=0),
        target=str(header.get("TARGNAME", "")),
        start_mjd=number(header, "EXPSTART"),
        report=report,
    )


def _saturation(applied: tuple[str, ...]) -> float:
    """calwf3 flags saturated reads as it corrects the linearity."""
    if "linearity" in applied:
        return math.inf
    return _WELL if "bias" in applied else _WELL + _BIAS


def _science_extensions(file: FitsFile) -> list[Hdu]:
    """In time order."""
    images = [hdu for hdu in file.hdus if hdu.name == "SCI"]
    expected = get_int(file.header, "NSAMP", len(images))
    if len(images) < expected:
        raise Unreadable(f"is cut short: it has {len(images)} of the {expected} reads that NSAMP states")
    check_whole(file, file.hdus[-1])
    if any(len(hdu.shape) != 2 or hdu.shape != images[0].shape for hdu in images):
        raise Unreadable("its SCI extensions are not images of one size")
    if min(images[0].shape) <= 2 * _BORDER:
        raise Unreadable(f"its {shape_text(images[0].shape)} pixels are all reference pixels")
    return images[::-1]


def _read_times(images: list[Hdu]) -> np.ndarray:
    times = np.array([number(hdu.header, "SAMPTIME") for hdu in images])
    if np.isnan(times).any():
        raise Unreadable(f"has no read times: extension SCI,{images[np.isnan(times).argmax()].version} has no SAMPTIME")
    if (np.diff(times) <= 0).any():
        raise Unreadable("has no usable read times: SAMPTIME does not fall from each SCI extension to the next")
    return times


def _unit(hdu: Hdu) -> str:
    unit = str(hdu.header.get("BUNIT", "")).lower()
    if unit not in _UNITS:
        raise Unreadable(
            f"the BUNIT of SCI,{hdu.version} is {unit or 'missing'}; it must be one of {', '.join(_UNITS)}"
        )
    return unit


def _is_rate(hdu: Hdu) -> bool:
    return _unit(hdu).endswith("/s")


def _to_dn(header: Header, hdu: Hdu) -> float:
    """With the flat, calwf3 multiplies by the mean gain of the four amplifiers."""
    if _unit(hdu).startswith("counts"):
        return 1.0
    gains = [number(header, f"ATODGN{amplifier}", 0) for amplifier in "ABCD"]
    if min(gains) <= 0:
        raise Unreadable("is in electrons, but lacks the gains ATODGNA to ATODGND that turn them back into DN")
    return len(gains) / sum(gains)


def _quality_bits(file: FitsFile, science: Hdu) -> np.ndarray:
    """(y, x), or one number if it is the same for all pixels: such an extension has no data, only PIXVALUE."""
    hdu = file.extension("DQ", science.version)
    if hdu is None:
        raise Unreadable(f"has no extension DQ,{science.version}; it may be cut short")
    if not hdu.shape:
        return np.array(get_int(hdu.header, "PIXVALUE", 0))
    if hdu.shape != science.shape:
        raise Unreadable(f"its DQ,{hdu.version} is {shape_text(hdu.shape)}, and its SCI is {shape_text(science.shape)}")
    return fill(file, allocate(hdu.shape, np.uint16), hdu)


def _amplifiers(shape: tuple[int, ...]) -> Amplifiers:
    """As calwf3's BLEVCORR: one level for the array, from the inner four reference pixels at each end of a row."""
    level_pixels = np.zeros(shape, bool)
    level_pixels[_BORDER:-_BORDER, 1:_BORDER] = True
    level_pixels[_BORDER:-_BORDER, -_BORDER:-1] = True
    return Amplifiers(np.zeros(shape, np.uint8), level_pixels)


def read_rates(file: FitsFile) -> np.ndarray:
    """(1, y, x) in DN/s, with NaN for bad pixels and for the reference pixels that it trims."""
    header = file.header
    science = file.extension("SCI")
    if science is None or len(science.shape) != 2 or holds_ramps(file):
        raise Unreadable("holds no rates: choose a _flt file")
    rates = whole_image(file, science, np.float32) * np.float32(_to_dn(header, science))
    if not _is_rate(science):
        raise Unreadable("is not in counts or electrons per second (UNITCORR)")
    rates[_quality_bits(file, science) & _UNUSABLE > 0] = np.nan
    return np.pad(rates, _BORDER, constant_values=np.nan)[None]
