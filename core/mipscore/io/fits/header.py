"""One kind of FITS header, a dict. It is parsed directly, as astropy takes longer than a DCE's whole reduction."""

import functools
import math
import re
import struct
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import IO, TYPE_CHECKING

import numpy as np

from mipscore.io.limits import MAX_HEADER_BYTES
from mipscore.wording import plain

if TYPE_CHECKING:
    from astropy.io import fits

Value = float | int | str | bool
Header = dict[str, Value]
"""Keywords are in capitals, without any HIERARCH. Commentary cards, and those with no value, are left out."""

BLOCK = 2880
_CARDS = struct.Struct("80s" * 36)
_END = ("END", True)
_NOTHING = ("", "")
_CONTINUE = ("CONTINUE", True)
_CARD = re.compile(r"(?:HIERARCH +([^=]*?)| {0,7}([A-Za-z0-9_-]{1,8}))\s*=\s*(?:'((?:[^']|'')*)'?|([^/]*))")
_NUMBER_CARD = re.compile(rb"(?!COMMENT|HISTORY|END)([A-Z0-9_-]{1,8}) *= *(-?\d+(\.\d*(?:E[-+]?\d+)?)?) *(?:/|\Z)")
"""The usual form of the cards that change from one DCE to the next."""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([EeDd][-+]?\d+)?")


class Unreadable(Exception):
    """A file cannot be used. The message gives the cause, without the file's name."""


class NotFits(Unreadable):
    """The file is of another format."""


class Truncated(Unreadable):
    """The file ends too soon."""


def escape_markup(text: str) -> str:
    """Header text that neither a rich-text label nor a spreadsheet will interpret."""
    return plain(text).replace("<", "(").replace(">", ")").lstrip("=+-@ ")


def _parse_number(word: str) -> float | int | None:
    found = _NUMBER.fullmatch(word)
    if found is None:
        return None
    return int(word) if word.lstrip("+-").isdigit() else float(word.upper().replace("D", "E"))


# Most cards are the same in every DCE, so most are parsed once.
@functools.lru_cache(maxsize=4096)
def _parse_card(card: bytes) -> tuple[str, Value]:
    if usual := _NUMBER_CARD.match(card):
        return usual[1].decode(), float(usual[2]) if usual[3] else int(usual[2])
    if card.rstrip(b" \0") == b"END":
        return _END
    if card.startswith(b"CONTINUE"):
        return _CONTINUE
    found = _CARD.match(card.decode("latin-1").replace("\0", " "))
    if found is None or found[2] in ("COMMENT", "HISTORY", "END"):
        return _NOTHING
    keyword = (found[2] or found[1]).upper()
    if found[3] is not None:
        return keyword, plain(found[3].replace("''", "'").rstrip())
    word = found[4].strip()
    if word in ("T", "F"):
        return keyword, word == "T"
    value = _parse_number(word)
    if value is not None:
        return keyword, value
    return (keyword, plain(word)) if word else _NOTHING


@functools.lru_cache(maxsize=256)
def _long_string(cards: bytes) -> str:
    """The value of a card and of the CONTINUE cards after it."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"):
            return plain(str(fits.Card.fromstring(cards.decode("latin-1")).value))
    except (fits.VerifyError, ValueError):
        raise Unreadable(
            f"the long value of its card {plain(cards[:8].decode('latin-1')).strip()} is damaged"
        ) from None


def _with_long_strings(cards: list[tuple[str, Value]], content: bytes) -> list[tuple[str, Value]]:
    starts = [index for index, card in enumerate(cards) if card != _CONTINUE]
    joined = []
    for start, stop in pairwise([*starts, len(cards)]):
        keyword, value = cards[start]
        if stop > start + 1 and isinstance(value, str) and value.endswith("&"):
            value = _long_string(content[80 * start : 80 * stop])
        joined.append((keyword, value))
    return joined


def _as_header(cards: list[tuple[str, Value]]) -> Header:
    # Of two cards with one keyword the first counts, as in astropy.
    header = dict(reversed(cards))
    header.pop("", None)
    return header


def read_header(stream: IO[bytes], first_keyword: bytes = b"SIMPLE") -> tuple[Header, int]:
    """The cards up to END, and the bytes that they take. Cards that make no sense are passed over."""
    cards: list[tuple[str, Value]] = []
    blocks = []
    for size in range(BLOCK, MAX_HEADER_BYTES, BLOCK):
        block = stream.read(BLOCK)
        if size == BLOCK and not block.startswith(first_keyword):
            raise NotFits("not a FITS file" if block else "empty file")
        if len(block) < BLOCK:
            raise Truncated("truncated in the header")
        blocks.append(block)
        cards += map(_parse_card, _CARDS.unpack(block))
        if _END in cards[-36:]:
            del cards[cards.index(_END, -36) :]
            header = _as_header(cards)
            if "CONTINUE" in header:
                header = _as_header(_with_long_strings(cards, b"".join(blocks)))
            return header, size
    raise Unreadable(f"no END card in the first {MAX_HEADER_BYTES // 2**20} MiB")


def cards_of(header: "fits.Header") -> Header:
    """The values in a header that astropy has made."""
    cards = [(key.upper(), value) for key, value in header.items() if key not in ("COMMENT", "HISTORY")]
    return _as_header([card for card in cards if isinstance(card[1], Value)])


def number(header: Header, keyword: str, default: float = math.nan) -> float:
    """A finite number, even if it was written in quotes; otherwise `default`."""
    value: Value | None = header.get(keyword)
    if isinstance(value, str):
        value = _parse_number(value.strip())
    return float(value) if value is not None and abs(value) < 1e30 else default


def get_int(header: Header, keyword: str, default: int) -> int:
    """A counter or a code, which fits 32 bits and is not negative; otherwise `default`."""
    value = header.get(keyword, -1)
    value = value if type(value) is int else number(header, keyword)
    return int(value) if 0 <= value < 2**31 else default


def text(header: Header, keyword: str) -> str:
    """A value in lower case, for comparing."""
    return str(header.get(keyword, "")).strip().lower()


def column(headers: Sequence[Header], keyword: str, default: float = math.nan) -> np.ndarray:
    """One keyword of many headers, as `number` reads it."""
    values = [header.get(keyword, default) for header in headers]
    if str in set(map(type, values)):
        values = [number(header, keyword, default) for header in headers]
    numbers = np.array(values, float)
    return np.where(np.abs(numbers) < 1e30, numbers, default)
