"""The list of the formats of ramps that are read, besides MIPS's own.

In a format, `made` knows the instrument by its primary header, and `holds_ramps` tells its ramps from its finished
images. `NAME` is its name in messages, and `IDENTITY` the cards that match the pipeline's slopes to the ramps.

JWST's gains and noise are those of each instrument's "Detector Performance" page in the JWST User Documentation.
NIRISS and NIRSpec are given the noise of NIRCam's short-wave arrays, which are of the same type. WFC3's gain is
from table 7.1 of its Data Handbook, and its noise from table 5.1 of its Instrument Handbook.
"""

import contextlib
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from mipscore.io.exposures import jwst, wfc3
from mipscore.io.exposures.content import Content
from mipscore.io.fits.file import FitsFile, as_damage
from mipscore.io.fits.header import Header, Truncated, Unreadable
from mipscore.io.limits import MAX_STACK_BYTES
from mipscore.io.sources import Opener, Source, open_fits


class Format(Protocol):
    """What the module of a format has. Its functions raise `Unreadable`."""

    NAME: str
    IDENTITY: str

    def made(self, header: Header) -> bool: ...
    def holds_ramps(self, file: FitsFile) -> bool: ...
    def read(self, file: FitsFile, limit: int | None) -> Content: ...
    def read_rates(self, file: FitsFile) -> np.ndarray: ...


FORMATS: tuple[Format, ...] = (
    jwst,
    wfc3,
)


def format_of(header: Header) -> Format | None:
    """By the primary header. Our own products name their instrument too, but are not in its format."""
    if header.get("INSTRUME") == "MIPS" or str(header.get("CREATOR", "")).startswith("mipsview"):
        return None
    return next((each for each in FORMATS if each.made(header)), None)


@contextlib.contextmanager
def open_in_format(source: Source, opener: Opener) -> Iterator[tuple[Format, FitsFile]]:
    """Every failure within the block becomes `Unreadable`."""
    with open_fits(source, opener, limit=MAX_STACK_BYTES) as file:
        found = format_of(file.header)
        if found is None:
            raise Unreadable(f"is not from {' or '.join(each.NAME for each in FORMATS)}, by TELESCOP and INSTRUME")
        try:
            with as_damage():
                yield found, file
        except Truncated:
            raise Unreadable("is cut short: the end of an extension is missing") from None
        except EOFError:
            raise Unreadable("is cut short: the end of its compressed data is missing") from None


def holds_ramps(source: Source, header: Header, opener: Opener) -> bool:
    """Whether the file with this primary header is an exposure of another instrument.

    A damaged file from one of them counts, so that its reader reports the damage.
    """
    if format_of(header) is None:
        return False
    with contextlib.suppress(Unreadable), open_in_format(source, opener) as (found, file):
        return found.holds_ramps(file)
    return True


def why_not_ramps(header: Header) -> str:
    """For a cube that is in none of the formats."""
    if known := format_of(header):
        return f"not laid out as the ramps of {known.NAME} are"
    made_by = f"from {header['INSTRUME']}" if header.get("INSTRUME") else "with no INSTRUME card"
    names = ", ".join(each.NAME for each in FORMATS)
    return f"{made_by}, so its read times are unknown; ramps are read from MIPS, {names}, and others by fit_ramps"
