"""The CHECKSUM and DATASUM cards of the FITS standard, filled in once a file is written."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from mipscore.io.fits.header import BLOCK, read_header

_ZEROS = "0" * 16
BLANK_SUMS = {"CHECKSUM": (_ZEROS, "HDU checksum"), "DATASUM": ("0", "Data checksum")}
"""Every header must hold these cards before `fill_checksums`. Unlike astropy's, their comments have no date."""
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")
_BYTES_AT_ONCE = 2048 * BLOCK


def _add(total: int, content: bytes | bytearray = b"") -> int:
    """The ones' complement sum of 32-bit words."""
    total += int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))
    while total >> 32:
        total = (total & 0xFFFFFFFF) + (total >> 32)
    return total


def _encode(value: int) -> str:
    """Sixteen letters and digits that add `value` to the sum when they take the place of the zeros."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for first in (0, 2):
            while _PUNCTUATION.intersection(codes[first : first + 2]):
                codes[first], codes[first + 1] = codes[first] + 1, codes[first + 1] - 1
        columns.append(codes)
    text = "".join(chr(code) for word in zip(*columns, strict=True) for code in word)
    # The value starts one byte before a word does.
    return text[-1] + text[:-1]


def _set(header: bytearray, keyword: str, value: str) -> None:
    at = next(at for at in range(0, len(header), 80) if header.startswith(f"{keyword:<8}=".encode(), at))
    quoted = f"'{value:<8}'"
    header[at : at + 80] = f"{keyword:<8}= {quoted:<20} / {BLANK_SUMS[keyword][1]}".ljust(80).encode()


def _fill_next(stream: IO[bytes], known: Mapping[int, int]) -> None:
    start = stream.tell()
    cards, header_size = read_header(stream, b"XTENSION" if start else b"SIMPLE")
    lengths = [int(cards[f"NAXIS{axis + 1}"]) for axis in range(int(cards["NAXIS"]))]
    size = abs(int(cards["BITPIX"])) // 8 * (math.prod(lengths or [0]) + int(cards.get("PCOUNT", 0)))
    size += -size % BLOCK
    stream.seek(start)
    header = bytearray(stream.read(header_size))
    total = _add(known.get(start, 0))
    for done in range(0, 0 if start in known else size, _BYTES_AT_ONCE):
        total = _add(total, stream.read(min(_BYTES_AT_ONCE, size - done)))
    _set(header, "DATASUM", str(total))
    _set(header, "CHECKSUM", _ZEROS)
    _set(header, "CHECKSUM", _encode(_add(total, header) ^ 0xFFFFFFFF))
    stream.seek(start)
    stream.write(header)
    stream.seek(start + header_size + size)


def fill_checksums(path: Path, known: Mapping[int, int]) -> None:
    """Give each HDU its sums, reading a few megabytes at a time; astropy would need whole cubes in memory.

    Data are not read if the plain sum of their words is `known`, by the byte at which their HDU starts.
    """
    size = path.stat().st_size
    with path.open("rb+") as stream:
        while stream.tell() < size:
            _fill_next(stream, known)
