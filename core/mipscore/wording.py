"""Small pieces of the sentences that users read."""

from collections.abc import Sequence

READOUT_NAMES = {"raw": "raw ramps", "sur": "on-board slopes (SUR)", "bcd": "calibrated frames"}


def plain(text: str) -> str:
    """One line of printable characters."""
    return text if text.isprintable() else "".join(each if each.isprintable() else "?" for each in text)


def mode_name(mode: str) -> str:
    """An observing mode, as the handbook writes it."""
    return {"sed": "SED", "total_power": "Total Power"}.get(mode, mode)


def count(number: int, noun: str) -> str:
    """Such as "1 DCE" or "3 DCEs"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def some_of(names: Sequence[str], shown: int = 3) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return plain(", ".join(names[:shown])) + more
