"""JWST's `_uncal` and `_ramp` files, and the pipeline's `_rate` and `_rateints`.

The layout is that of "Science products" in the jwst pipeline's manual. SCI is (integration, group, y, x) in DN.
"""

import math
from typing import NamedTuple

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

NAME = "JWST"
IDENTITY = "INSTRUME DETECTOR DATE-OBS TIME-OBS SUBSTRT1 SUBSTRT2"
"""The cards that the pipeline's rates share with the ramps from which they were made."""


class _Detector(NamedTuple):
    gain: float
    """Electrons per DN."""
    pair_noise: float
    """Electrons, in the difference of two frames (CDS)."""


# From each instrument's page on detector performance in the JWST User Documentation. NIRISS and NIRSpec are given the
# noise of NIRCam's short-wave arrays, which are of the same type.
_MIRI = _Detector(gain=4.0, pair_noise=34.0)  # the page gives 6 DN for one read
_NIRCAM_SHORT = _Detector(gain=2.05, pair_noise=15.8)
_NIRCAM_LONG = _Detector(gain=1.82, pair_noise=13.3)
_NIRISS = _NIRCAM_SHORT._replace(gain=1.61)
_NIRSPEC = {"nrs1": _NIRCAM_SHORT._replace(gain=0.996), "nrs2": _NIRCAM_SHORT._replace(gain=1.137)}
_NIRSPEC_SUBARRAY_GAIN = 1.43
"""Over the gain of a full frame."""
_SATURATION = 55_000.0
"""DN, with the bias: one round figure for all four instruments, in place of a level for each pixel."""

_NAMES = {"miri": "MIRI", "nircam": "NIRCam", "niriss": "NIRISS", "nirspec": "NIRSpec"}
_MIRI_SHAPE = (1024, 1032)
_NEAR_INFRARED_SHAPE = (2048, 2048)
_IRS2_LENGTH = 3200
_BORDER = 4
_AMPLIFIER_WIDTH = 512
_DO_NOT_USE = 1
_SATURATED = 2
_REFERENCE_PIXEL = 2**31
_CORRECTIONS = {
    "S_SATURA": "saturation flags",
    "S_IPC": "interpixel capacitance",
    "S_SUPERB": "bias",
    "S_REFPIX": "reference pixels",
    "S_RESET": "reset anomaly",
    "S_LINEAR": "linearity",
    "S_PERSIS": "persistence",
    "S_DARK": "dark",
}
_CARDS = (
    f"TELESCOP {IDENTITY} OBS_ID FILTER PUPIL GRATING EXP_TYPE READPATT SUBARRAY EXPSTART NINTS INTSTART INTEND "
    "NGROUPS NFRAMES GROUPGAP TFRAME TGROUP"
)


def made(header: Header) -> bool:
    """Whether a file with this primary header is from this telescope."""
    return text(header, "TELESCOP") == "jwst" or text(header, "INSTRUME") in _NAMES


def holds_ramps(file: FitsFile) -> bool:
    """A file that is a primary header and no more counts too, so that it is reported as cut short."""
    science = file.extension("SCI")
    if science is None:
        return len(file.hdus) == 1 and not file.hdus[0].shape
    return len(science.shape) == 4


def read(file: FitsFile, limit: int | None) -> Content:
    """With `limit`, only that many integrations."""
    header = file.header
    science = file.extension("SCI")
    if science is None:
        raise Unreadable("has no SCI extension, which holds the ramps; it may be cut short")
    check_whole(file, science)
    check_whole(file, file.hdus[-1])
    integrations, groups = science.shape[:2]
    shape = science.shape[2:]
    if not all(science.shape):
        raise Unreadable("its SCI extension is empty")
    check_size(groups, shape)
    _check_supported(header, shape)
    report = Report()
    frames, frame_time, group_time = _timing(header, report)
    reads = allocate((min(integrations, limit or integrations), groups, *shape), dtype_of_reads(science))
    fill(file, reads, science)
    applied = completed(header, _CORRECTIONS)
    pixel_quality = _pixel_quality(file, shape, required=bool(applied))
    reference = _reference_pixels(header, shape, report) | (pixel_quality & _REFERENCE_PIXEL > 0)
    unusable = pixel_quality & _DO_NOT_USE > 0
    no_reference_because = _why_no_reference_correction(header, reference & ~unusable)
    detector = _detector(header, shape)
    exposure = Exposure(
        instrument=f"JWST {_NAMES[text(header, 'INSTRUME')]}",
        times=np.arange(groups) * group_time + (frames + 1) / 2 * frame_time,
        gain=detector.gain,
        read_noise=detector.pair_noise / math.sqrt(2) / detector.gain,
        frames_per_group=frames,
        frame_time=frame_time,
        scale=_group_scale(header, frames),
        saturation=math.inf if "saturation flags" in applied else _SATURATION,
        quality=_read_quality(file, reads.shape, required=bool(applied)),
        reference=reference,
        amplifiers=None if no_reference_because else _amplifiers(header, reference & ~unusable),
        no_reference_because=no_reference_because,
        applied=applied,
        cards=cards_among(header, _CARDS),
    )
    resets = get_int(header, "NRESETS", 0 if text(header, "READPATT") in ("fast", "slow") else 1)
    return Content(
        exposure,
        reads,
        unusable,
        target=str(header.get("TARGPROP") or header.get("TARGNAME") or ""),
        start_mjd=number(header, "EXPSTART"),
        first_integration=max(get_int(header, "INTSTART", 1) - 1, 0),
        integration_period=(groups - 1) * group_time + (frames + resets) * frame_time,
        report=report,
    )


def _check_supported(header: Header, shape: tuple[int, ...]) -> None:
    instrument = text(header, "INSTRUME")
    if instrument not in _NAMES:
        stated = f"INSTRUME is {header['INSTRUME']}" if instrument else "has no INSTRUME card"
        raise Unreadable(f"{stated}; of JWST, the ramps of {', '.join(_NAMES.values())} are read")
    if instrument == "nirspec" and _IRS2_LENGTH in shape:
        raise Unreadable(
            "is in NIRSpec's IRS2 mode, whose interleaved reference pixels are not read; "
            "open the _ramp file that the jwst pipeline makes from it"
        )
    if get_int(header, "MSTR_RD1", 0) or get_int(header, "SSTR_NST", 0):
        raise Unreadable("is of a multistripe subarray, whose interleaved reference pixels are not read")
    full = _full_shape(header)
    if shape[0] > full[0] or shape[1] > full[1]:
        raise Unreadable(f"{shape_text(shape)} pixels do not fit the detector's {shape_text(full)}")


def _is_miri(header: Header) -> bool:
    return text(header, "INSTRUME") == "miri"


def _full_shape(header: Header) -> tuple[int, int]:
    return _MIRI_SHAPE if _is_miri(header) else _NEAR_INFRARED_SHAPE


def _timing(header: Header, report: Report) -> tuple[int, float, float]:
    """The frames in a group, and the seconds between frames and between groups."""
    frames = get_int(header, "NFRAMES", 0)
    if not frames:
        frames = 1
        report.add("assumed", "Each group is one frame: there is no NFRAMES card")
    if _is_miri(header) and frames == 1:
        # MIRI's grouped patterns state the frames that were averaged only as the divisor.
        frames = get_int(header, "FRMDIVSR", 1) or 1
    frames_apart = frames + get_int(header, "GROUPGAP", 0)
    frame_time = number(header, "TFRAME", 0)
    group_time = number(header, "TGROUP", 0)
    if group_time <= 0:
        if frame_time <= 0 or "NFRAMES" not in header:
            raise Unreadable("has no read times: it needs the card TGROUP, or TFRAME and NFRAMES")
        return frames, frame_time, frames_apart * frame_time
    if frame_time > 0 and not math.isclose(group_time, frames_apart * frame_time, rel_tol=0.01):
        report.add(
            "warning",
            f"TGROUP is {group_time:g} s, but NFRAMES, GROUPGAP and TFRAME give {frames_apart * frame_time:g} s. "
            "TGROUP is used, and the slopes are wrong if it is",
        )
    return frames, group_time / frames_apart, group_time


def _group_scale(header: Header, frames: int) -> float:
    """On board, the sum of the frames is divided by a power of two, which need not be their number."""
    if header.get("S_GRPSCL") == "COMPLETE" or _is_miri(header):
        return 1.0
    divisor = get_int(header, "FRMDIVSR", 0) or 2 ** math.ceil(math.log2(frames))
    return divisor / frames


def _detector(header: Header, shape: tuple[int, ...]) -> _Detector:
    instrument = text(header, "INSTRUME")
    name = text(header, "DETECTOR")
    if instrument == "nircam":
        return _NIRCAM_LONG if name.endswith(("long", "5")) else _NIRCAM_SHORT
    if instrument == "nirspec":
        detector = _NIRSPEC.get(name, _NIRSPEC["nrs1"])
        is_full = shape == _NEAR_INFRARED_SHAPE
        return detector if is_full else detector._replace(gain=detector.gain * _NIRSPEC_SUBARRAY_GAIN)
    return _MIRI if instrument == "miri" else _NIRISS


def _quality_extension(file: FitsFile, name: str, shape: tuple[int, ...], *, required: bool) -> Hdu | None:
    hdu = file.extension(name)
    if hdu is None and required:
        raise Unreadable(f"has been through the pipeline, but has no {name} extension; it may be cut short")
    if hdu is not None and hdu.shape != shape:
        raise Unreadable(f"its {name} is {shape_text(hdu.shape)}, and its SCI needs {shape_text(shape)}")
    return hdu


def _pixel_quality(file: FitsFile, shape: tuple[int, ...], *, required: bool) -> np.ndarray:
    hdu = _quality_extension(file, "PIXELDQ", shape, required=required)
    return np.zeros(shape, np.uint32) if hdu is None else whole_image(file, hdu, np.uint32)


def _read_quality(file: FitsFile, shape: tuple[int, ...], *, required: bool) -> np.ndarray | None:
    """The pipeline's own jumps are left out, since the search for them is made afresh."""
    hdu = _quality_extension(file, "GROUPDQ", file.required("SCI").shape, required=required)
    if hdu is None:
        return None
    bits = np.arange(256)
    read_flags = np.select([bits & _SATURATED > 0, bits & _DO_NOT_USE > 0], [ReadFlag.SATURATED, ReadFlag.FILE_FLAGGED])
    quality = fill(file, allocate(shape, np.uint8), hdu)
    for plane in quality.reshape(-1, *shape[2:]):
        plane[:] = read_flags.astype(np.uint8).take(plane)
    return quality


def _on_detector(header: Header, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The row (y, 1) and column (1, x) of each pixel in the full frame, counted from 0."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    return y + get_int(header, "SUBSTRT2", 1) - 1, x + get_int(header, "SUBSTRT1", 1) - 1


def _in_border(place: np.ndarray, length: int) -> np.ndarray:
    return (place < _BORDER) | (place >= length - _BORDER)


def _reference_pixels(header: Header, shape: tuple[int, ...], report: Report) -> np.ndarray:
    """Four columns at each side of the full frame; in the near infrared, four rows at its top and bottom too."""
    height, width = _full_shape(header)
    if shape != (height, width) and not ("SUBSTRT1" in header and "SUBSTRT2" in header):
        report.add("assumed", "The subarray has no reference pixels: SUBSTRT1 and SUBSTRT2 do not say where it lies")
        return np.zeros(shape, bool)
    y, x = _on_detector(header, shape)
    if _is_miri(header):
        return np.broadcast_to(_in_border(x, width), shape)
    return _in_border(x, width) | _in_border(y, height)


def _why_no_reference_correction(header: Header, usable: np.ndarray) -> str:
    if header.get("S_REFPIX") == "COMPLETE":
        return "the file has had it"
    if _is_miri(header) and usable.shape != _MIRI_SHAPE:
        return "not applied to MIRI's subarrays, as in the jwst pipeline"
    return "" if usable.any() else "there are no reference pixels"


def _amplifiers(header: Header, usable: np.ndarray) -> Amplifiers:
    """As the jwst pipeline's `refpix` step divides the array."""
    shape = usable.shape
    y, x = _on_detector(header, shape)
    if _is_miri(header):
        return Amplifiers((x % 4 * 2 + y % 2).astype(np.uint8), usable)
    # The files of NIRSpec and NIRISS are turned, so that their lines are columns.
    lines_are_rows = abs(number(header, "FASTAXIS", 1 if text(header, "INSTRUME") == "nircam" else 2)) == 1
    line, along = (y, x) if lines_are_rows else (x, y)
    if get_int(header, "NOUTPUTS", 4 if shape == _NEAR_INFRARED_SHAPE else 1) != 4:
        return Amplifiers(np.broadcast_to(along % 2, shape).astype(np.uint8, order="C"), usable)
    length = _NEAR_INFRARED_SHAPE[0]
    channel = np.broadcast_to(along // _AMPLIFIER_WIDTH * 2 + along % 2, shape).astype(np.uint8, order="C")
    ends = (slice(_BORDER), slice(-_BORDER, None))
    sides = tuple(end for end in ends if _in_border(along.ravel()[end], length).all())
    return Amplifiers(channel, usable & _in_border(line, length), sides, lines_are_rows)


def read_rates(file: FitsFile) -> np.ndarray:
    """(1 or integration, y, x) in DN/s, with NaN where the pipeline says not to use them."""
    header = file.header
    science = file.extension("SCI")
    if science is None or len(science.shape) not in (2, 3):
        raise Unreadable("holds no rates: choose a _rate or _rateints file")
    unit = str(science.header.get("BUNIT", "DN/s"))
    if unit.upper() != "DN/S":
        raise Unreadable(f"is in {unit}, not DN/s: choose a _rate or _rateints file")
    rates = whole_image(file, science, np.float32)
    quality = _quality_extension(file, "DQ", science.shape, required=True)
    assert quality is not None
    rates[whole_image(file, quality, np.uint32) & (_DO_NOT_USE | _REFERENCE_PIXEL) > 0] = np.nan
    if header.get("S_GANSCL") == "COMPLETE":
        # The pipeline has rescaled NIRSpec's subarrays to the gain of a full frame.
        rates /= number(header, "GAINFACT", 1)
    return rates.reshape(-1, *science.shape[-2:])
