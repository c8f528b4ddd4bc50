"""The one way into a FITS file.

A plain image is read directly, which is 25 times faster than astropy and spares its import. astropy reads any other
HDU, a table or a tile-compressed image, and is given that HDU's bytes alone, so that the limits hold for it too.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from mipscore.io.fits.data import Block, locate_data, physical_values
from mipscore.io.fits.header import BLOCK, Header, NotFits, Truncated, Unreadable, cards_of, get_int, read_header, text
from mipscore.io.limits import MAX_ALL_HEADER_BYTES, MAX_FILE_BYTES, MAX_LAYERS, too_large

if TYPE_CHECKING:
    from astropy.io import fits

_MOST_COLUMNS = 999


def is_packed(stream: IO[bytes]) -> bool:
    """Whether it is unpacked as it is read, so that its length is not that of its file."""
    return type(stream) in (gzip.GzipFile, bz2.BZ2File, lzma.LZMAFile)


@contextlib.contextmanager
def as_damage() -> Iterator[None]:
    """Every failure within the block becomes `Unreadable`. astropy raises many kinds on a damaged file."""
    try:
        # Archive headers break the standard in harmless ways.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (Unreadable, EOFError):
        raise
    except Exception as error:
        raise Unreadable(f"is damaged ({' '.join(str(error).split())})") from None


class Hdu:
    """A header and its data, which are read when they are asked for. `limit` is the most bytes that they may take.

    The `header` and `block` of a tile-compressed image describe the image, and not the table that holds it.
    """

    def __init__(self, stream: IO[bytes], header: Header, block: Block, *, start: int, limit: int) -> None:
        self._stream = stream
        self._limit = limit
        self._stored: np.ndarray | None = None
        self.start = start
        self.data_start = block.start
        self.data_size = block.size + get_int(header, "PCOUNT", 0) if start else block.size
        """Bytes in the file, without their padding."""
        self.is_tiled = start > 0 and header.get("ZIMAGE") is True
        self.is_image = start == 0 or self.is_tiled or text(header, "XTENSION") == "image"
        self.header = cards_of(self.astropy_header()) if self.is_tiled else header
        self.block = locate_data(self.header, block.start) if self.is_tiled else block

    @property
    def name(self) -> str:
        return text(self.header, "EXTNAME").upper() or ("" if self.start else "PRIMARY")

    @property
    def version(self) -> int:
        return get_int(self.header, "EXTVER", 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.block.shape

    @property
    def end(self) -> int:
        """Where the next HDU would start."""
        return self.data_start + self.data_size + -self.data_size % BLOCK

    def check_size(self, size: int) -> None:
        if size > self._limit:
            raise Unreadable(too_large(size, self._limit))

    def stored(self) -> np.ndarray:
        """An image's numbers, before BSCALE and BZERO."""
        if self._stored is None:
            self.check_size(self.block.size_as_floats)
            with as_damage() if self.is_tiled else contextlib.nullcontext():
                self._stored = self.in_astropy().data if self.is_tiled else self.block.read(self._stream)
        return self._stored

    def values(self) -> np.ndarray:
        """An image's `physical_values`."""
        return physical_values(self.stored(), self.header)

    def columns(self) -> dict[str, np.ndarray]:
        """A table's columns by their names in capitals, in native byte order."""
        with as_damage():
            table = self.in_astropy().data
            columns = {name.upper(): np.array(table[name]) for name in table.names}
        return {name: values.astype(values.dtype.newbyteorder("=")) for name, values in columns.items()}

    def astropy_header(self) -> "fits.Header":
        """Every card with its comment: for astropy's WCS, and for showing or copying."""
        from astropy.io import fits

        cards = self._bytes(self.data_start)
        with as_damage():
            return _parsed_by_astropy(cards).header if self.is_tiled else fits.Header.fromstring(cards)

    def in_astropy(self) -> Any:
        """An extension as astropy's own object."""
        self.check_size(self.data_size)
        content = self._bytes(self.data_start + self.data_size)
        with as_damage():
            return _parsed_by_astropy(content.ljust(self.end - self.start, b"\0"))

    def _bytes(self, stop: int) -> bytes:
        self._stream.seek(self.start)
        content = self._stream.read(stop - self.start)
        if len(content) < stop - self.start:
            raise Truncated("truncated")
        return content


def _parsed_by_astropy(extension: bytes) -> Any:
    from astropy.io import fits

    primary = fits.PrimaryHDU().header.tostring().encode()
    return fits.open(io.BytesIO(primary + extension), do_not_scale_image_data=True, uint=False)[1]


class FitsFile:
    """An open file. `limit` is the most bytes that one HDU may take. Raises `Unreadable`.

    `known` is its primary header and block, to save parsing them again.
    """

    def __init__(
        self, stream: IO[bytes], *, limit: int = MAX_FILE_BYTES, known: tuple[Header, Block] | None = None
    ) -> None:
        self.stream = stream
        self._limit = limit
        if known is None:
            header, size = read_header(stream)
            known = header, locate_data(header, size)
        self.primary = Hdu(stream, *known, start=0, limit=limit)
        self.header = self.primary.header

    @cached_property
    def hdus(self) -> list[Hdu]:
        """The primary HDU and the extensions. Whatever follows the last of them is not read."""
        hdus = []
        header_bytes = 0
        unpacked_bytes = 0
        hdu: Hdu | None = self.primary
        while hdu is not None:
            hdus.append(hdu)
            header_bytes += hdu.data_start - hdu.start
            if header_bytes > MAX_ALL_HEADER_BYTES:
                raise Unreadable(f"the list of its extensions {too_large(header_bytes, MAX_ALL_HEADER_BYTES)}")
            if hdu.is_tiled or is_packed(self.stream):
                size = max(hdu.data_size, hdu.block.size)
                hdu.check_size(size)
                unpacked_bytes += size
                if unpacked_bytes > MAX_LAYERS * self._limit:
                    raise Unreadable(f"unpacked, it {too_large(unpacked_bytes, MAX_LAYERS * self._limit)}")
            hdu = self._extension_at(hdu.end)
        return hdus

    def extension(self, name: str, version: int = 1) -> Hdu | None:
        return next((hdu for hdu in self.hdus if (hdu.name, hdu.version) == (name, version)), None)

    def required(self, name: str) -> Hdu:
        if (hdu := self.extension(name)) is None:
            raise Unreadable(f"has no extension {name}; it may be cut short")
        return hdu

    def _extension_at(self, start: int) -> Hdu | None:
        gap = start - self.stream.tell()
        if 0 <= gap < BLOCK:
            self.stream.read(gap)  # after a seek, a zip would not check its member's checksum
        else:
            self.stream.seek(start)
        try:
            header, size = read_header(self.stream, b"XTENSION")
        except NotFits:
            return None
        if get_int(header, "TFIELDS", 0) > _MOST_COLUMNS:
            raise Unreadable("holds an invalid table")
        return Hdu(self.stream, header, locate_data(header, start + size), start=start, limit=self._limit)
