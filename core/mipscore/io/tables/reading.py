"""Read a table in any of the usual formats. Its content decides the format, not its name."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.errors import InputError
from mipscore.io.calibration_files import check_version
from mipscore.io.fits.file import FitsFile
from mipscore.io.fits.header import Truncated, Unreadable
from mipscore.io.sources import Opener, cause_of, file_source
from mipscore.io.tables.cells import heading_of
from mipscore.io.tables.delimited import read_delimited
from mipscore.io.tables.table import Names, UserTable, Wanted, has_columns
from mipscore.io.text import decode
from mipscore.wording import count, plain

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ESCAPE = re.compile(r"\\(x[89a-f][0-9a-f]|u[0-9a-f]{4}|U000[0-9a-f]{5})")
_SIGNATURES = {
    "ecsv": r"\A\s*# %ECSV",
    "cds": r"^\s*Byte-by-byte Description",
    "sextractor": r"\A#\s+1 [A-Z_]+\b.*\n#\s+\d+ [A-Z_]+",
    "ipac": r"\A((\\.*|[ \t]*)\n)*(\|.*\|[ \t]*\n){1,4}(?![|+]|\s*\Z)",
}


def read_table(path: Path | str, *needed: Names) -> UserTable:
    """The first table in a file that has the `needed` columns, each given as the names that it may go by."""
    text = " and ".join(names[0] for names in needed)
    return read_tables(path, Wanted(text, lambda headings: has_columns(headings, needed)))[0]


def read_tables(path: Path | str, wanted: Wanted) -> list[UserTable]:
    """Read delimited text, ECSV, IPAC, CDS, SExtractor, VOTable or FITS, gzipped or not.

    Parameters
    ----------
    path
        The file.
    wanted
        The columns. Every table that has them, and has rows, is returned.

    Raises
    ------
    InputError
        Naming the file and, where there are such, the line and column.
    """
    name = plain(str(path))
    try:
        with Opener() as opener:
            data = opener.read_all(file_source(Path(path).expanduser()))
        tables = _parse(name, data, wanted)
        chosen = [table for table in tables if wanted.are_in(table.headings)]
        if not chosen:
            names = ", ".join([each.written for table in tables for each in table.headings][:20])
            raise Unreadable(f"needs columns {wanted.text}, but has {names or 'no table'}")
        check_version(chosen[0].cards)
    except (Unreadable, OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: {cause_of(error)}") from None
    others = len(tables) - len(chosen)
    chosen = [table for table in chosen if len(table)]
    if not chosen:
        raise InputError(f"{name}: has no rows")
    if others:
        chosen[0].notes.append(f"passed over {count(others, 'other table')} without {wanted.text}")
    return chosen


def _parse(name: str, data: bytes, wanted: Wanted) -> list[UserTable]:
    if data.startswith(_WORKBOOKS):
        raise Unreadable("is a workbook or a zip; save the table as CSV")
    if data.startswith(b"SIMPLE  ="):
        return _converted(name, "FITS", _fits_tables(data))
    text = decode(data)
    if re.match(r"\s*<", text) and "<VOTABLE" in text:
        return _converted(name, "VOTable", _votable_tables(data))
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a\r\n"))
    text = "\n".join(lines)
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text, re.MULTILINE):
            return _converted(name, kind.upper(), _text_tables(lines, kind), lines=lines)
    starts = [index for index, line in enumerate(lines) if line.startswith("#Table\t")]
    if len(starts) < 2:
        return [read_delimited(name, lines, wanted)]
    # VizieR's tables follow each other, each below comments that describe its columns.
    described = set(re.findall(r"^#Column\s+(\S+)", text, re.MULTILINE))
    any_columns = Wanted(wanted.text, lambda headings: sum(each.written in described for each in headings) > 1)
    parts = [[""] * start + lines[start:end] for start, end in pairwise([*starts, len(lines)])]
    return [
        read_delimited(name, part, any_columns)
        for part in parts
        if any(line.strip() and not line.startswith("#") for line in part)
    ]


def _fits_tables(data: bytes) -> Iterator[Any]:
    from astropy.table import Table

    file = FitsFile(io.BytesIO(data))
    for hdu in file.hdus:
        if not hdu.is_image:
            table = Table.read(hdu.in_astropy(), unit_parse_strict="silent")
            table.meta = dict(table.meta) | file.header
            yield _unescaped(table)


def _unescaped(table: Any) -> Any:
    """FITS and IPAC tables hold ASCII, so `write_table` spells other letters as Python does."""
    for name in table.colnames:
        if isinstance(table[name], np.ndarray) and table[name].dtype.kind in "SU" and table[name].ndim == 1:
            cells = np.ma.filled(table[name], "").tolist()
            table[name] = [_ESCAPE.sub(lambda found: chr(int(found[0][2:], 16)), cell) for cell in cells]
    return table


def _votable_tables(data: bytes) -> Iterator[Any]:
    from astropy.io import votable

    document = votable.parse(io.BytesIO(data), verify="ignore")
    systems = {each.ID: f"{each.system} equinox {each.equinox or ''}" for each in document.iter_coosys()}
    for element in document.iter_tables():
        if element.array is None or not element.fields:
            continue
        table = element.to_table(use_names_over_ids=True)
        table.meta |= {each.name: each.value for each in element.params}
        if len(systems) == 1:
            table.meta.setdefault("COORDSYS", *systems.values())
        for field, column in zip(element.fields, table.itercols(), strict=True):
            column.meta["frame"] = systems.get(field.ref, "")
        yield table


def _text_tables(lines: list[str], kind: str) -> Iterator[Any]:
    from astropy.table import Table

    if kind == "ipac":
        # astropy would drop a character that lies under a bar, even a minus sign.
        names = next(line for line in lines if line.lstrip().startswith("|"))
        bars = [at for at, each in enumerate(names) if each == "|"]
        for number, line in enumerate(lines, 1):
            for column, at in enumerate(bars if not line.lstrip().startswith(("|", "\\")) else (), 1):
                if line[at : at + 1].strip():
                    heading = names.split("|")[min(column, len(bars) - 1)].strip()
                    raise Unreadable(f"line {number}, column {heading}: the value must lie between the heading's bars")
    table = Table.read(lines, format=f"ascii.{kind}", guess=False)
    if kind == "ipac":
        table.meta |= {key: each["value"] for key, each in table.meta.get("keywords", {}).items()}
        table = _unescaped(table)
    yield table


def _converted(name: str, kind: str, tables: Iterator[Any], *, lines: Sequence[str] = ()) -> list[UserTable]:
    """Run one of astropy's parsers."""
    rows = [number for number, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = [from_astropy(name, table, rows=rows) for table in tables]
    except Truncated as error:
        raise Unreadable(f"is not valid {kind}: {error}") from None
    except Unreadable:
        raise
    except Exception as error:  # astropy's parsers raise many kinds for a damaged file
        cause = str(error).partition("\n")[0]
        raise Unreadable(f"{_place_of(error, lines, rows)}is not valid {kind}: {cause}") from None
    if kind == "ECSV" and (comments := sum(line.lstrip().startswith("#") for line in lines[rows[0] :])):
        found[0].notes.append(f"passed over {count(comments, 'row')} after #")
    return found


def _place_of(error: Exception, lines: Sequence[str], rows: Sequence[int]) -> str:
    """astropy quotes the cell that it cannot convert, or lists the cells of a short row, but gives no line."""
    message = str(error)
    if cells := re.findall(r"'([^']*)'", message.partition("Data values:")[2]) or re.findall(r"'([^']*)'$", message):
        pattern = r"(?<![^\s,\"])" + r"[\s,\"]+".join(map(re.escape, cells)) + r"(?![^\s,\"])"
        return next((f"line {number}: " for number in rows if re.search(pattern, lines[number - 1])), "")
    return ""


def from_astropy(name: str, table: Any, *, rows: Sequence[int] = ()) -> UserTable:
    """`rows` are the numbers of the lines that hold anything but comments. The table's rows are the last of them."""
    from astropy.coordinates import SkyCoord

    headings = []
    columns = []
    for title, column in table.columns.items():
        if isinstance(column, SkyCoord):
            headings += [heading_of("RA (ICRS)", "deg"), heading_of("DEC (ICRS)", "deg")]
            columns += [column.icrs.ra.deg, column.icrs.dec.deg]
        elif isinstance(column, np.ndarray):
            values = np.asarray(column)
            blank = np.ma.getmaskarray(column)
            if values.dtype.kind == "S":
                values = np.char.decode(values, "utf-8", "replace")
            if values.dtype.kind == "f" or (values.dtype.kind in "iu" and blank.any()):
                values = np.where(blank, np.nan, values)
            elif values.dtype.kind not in "iu":
                values = np.where(blank, "", values.astype(object))
            info = table[title].info
            heading = heading_of(title, str(info.unit or ""), description=info.description or "")
            headings.append(heading._replace(frame=heading.frame or str((info.meta or {}).get("frame", ""))))
            columns.append(values)
    cards = {str(key).upper(): np.asarray(value).item() for key, value in table.meta.items() if np.isscalar(value)}
    lines = rows[len(rows) - len(table) :] if rows else None
    return UserTable(name, headings, columns, lines, cards, titles=list(map(str, table.meta.get("comments", ()))))
