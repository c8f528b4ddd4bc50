"""What the reader of a format gives, and the reading of numbers that all readers share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from mipscore.instrument.exposure import Exposure
from mipscore.instrument.findings import Report
from mipscore.io.fits.extensions import plain_cards
from mipscore.io.fits.hdus import locate_data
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


@dataclass(frozen=True, eq=False)
class OpenFile:
    """A file that astropy has opened."""

    hdus: Any
    stream: IO[bytes]

    @property
    def header(self) -> Header:
        return plain_cards(self.hdus[0].header)

    def extension(self, name: str, version: int = 1) -> Any:
        """None if there is none."""
        return next((hdu for hdu in self.hdus if (hdu.name, hdu.ver) == (name, version)), None)

    def check_whole(self, hdu: Any) -> None:
        """Raise `Unreadable` if the file ends before this HDU's data do."""
        place = hdu.fileinfo()
        size = place["datSpan"] if _is_tiled(hdu) else hdu.size
        self.stream.seek(place["datLoc"] + size - 1)
        if not self.stream.read(1):
            raise Unreadable(f"is cut short: the end of its {hdu.name} extension is missing")

    def fill(self, values: np.ndarray, hdu: Any) -> np.ndarray:
        """Fill `values`, which is contiguous, with the first of the image's numbers, scaled by BSCALE and BZERO."""
        header = plain_cards(hdu.header)
        scale = number(header, "BSCALE", 1)
        zero = number(header, "BZERO", 0)
        flat = values.reshape(-1)
        for some, stored in self._pieces(hdu, header, flat.size):
            if values.dtype.kind == "f":
                flat[some] = stored if (scale, zero) == (1, 0) else stored * scale + zero
                if "BLANK" in header and stored.dtype.kind != "f":
                    flat[some][stored == header["BLANK"]] = np.nan
            else:
                # Unsigned integers are stored less their zero, and so wrap round to their values.
                flat[some] = stored
                flat[some] += values.dtype.type(zero)
        return values

    def _pieces(self, hdu: Any, header: Header, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The stored numbers, a few at a time: astropy would hold the cube twice, and rewind a gzip for each plane."""
        if _is_tiled(hdu):
            yield slice(None), hdu.data.reshape(-1)[:count]
            return
        dtype = locate_data(header, 0).dtype
        self.stream.seek(hdu.fileinfo()["datLoc"])
        for start in range(0, count, _VALUES_AT_ONCE):
            size = min(_VALUES_AT_ONCE, count - start)
            content = self.stream.read(size * dtype.itemsize)
            if len(content) < size * dtype.itemsize:
                raise Unreadable(f"is cut short: the end of its {hdu.name} extension is missing")
            yield slice(start, start + size), np.frombuffer(content, dtype)

    def image(self, hdu: Any, dtype: DTypeLike) -> np.ndarray:
        self.check_whole(hdu)
        return self.fill(allocate(hdu.shape, dtype), hdu)


def _is_tiled(hdu: Any) -> bool:
    return hasattr(hdu, "compression_type")


def dtype_of_reads(hdu: Any) -> type:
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
