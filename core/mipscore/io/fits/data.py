"""The data that follow a FITS header."""

import math
from dataclasses import dataclass
from typing import IO

import numpy as np

from mipscore.io.fits.header import Header, Truncated, Unreadable, get_int, number

_DTYPES = {
    bitpix: np.dtype(code)
    for bitpix, code in {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}.items()
}
_AXES = [f"NAXIS{axis}" for axis in range(1, 10)]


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
    def size_as_floats(self) -> int:
        return self.size // self.dtype.itemsize * max(self.dtype.itemsize, 4)

    def plane(self, index: int) -> "Block":
        return Block(self.start + index * self.size // self.shape[0], self.shape[1:], self.dtype)

    def read(self, stream: IO[bytes]) -> np.ndarray:
        """The numbers as stored, before BSCALE and BZERO."""
        size = self.size
        stream.seek(self.start)
        data = stream.read(size)
        if len(data) < size:
            raise Truncated("truncated")
        return np.frombuffer(data, self.dtype).reshape(self.shape if size else 0)


def locate_data(header: Header, start: int) -> Block:
    dtype = _DTYPES.get(int(number(header, "BITPIX", 0)))
    axes = get_int(header, "NAXIS", -1)
    shape = tuple([get_int(header, keyword, -1) for keyword in reversed(_AXES[:axes])])
    if dtype is None or not 0 <= axes <= 9 or -1 in shape:
        raise Unreadable("BITPIX or NAXIS is missing or invalid")
    return Block(start, shape, dtype)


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
