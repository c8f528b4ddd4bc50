"""FITS headers, parsed directly: astropy takes longer over one header than the reduction does over its DCE."""

import functools
import math
import re
import struct
from collections.abc import Sequence
from typing import IO

import numpy as np

from mipscore.io.limits import MAX_HEADER_BYTES
from mipscore.wording import plain

Value = float | int | str | bool
Header = dict[str, Value]

BLOCK = 2880
_CARDS = struct.Struct("80s" * 36)
_END = ("END", True)
_NOTHING = ("", "")
_CARD = re.compile(r" {0,7}([A-Za-z0-9_-]{1,8})\s*=\s*(?:'((?:[^']|'')*)'?|([^/]*))")
_NUMBER_CARD = re.compile(rb"(?!COMMENT|HISTORY|END)([A-Z0-9_-]{1,8}) *= *(-?\d+(\.\d*(?:E[-+]?\d+)?)?) *(?:/|\Z)")
"""The usual form of the cards that change from one DCE to the next."""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([EeDd][-+]?\d+)?")


class Unreadable(Exception):
    """A file cannot be used. The message gives the cause, without the file's name."""


class NotFits(Unreadable):
    """The file is of another format."""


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
    found = _CARD.match(card.decode("latin-1").replace("\0", " "))
    if found is None or found[1] in ("COMMENT", "HISTORY", "END"):
        return _NOTHING
    keyword = found[1].upper()
    if found[2] is not None:
        return keyword, plain(found[2].replace("''", "'").strip())
    word = found[3].strip()
    if word in ("T", "F"):
        return keyword, word == "T"
    value = _parse_number(word)
    if value is not None:
        return keyword, value
    return (keyword, plain(word)) if word else _NOTHING


def read_header(stream: IO[bytes], first_keyword: bytes = b"SIMPLE") -> tuple[Header, int]:
    """The cards up to END, and the bytes that they take. Cards that make no sense are passed over."""
    cards: list[tuple[str, Value]] = []
    for size in range(BLOCK, MAX_HEADER_BYTES, BLOCK):
        block = stream.read(BLOCK)
        if size == BLOCK and not block.startswith(first_keyword):
            raise NotFits("not a FITS file" if block else "empty file")
        if len(block) < BLOCK:
            raise Unreadable("truncated in the header")
        cards += map(_parse_card, _CARDS.unpack(block))
        if _END in cards[-36:]:
            # Of two cards with one keyword the first counts, as in astropy.
            header = dict(reversed(cards[: cards.index(_END, -36)]))
            header.pop("", None)
            return header, size
    raise Unreadable(f"no END card in the first {MAX_HEADER_BYTES // 2**20} MiB")


def number(header: Header, keyword: str, default: float = math.nan) -> float:
    """A finite number, even if it was written in quotes; otherwise `default`."""
    value: Value | None = header.get(keyword)
    if isinstance(value, str):
        value = _parse_number(value)
    return float(value) if value is not None and abs(value) < 1e30 else default


def get_int(header: Header, keyword: str, default: int) -> int:
    """A counter or a code, which fits 32 bits and is not negative; otherwise `default`."""
    value = header.get(keyword, -1)
    value = value if type(value) is int else number(header, keyword)
    return int(value) if 0 <= value < 2**31 else default


def text(header: Header, keyword: str) -> str:
    """A value in lower case, for comparing."""
    return str(header.get(keyword, "")).lower()


def column(headers: Sequence[Header], keyword: str, default: float = math.nan) -> np.ndarray:
    """One keyword of many headers, as `number` reads it."""
    values = [header.get(keyword, default) for header in headers]
    if str in set(map(type, values)):
        values = [number(header, keyword, default) for header in headers]
    numbers = np.array(values, float)
    return np.where(np.abs(numbers) < 1e30, numbers, default)
