"""Gather the files that were skipped into a few sentences."""

from collections import defaultdict
from collections.abc import Sequence

from mipscore.io.fits.header import plain


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some_of(names: Sequence[str], shown: int = 3) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return plain(", ".join(names[:shown])) + more


class Skipped:
    """File names by the reason for leaving them out."""

    def __init__(self) -> None:
        self._damaged: dict[str, list[str]] = defaultdict(list)
        self._unwanted: dict[str, list[str]] = defaultdict(list)
        self._duplicates: list[str] = []

    def damaged(self, name: str, cause: object) -> None:
        """Note a file that could not be read."""
        self._damaged[str(cause)].append(name)

    def unwanted(self, name: str, reason: str) -> None:
        """Note a file that is not damaged, but is not needed."""
        self._unwanted[reason].append(name)

    def duplicate(self, name: str, reason: str) -> None:
        self.unwanted(name, reason)
        self._duplicates.append(name)

    def duplicates(self) -> list[str]:
        return [some_of(self._duplicates)] if self._duplicates else []

    def damage(self, shown: int = 3) -> list[str]:
        return [f"{some_of(names, shown)}: {cause}" for cause, names in self._damaged.items()]

    def sentences(self) -> list[str]:
        """Damage first, with many more of its files named."""
        return self.damage(50) + [f"{some_of(names)}: {reason}" for reason, names in self._unwanted.items()]

    def summary(self) -> str:
        """The first cause, damage before any other, for a one-line error."""
        for cause, names in (self._damaged | self._unwanted).items():
            return f"{some_of(names, 1)}: {cause}"
        return ""
