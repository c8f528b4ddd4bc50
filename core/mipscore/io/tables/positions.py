"""Lists of positions on the sky, and catalogues."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mipscore.errors import InputError
from mipscore.io.tables.cells import HOURS, SEXAGESIMAL, SEXAGESIMAL_UNIT, clean
from mipscore.io.tables.reading import read_table
from mipscore.io.tables.table import Names, UserTable

_ENDINGS = ("", "J2000", "2000", "ICRS", "deg")
RA = (*(f"RA{end}" for end in _ENDINGS), "Right ascension", "ALPHA_J2000", "ALPHA_SKY", "s_ra")
DEC = (
    *(f"{dec}{end}" for end in _ENDINGS for dec in ("DEC", "DE")),
    "Declination",
    "Decl",
    "DELTA_J2000",
    "DELTA_SKY",
    "s_dec",
)
NAME: Names = ("NAME", "Object name", "Source name", "Target name", "Object", "Source", "Target", "Star", "Designation")
NAME += ("MAIN_ID", "ID", "Source ID", "Label", "Number")

_J2000 = re.compile(r"((eq_)?(ICRS|FK5))? ?(J?2000(\.0*)?)?", re.IGNORECASE)


class Positions(NamedTuple):
    ra: np.ndarray
    """ICRS degrees, from 0 to 360."""
    dec: np.ndarray
    names: list[str] | None
    """None if the table has no column of names."""
    table: UserTable
    """For the other columns."""


def read_positions(path: Path | str, *needed: Names) -> Positions:
    """Read a table with RA and Dec, in degrees, in a stated unit, or sexagesimal.

    Parameters
    ----------
    path
        A file that `read_table` reads.
    *needed
        Further columns that the table must have.

    Raises
    ------
    InputError
        If a position is missing or out of range, or the table states a frame other than ICRS or J2000.
    """
    table = read_table(path, RA, DEC, *needed)
    stated = [table.headings[table.index(RA)].frame, *(table.cards.get(key, "") for key in ("RADESYS", "EQUINOX"))]
    for frame in map(str, stated):
        if not _J2000.fullmatch(frame.strip()):
            table.refuse(RA, f"the positions are for {frame}; convert them to ICRS or J2000")
    ra = _degrees(table, RA)
    dec = _degrees(table, DEC)
    table.require(RA, np.abs(ra) <= 360, "a right ascension of 0 to 360°")
    table.require(DEC, np.abs(dec) <= 90, "a declination of −90 to 90°")
    return Positions(ra % 360, dec, None if table.find(NAME) is None else table.text(NAME), table)


def _sexagesimal(text: str, in_hours: bool) -> float:
    """Degrees. Letters in the text hold over `in_hours`. Raises `ValueError`."""
    from astropy.coordinates import Angle

    spelt = text.lower().translate(str.maketrans({",": ".", "º": "d", "°": "d", "’": "'", "”": '"'}))
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Angle(spelt, None if re.search("[hd]", spelt) else "hourangle" if in_hours else "deg").deg)
    except ValueError:
        form = "hours, minutes and seconds" if in_hours else "degrees, minutes and seconds"
        raise ValueError(f"{text!r} is not an angle in {form}") from None


def _degrees(table: UserTable, names: Names) -> np.ndarray:
    unit = table.unit(names).lower()
    is_pattern = bool(SEXAGESIMAL_UNIT.fullmatch(unit))
    if table.columns[table.index(names)].dtype.kind in "iuf" and not is_pattern:
        return table.numbers(names, "deg")
    values = np.empty(len(table))
    decimal = np.zeros(len(table), bool)
    for row, cell in enumerate(map(clean, table.text(names))):
        if not SEXAGESIMAL.fullmatch(cell):
            values[row] = table.number(names, row, cell)
            decimal[row] = True
            continue
        if names == RA and unit and not (unit in HOURS or is_pattern or re.search("[hd°º]", cell.lower())):
            table.refuse(names, f"{cell!r} looks like hours, but the unit is {unit}; write 10h30m or 157d30m", row)
        try:
            values[row] = _sexagesimal(cell, names == RA and not unit.startswith("d"))
        except ValueError as error:
            table.refuse(names, str(error), row)
    if is_pattern:
        table.require(names, ~decimal, f"an angle as {unit}")
    elif decimal.any():
        values[decimal] = table.converted(names, values[decimal], ["deg"])
    return values


def parse_position(text: str) -> tuple[float, float]:
    """RA and Dec in degrees, from text such as "83.2,-12.6" or "05:32:48 -12:36:00". Raises `InputError`."""
    parts = [clean(part) for part in text.replace(",", " ").split()]
    halves = " ".join(parts[: len(parts) // 2]), " ".join(parts[len(parts) // 2 :])
    try:
        ra, dec = (
            _sexagesimal(half, in_hours) if SEXAGESIMAL.fullmatch(half) else float(half)
            for half, in_hours in zip(halves, (True, False), strict=True)
        )
    except ValueError:
        ra = dec = np.nan
    if not (len(parts) in (2, 6) and abs(ra) <= 360 and abs(dec) <= 90):
        raise InputError(f"position {text!r}: expected RA and Dec, such as 83.2,-12.6 or 05:32:48,-12:36:00")
    return ra % 360, dec
