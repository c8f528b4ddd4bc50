"""Decode text files as editors and spreadsheets save them."""

from mipscore.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_RANKS = {"utf_8": 0, "cp1252": 1}


def decode(data: bytes) -> str:
    """The text, without its byte-order mark. Raises `InputError`, to which the caller adds the file's name."""
    from charset_normalizer import from_bytes

    # The library ranks by likeness to prose, which tables lack. So nothing is too messy, and the ranks are ours.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    for match in sorted(matches, key=lambda each: _RANKS.get(each.encoding, len(_RANKS))):
        if "\0" not in str(match):
            return str(match)
    raise InputError("is not text in UTF-8, UTF-16, UTF-32 or Windows-1252")
