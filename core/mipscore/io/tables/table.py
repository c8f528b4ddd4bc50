"""A user's table, whose columns are converted on request so that an error can name the cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mipscore.errors import InputError
from mipscore.io.tables.cells import Heading, clean, key_of, number_of, unit_of
from mipscore.wording import plain

Names = tuple[str, ...]
"""The names that one column may have, the preferred one first. Case and punctuation do not count."""
Column = Names | int
"""A column by its names, or by its index."""


class Wanted(NamedTuple):
    """The columns that a table must have."""

    text: str
    """As a message lists them."""
    are_in: Callable[[Sequence[Heading]], bool]
    unnamed: Names = ()
    """What the columns of a file with no column names are taken for."""


def has_columns(headings: Sequence[Heading], needed: Sequence[Names]) -> bool:
    keys = {each.key for each in headings}
    return all(keys.intersection(map(key_of, names)) for names in needed)


@dataclass(frozen=True, eq=False)
class UserTable:
    path: str
    headings: list[Heading]
    columns: list[np.ndarray]
    """Numbers with NaN for blanks, or text."""
    lines: Sequence[int] | None = None
    """The line of each row, counted from 1; None if the format has no lines."""
    cards: dict[str, Any] = field(default_factory=dict)
    """Keywords, by name in capitals."""
    decimal_mark: str = "."
    """Empty if the table does not settle it."""
    titles: Sequence[str] = ()
    """The titles and comments above the rows."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or passed over in reading."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def find(self, names: Names) -> int | None:
        """The index of the column with the first of these names that the table has."""
        for name in names:
            found = [index for index, each in enumerate(self.headings) if each.key == key_of(name)]
            if len(found) > 1:
                both = " and ".join(f"{index + 1} ({self.headings[index].written})" for index in found)
                raise InputError(plain(f"{self.path}: columns {both} are each {name}; rename all but one"))
            if found:
                return found[0]
        return None

    def index(self, names: Column) -> int:
        if isinstance(names, int):
            return names
        if (index := self.find(names)) is None:
            raise InputError(f"{self.path}: has no column {names[0]}")
        return index

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def refuse(self, names: Column, cause: str, row: int | None = None) -> NoReturn:
        """Raise `InputError` about a column, or about one cell of it."""
        place = "" if row is None else f"{self.place(row)}, "
        raise InputError(plain(f"{self.path}: {place}column {self.headings[self.index(names)].written}: {cause}"))

    def require(self, names: Column, valid: np.ndarray, expected: str) -> None:
        """Refuse the first cell of a column that is not `valid`."""
        for row in np.flatnonzero(~valid)[:1]:
            found = self.text(names)[row]
            self.refuse(names, f"expected {expected}, but found {repr(found) if found else 'nothing'}", row)

    def text(self, names: Column) -> list[str]:
        column = self.columns[self.index(names)]
        return ["" if cell != cell else " ".join(str(cell).split()) for cell in column.tolist()]

    def unit(self, names: Column) -> str:
        """As the table states it; empty if it does not."""
        return self.headings[self.index(names)].unit

    def number(self, names: Column, row: int, cell: str) -> float:
        try:
            return number_of(clean(cell), self.decimal_mark)
        except ValueError as error:
            self.refuse(names, str(error), row)

    def numbers(self, names: Column, *units: str, equivalencies: Any = None) -> np.ndarray:
        """A column as floats, with NaN for blanks, in the first of `units` that suits it."""
        column = self.columns[self.index(names)]
        if column.ndim > 1:
            self.refuse(names, "must hold one number in each row")
        if column.dtype.kind not in "iuf":
            column = np.array([self.number(names, row, cell) for row, cell in enumerate(self.text(names))])
        return self.converted(names, column.astype(float), units, equivalencies=equivalencies)

    def converted(
        self, names: Column, values: np.ndarray, units: Sequence[str], *, equivalencies: Any = None
    ) -> np.ndarray:
        """From the column's unit to the first of `units` that suits it. With no unit stated they stay as they are."""
        if not (stated := self.unit(names)):
            return values
        if (unit := unit_of(stated)) is not None:
            for wanted in units:
                if unit.is_equivalent(wanted, equivalencies or []):
                    with np.errstate(divide="ignore", invalid="ignore"):
                        return np.asarray((values * unit).to_value(wanted, equivalencies or []))
        self.refuse(names, f"its unit {stated!r} cannot be converted to {units[0] or 'a plain number'}")
