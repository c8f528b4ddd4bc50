"""What the reader of a format gives, and the reading of numbers that all readers share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from mipscore.instrument.exposure import Exposure
from mipscore.instrument.findings import Report
from mipscore.io.fits.file import FitsFile, Hdu
from mipscore.io.fits.header import Header, Unreadable, number
from mipscore.io.limits import MAX_STACK_BYTES, too_large
from mipscore.spill import machine_memory

MAX_READS = 2**15 - 1
"""Of one integration. The table of jumps numbers reads and pixels in 16 bits."""
_VALUES_AT_ONCE = 2**18
_UNSIGNED_ZERO = 2**15


@dataclass(frozen=True, eq=False)
class Content:
    """The ramps of one file."""

    exposure: Exposure
    reads: np.ndarray
    """(integration, read, y, x), in time order: uint16 with 0 for a missing read, or float32 with NaN."""
    unusable: np.ndarray
    """(y, x): true for the pixels that the file says not to use."""
    target: str = ""
    start_mjd: float = math.nan
    """Of the whole exposure, of which the file may be one segment."""
    first_integration: int = 0
    """In the whole exposure, counted from 0."""
    integration_period: float = 0.0
    """s from the start of one integration to the start of the next."""
    report: Report = field(default_factory=Report)


def check_whole(file: FitsFile, hdu: Hdu) -> None:
    """Raise `Unreadable` if the file ends before this HDU's data do."""
    file.stream.seek(hdu.data_start + hdu.data_size - 1)
    if not file.stream.read(1):
        raise Unreadable(f"is cut short: the end of its {hdu.name} extension is missing")


def fill(file: FitsFile, values: np.ndarray, hdu: Hdu) -> np.ndarray:
    """Fill `values`, which is contiguous, with the first of the image's numbers, scaled by BSCALE and BZERO."""
    header = hdu.header
    scale = number(header, "BSCALE", 1)
    zero = number(header, "BZERO", 0)
    flat = values.reshape(-1)
    for some, stored in _pieces(file, hdu, flat.size):
        if values.dtype.kind == "f":
            flat[some] = stored if (scale, zero) == (1, 0) else stored * scale + zero
            if "BLANK" in header and stored.dtype.kind != "f":
                flat[some][stored == header["BLANK"]] = np.nan
        else:
            # Unsigned integers are stored less their zero, and so wrap round to their values.
            flat[some] = stored
            flat[some] += values.dtype.type(zero)
    return values


def _pieces(file: FitsFile, hdu: Hdu, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The stored numbers, a few at a time, so that the cube is not held twice."""
    if hdu.is_tiled:
        yield slice(None), hdu.stored().reshape(-1)[:count]
        return
    dtype = hdu.block.dtype
    file.stream.seek(hdu.data_start)
    for start in range(0, count, _VALUES_AT_ONCE):
        size = min(_VALUES_AT_ONCE, count - start)
        content = file.stream.read(size * dtype.itemsize)
        if len(content) < size * dtype.itemsize:
            raise Unreadable(f"is cut short: the end of its {hdu.name} extension is missing")
        yield slice(start, start + size), np.frombuffer(content, dtype)


def whole_image(file: FitsFile, hdu: Hdu, dtype: DTypeLike) -> np.ndarray:
    check_whole(file, hdu)
    return fill(file, allocate(hdu.shape, dtype), hdu)


def dtype_of_reads(hdu: Hdu) -> type:
    """uint16 for the converter's own numbers, and float32 for any others."""
    header = hdu.header
    is_unsigned = (header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO")) == (16, 1, _UNSIGNED_ZERO)
    return np.uint16 if is_unsigned and "BLANK" not in header else np.float32


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    limit = int(min(MAX_STACK_BYTES, machine_memory()))
    if size > limit:
        raise Unreadable(too_large(size, limit))
    return np.empty(shape, dtype)


def check_size(reads: int, shape: tuple[int, ...]) -> None:
    """Raise `Unreadable` unless ramps of this many reads, on this array (y, x), can be fitted."""
    if reads < 2:
        raise Unreadable("has one read in each integration, and a slope needs two")
    if max(reads, *shape) > MAX_READS:
        raise Unreadable(f"has more reads or pixels along one axis than the limit of {MAX_READS:,}")


def cards_among(header: Header, keywords: str) -> Header:
    """Those of the `keywords`, which spaces separate, that the header has."""
    return {keyword: header[keyword] for keyword in keywords.split() if keyword in header}


def completed(header: Header, switches: dict[str, str]) -> tuple[str, ...]:
    """The names of the corrections whose keywords read COMPLETE."""
    return tuple(name for keyword, name in switches.items() if header.get(keyword) == "COMPLETE")
