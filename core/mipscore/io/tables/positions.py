"""Lists of positions on the sky, and catalogues."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mipscore.errors import InputError
from mipscore.io.tables.cells import BLANKS, HOURS, SEXAGESIMAL, SEXAGESIMAL_UNIT, Heading, clean
from mipscore.io.tables.frames import astropy_frame, frame_name, stated_frame
from mipscore.io.tables.reading import from_astropy, read_tables
from mipscore.io.tables.table import Names, UserTable, Wanted, has_columns
from mipscore.wording import count, plain, some_of

_NAMES: Names = ("NAME", "Object name", "Source name", "Target name", "Object", "Source", "Target", "Star")
_NAMES += ("Designation", "MAIN_ID", "Identifier", "ID", "Source ID", "Label", "Number")
_NAMES += tuple(f"{name}_1" for name in _NAMES)

# The keys of a longitude and its latitude, the preferred pair first, and the system that they imply.
_PAIRS = (
    ("RA|RIGHTASCENSION|SRA|ALPHA(?:WIN)?(?=.)", "DE|DEC|DECL|DECLINATION|SDEC|DELTA(?:WIN)?(?=.)", ""),
    ("RAH", "DEC?D", ""),
    (r"RADEC|COORDS?|COORDINATES", None, ""),
    ("GLON|GALL|GALLON|GALACTICLONGITUDE|LII|L", "GLAT|GALB|GALLAT|GALACTICLATITUDE|BII|B", "galactic"),
    ("ELON|ECLLON|ECLIPTICLONGITUDE", "ELAT|ECLLAT|ECLIPTICLATITUDE", "ecliptic"),
)
# What may follow such a key. TOPCAT numbers the columns of matched tables.
_ENDING = r"(?:DEG|SKY)?(?P<system>ICRS|FK[45])?(?P<equinox>[BJ]?(?:18|19|20)\d\d)?(?:DEG)?\d?"
_FRAME_IN_TITLE = re.compile(r"\b(B(18|19)\d\d(?![-+]\d)|J2000|FK[45]|ICRS|equinox\W+[BJ]?[\d.]+)\b", re.IGNORECASE)


class Positions(NamedTuple):
    ra: np.ndarray
    """ICRS degrees, from 0 to 360; NaN for a row with no position."""
    dec: np.ndarray
    names: list[str] | None
    """None if there is no column of names."""
    tables: list[UserTable]
    """For the other columns. Their rows follow each other."""
    notes: list[str]
    """What was assumed, converted or passed over. Each names the file."""


class _Pair(NamedTuple):
    longitude: int
    latitude: int
    """The same index, if one column holds both."""
    frame: str
    """What the two headings say of it."""


def read_positions(path: Path | str, *needed: Names) -> Positions:
    """Read the positions of every table in a file, and convert them from the frame that it states to ICRS.

    Parameters
    ----------
    path
        A file that `read_tables` reads.
    *needed
        Further columns that a table must have.

    Raises
    ------
    InputError
        If a position is out of range, or its frame is in doubt.
    """
    wanted = Wanted(
        " and ".join(["RA", "DEC", *(names[0] for names in needed)]),
        lambda headings: bool(_pairs(headings)) and has_columns(headings, needed),
        unnamed=() if needed else ("RA", "DEC"),
    )
    return _joined(read_tables(path, wanted))


def positions_in(table: Any) -> Positions:
    """Of an astropy table, as if it were in a file. Raises `InputError`."""
    converted = from_astropy("positions", table)
    if not _pairs(converted.headings):
        raise InputError(f"positions: needs columns RA and DEC, but has {some_of(table.colnames, shown=20)}")
    return _joined([converted])


def _joined(tables: list[UserTable]) -> Positions:
    ra, dec = np.hstack([_icrs(table) for table in tables])
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    if len(tables) > 1:
        notes.append(f"has {len(tables)} tables of positions, which are read as one")
    names: list[str] | None = None
    if any(table.find(_NAMES) is not None for table in tables):
        names = []
        for table in tables:
            numbers = map(str, range(len(names) + 1, len(names) + len(table) + 1))
            names += numbers if table.find(_NAMES) is None else table.text(_NAMES)
    return Positions(ra, dec, names, tables, [plain(f"{tables[0].path}: {note}") for note in notes])


def _matching(headings: Sequence[Heading], stems: str) -> dict[int, str]:
    """The columns that have one of these keys, and what the heading of each says of its frame."""
    return {
        index: " ".join(filter(None, [*found.groups(), heading.frame]))
        for index, heading in enumerate(headings)
        if (found := re.fullmatch(f"(?:{stems}){_ENDING}", heading.key))
    }


def _pairs(headings: Sequence[Heading]) -> list[_Pair]:
    """The columns that could give the positions, the preferred ones first."""
    pairs = []
    for longitude_stems, latitude_stems, system in _PAIRS:
        longitudes = _matching(headings, longitude_stems)
        latitudes = _matching(headings, latitude_stems) if latitude_stems else longitudes
        for index in sorted(longitudes, key=lambda index: headings[index].key != "RA") if latitudes else ():
            alike = [other for other in latitudes if latitudes[other] == longitudes[index]] or list(latitudes)
            other = min(alike, key=lambda other: (other < index, abs(other - index)))
            said = dict.fromkeys(filter(None, (system, longitudes[index], latitudes[other])))
            # A bare "coordinates" is more often a word of a title.
            if said or not headings[index].key.startswith("COORD"):
                pairs.append(_Pair(index, other, " ".join(said)))
    return sorted(pairs, key=lambda pair: bool(re.search(r"(?i)1[89]\d\d|FK4|gal|ecl", pair.frame)))


def _icrs(table: UserTable) -> np.ndarray:
    """(2, row) in degrees. What the user should know goes into the table's notes."""
    from astropy.coordinates import SkyCoord

    pair, *others = _pairs(table.headings)
    if others:
        written = dict.fromkeys(table.headings[index].written for index in (pair.longitude, pair.latitude))
        table.notes.append(f"of its several positions, those in {' and '.join(written)} are used")
    frames = _frames(table, pair)
    degrees = _angles(table, pair, in_hours=all(system.startswith(("icrs", "fk")) for system, _ in frames))
    table.require(pair.longitude, ~(np.abs(degrees[0]) > 360), "a right ascension or longitude of 0 to 360°")
    table.require(pair.latitude, ~(np.abs(degrees[1]) > 90), "a declination or latitude of −90 to 90°")
    is_blank = np.isnan(degrees).any(axis=0)
    degrees[:, is_blank] = np.nan
    if blank := [table.place(row) for row in np.flatnonzero(is_blank).tolist()]:
        table.notes.append(f"{count(len(blank), 'row')} without a position: {some_of(blank)}")
    for frame, is_in_frame in frames.items():
        if frame[0] != "icrs" and frame != ("fk5", 2000):
            rows = is_in_frame & ~is_blank
            icrs = SkyCoord(*degrees[:, rows], unit="deg", frame=astropy_frame(*frame)).icrs
            degrees[:, rows] = [icrs.ra.deg, icrs.dec.deg]
            table.notes.append(f"{count(rows.sum(), 'position')} converted from {frame_name(*frame)} to ICRS")
    degrees[0] %= 360
    return degrees


def _frames(table: UserTable, pair: _Pair) -> dict[tuple[str, float], np.ndarray]:
    """Each frame, and which rows are in it. The statement that is nearest the numbers holds."""
    heading = table.headings[pair.longitude]
    is_ra = pair.longitude != pair.latitude and not pair.frame.startswith(("galactic", "ecliptic"))
    columns = {each.key: index for index, each in enumerate(table.headings)}
    keys = ("RADESYS", "RADECSYS", "COORDSYS", "FRAME", "EQUINOX", "EPOCH")
    stated = {key: table.text(columns[key]) for key in keys if key in columns}
    by_row = np.array([_statement({key: cells[row] for key, cells in stated.items()}) for row in range(len(table))])
    cards = dict(re.findall(r"(?m)^\W*(RADESYS|EQUINOX) *= *(\S+)", "\n".join(table.titles))) | table.cards
    in_cards = _statement({key: str(cards[key]) for key in keys if key in cards})
    in_titles = " ".join(found[0] for title in table.titles for found in _FRAME_IN_TITLE.finditer(title))
    frames: dict[tuple[str, float], np.ndarray] = {}
    for in_row in np.unique(by_row).tolist():
        try:
            frame = _first_stated([pair.frame, in_row, heading.description, in_cards, in_titles], equatorial=is_ra)
        except ValueError as error:
            table.refuse(pair.longitude, f"{error}; name the frame in the heading, as in RA (ICRS) or RA (FK5 J1975)")
        frames[frame] = frames.get(frame, False) | (by_row == in_row)
    return frames


def _first_stated(texts: list[str], *, equatorial: bool) -> tuple[str, float]:
    """A text that gives a system but no year takes the next equinox that is stated."""
    for index, text in enumerate(texts):
        if frame := stated_frame(text, equatorial=equatorial):
            later = re.search(r"equinox \S+", " ".join(texts[index + 1 :]))
            if later and not re.search(r"\d{4}", text):
                return stated_frame(f"{text} {later[0]}", equatorial=equatorial) or frame
            return frame
    return "icrs", 2000.0


def _statement(values: dict[str, str]) -> str:
    """Cards or cells, as words. EPOCH is an old name for the equinox, but other than 1950 it is mostly a date."""
    words = [value for key, value in values.items() if key not in ("FRAME", "EQUINOX", "EPOCH")]
    if values.get("FRAME", "")[:1].isalpha():
        words.append(values["FRAME"])
    if values.get("EQUINOX", "").lower() not in BLANKS:
        words.append(f"equinox {values['EQUINOX']}")
    elif re.fullmatch(r"B?1950([.,]0*)?", values.get("EPOCH", "")):
        words.append("B1950")
    return " ".join(words)


def _angles(table: UserTable, pair: _Pair, *, in_hours: bool) -> np.ndarray:
    """(2, row) in degrees, in the table's own frame."""
    if table.headings[pair.longitude].key.startswith("RAH"):
        return _from_parts(table, pair)
    if pair.longitude == pair.latitude:
        halves = np.array([_halves(cell) for cell in table.text(pair.longitude)], object).reshape(-1, 2)
        table = replace(table, headings=[table.headings[pair.longitude]._replace(unit="")] * 2, columns=list(halves.T))
        pair = _Pair(0, 1, pair.frame)
    return np.array([_degrees(table, pair.longitude, in_hours=in_hours), _degrees(table, pair.latitude)])


def _from_parts(table: UserTable, pair: _Pair) -> np.ndarray:
    """From RAh, RAm, RAs, DE-, DEd, DEm and DEs, as journals print them. A part that is left out counts as 0."""

    def part(stems: str, *, below: float = np.inf) -> np.ndarray:
        for index in _matching(table.headings, stems):
            values = np.abs([table.number(index, row, cell) for row, cell in enumerate(table.text(index))])
            table.require(index, ~(values >= below), f"a number under {below}")
            return values if stems in ("RAH", "DEC?D") else np.nan_to_num(values)
        return np.zeros(len(table))

    hours = part("RAH") + part("RAM", below=60) / 60 + (part("RAS", below=61) + part("RADS") / 10) / 3600
    dec = part("DEC?D") + part("DEC?M", below=61) / 60 + part("DEC?S", below=61) / 3600
    signs = [index for index, each in enumerate(table.headings) if re.fullmatch("DEC?|(DEC?)?SIGN", each.key)]
    is_south = np.zeros(len(table), bool)
    for index in [pair.latitude, *signs]:
        is_south |= np.array([clean(cell).startswith("-") for cell in table.text(index)], bool)
    return np.array([15 * hours, np.where(is_south, -dec, dec)])


def _halves(text: str) -> tuple[str, str]:
    """The longitude and the latitude. The second begins at its sign, or else halfway."""
    if text.lower() in BLANKS:
        return "", ""
    if signed := re.fullmatch(r"(.*[^eE\s,])[\s,]*([-+].*)", clean(text)):
        return signed[1], signed[2]
    parts = clean(text).replace(", ", " ").split()
    if len(parts) % 2:
        return text, "?"
    return " ".join(parts[: len(parts) // 2]), " ".join(parts[len(parts) // 2 :])


def _sexagesimal(text: str, *, in_hours: bool) -> float:
    """Degrees. Letters in the text hold over `in_hours`. Raises `ValueError`."""
    from astropy.coordinates import Angle

    spelt = text.lower().translate(str.maketrans({",": ".", "º": "d", "°": "d", "’": "'", "”": '"'}))
    unit = "hourangle" if in_hours else "deg"
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Angle(spelt, None if re.search("[hd]", spelt) else unit).deg)
    except ValueError:
        raise ValueError(
            f"{text!r} is not an angle in {'hours' if in_hours else 'degrees'}, minutes and seconds"
        ) from None


def _degrees(table: UserTable, column: int, *, in_hours: bool = False) -> np.ndarray:
    """`in_hours` is for sexagesimal cells that have no unit."""
    unit = table.unit(column).lower()
    is_pattern = bool(SEXAGESIMAL_UNIT.fullmatch(unit))
    if table.columns[column].dtype.kind in "iuf" and not is_pattern:
        return table.numbers(column, "deg")
    values = np.empty(len(table))
    decimal = np.zeros(len(table), bool)
    for row, cell in enumerate(map(clean, table.text(column))):
        if not SEXAGESIMAL.fullmatch(cell):
            values[row] = table.number(column, row, cell)
            decimal[row] = not np.isnan(values[row])
            continue
        if in_hours and unit and not (unit in HOURS or is_pattern or re.search("[hd°º]", cell.lower())):
            table.refuse(column, f"{cell!r} looks like hours, but the unit is {unit}; write 10h30m or 157d30m", row)
        try:
            values[row] = _sexagesimal(cell, in_hours=in_hours and not unit.startswith("d"))
        except ValueError as error:
            table.refuse(column, str(error), row)
    if is_pattern:
        table.require(column, ~decimal, f"an angle as {unit}")
    elif decimal.any():
        values[decimal] = table.converted(column, values[decimal], ["deg"])
    return values


def parse_position(text: str) -> tuple[float, float]:
    """RA and Dec in degrees, from text such as "83.2,-12.6" or "05:32:48 -12:36:00". Raises `InputError`."""
    spaced = text.replace(",", " ")
    first, second = _halves(spaced)
    try:
        ra = _sexagesimal(first, in_hours=True) if SEXAGESIMAL.fullmatch(first) else float(first)
        dec = _sexagesimal(second, in_hours=False) if SEXAGESIMAL.fullmatch(second) else float(second)
    except ValueError:
        ra = dec = np.nan
    if not (len(spaced.split()) in (2, 6) and abs(ra) <= 360 and abs(dec) <= 90):
        raise InputError(f"position {text!r}: expected RA and Dec, such as 83.2,-12.6 or 05:32:48,-12:36:00")
    return ra % 360, dec
