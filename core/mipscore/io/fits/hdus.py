"""The data that follow a FITS header."""

import io
import math
import warnings
from dataclasses import dataclass
from typing import IO

import numpy as np

from mipscore.io.fits.extensions import open_hdus, plain_cards, stored_numbers
from mipscore.io.fits.header import BLOCK, Header, Unreadable, get_int, number, read_header, text
from mipscore.io.limits import MAX_FILE_BYTES, too_large

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True, slots=True)
class Block:
    """Where the data of one HDU lie in their file. `shape` is in numpy's order."""

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize if self.shape else 0

    @property
    def end(self) -> int:
        """Where the next HDU would start."""
        return self.start + math.ceil(self.size / BLOCK) * BLOCK

    def plane(self, index: int) -> "Block":
        return Block(self.start + index * self.size // self.shape[0], self.shape[1:], self.dtype)

    def read(self, stream: IO[bytes]) -> np.ndarray:
        """The numbers as stored, before BSCALE and BZERO."""
        size = self.size
        if size > MAX_FILE_BYTES:
            raise Unreadable(too_large(size, MAX_FILE_BYTES))
        stream.seek(self.start)
        data = stream.read(size)
        if len(data) < size:
            raise Unreadable("truncated")
        return np.frombuffer(data, self.dtype).reshape(self.shape if size else 0)


def locate_data(header: Header, start: int) -> Block:
    dtype = _DTYPES.get(int(number(header, "BITPIX", 0)))
    axes = get_int(header, "NAXIS", -1)
    shape = tuple(get_int(header, f"NAXIS{axis}", -1) for axis in range(min(axes, 9), 0, -1))
    if dtype is None or not 0 <= axes <= 9 or -1 in shape:
        raise Unreadable("BITPIX or NAXIS is missing or invalid")
    return Block(start, shape, np.dtype(dtype))


def without_unit_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Less the axes of length one beyond x and y, such as a radio image's frequency."""
    return (*(length for length in shape[:-2] if length != 1), *shape[-2:]) if 1 in shape else shape


def shape_text(shape: tuple[int, ...]) -> str:
    """In the order of FITS, such as 20×3×80."""
    return "×".join(map(str, reversed(shape))) or "empty"


def physical_values(stored: np.ndarray, header: Header) -> np.ndarray:
    """Scaled by BSCALE and BZERO, in native byte order. BLANK becomes NaN; other integers stay integers."""
    scale = number(header, "BSCALE", 1)
    zero = number(header, "BZERO", 0)
    blank = stored == number(header, "BLANK") if stored.dtype.kind != "f" else np.False_
    if scale == 1 and zero == 0 and not blank.any():
        return stored.astype(stored.dtype.newbyteorder("="))
    with np.errstate(all="ignore"):
        return np.where(blank, np.nan, stored.astype(float) * scale + zero)


def read_hdus(content: bytes) -> tuple[Header, np.ndarray, dict[str, np.ndarray], dict[str, str]]:
    """The cards of all HDUs, the earliest first; the primary data; images and columns by name; the columns' units."""
    stream = io.BytesIO(content)
    primary, size = read_header(stream)
    block = locate_data(primary, size)
    data = physical_values(block.read(stream), primary)
    extensions: dict[str, np.ndarray] = {}
    units: dict[str, str] = {}
    header = cards = primary
    while True:
        start = block.start + math.ceil((block.size + get_int(header, "PCOUNT", 0)) / BLOCK) * BLOCK
        if not content.startswith(b"XTENSION", start):
            return cards, data, extensions, units
        stream.seek(start)
        header, size = read_header(stream, b"XTENSION")
        block = locate_data(header, start + size)
        name = text(header, "EXTNAME").upper() or f"HDU{len(extensions) + 1}"
        stored = block.read(stream)
        cards = header | cards
        if header.get("ZIMAGE"):
            extensions[name] = _read_tiles(content, start)
        elif text(header, "XTENSION") == "image":
            extensions[name] = physical_values(stored, header)
        else:
            columns = _read_table(content[start:], header)
            if len(columns) == 1 and "EXTNAME" in header:
                columns = {name: next(iter(columns.values()))}
            extensions |= columns
            units |= {column: str(header.get(f"TUNIT{n}") or "").strip() for n, column in enumerate(columns, 1)}


def _read_tiles(content: bytes, start: int) -> np.ndarray:
    with open_hdus(io.BytesIO(content)) as hdus:
        hdu = next(hdus[index] for index in range(len(hdus)) if hdus.fileinfo(index)["hdrLoc"] == start)
        header = plain_cards(hdu.header)
        return physical_values(stored_numbers(hdu, MAX_FILE_BYTES), header)


def _read_table(content: bytes, header: Header) -> dict[str, np.ndarray]:
    from astropy.io import fits

    if get_int(header, "TFIELDS", 1000) > 999:
        raise Unreadable("holds an invalid table")
    kind = fits.TableHDU if text(header, "XTENSION") == "table" else fits.BinTableHDU
    try:
        with warnings.catch_warnings(action="ignore"):
            table = kind.fromstring(content).data
            columns = {name.upper(): np.array(table[name]) for name in table.names}
    except Exception as error:  # astropy raises many kinds on a damaged table
        raise Unreadable(f"a table is damaged ({' '.join(str(error).split())})") from None
    return {name: values.astype(values.dtype.newbyteorder("=")) for name, values in columns.items()}
