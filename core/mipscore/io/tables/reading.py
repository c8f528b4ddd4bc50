"""Read a table in any of the usual formats. Its content decides the format, not its name."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.errors import InputError
from mipscore.io.calibration_files import check_version
from mipscore.io.fits.header import Unreadable, plain
from mipscore.io.sources import Opener, cause_of, file_source
from mipscore.io.tables.cells import heading_of
from mipscore.io.tables.delimited import read_delimited
from mipscore.io.tables.table import Names, UserTable, has_columns, listed
from mipscore.io.text import decode

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SIGNATURES = {
    "ecsv": r"\A\s*# %ECSV",
    "cds": r"^\s*Byte-by-byte Description",
    "sextractor": r"\A#\s+1 [A-Z_]+\b.*\n#\s+\d+ [A-Z_]+",
    "ipac": r"\A(\s*\\.*\n)*\s*(\|.*\|\s*\n){1,4}(?!\s*[|+]|\s*\Z)",
}


def read_table(path: Path | str, *needed: Names) -> UserTable:
    """Read delimited text, ECSV, IPAC, CDS, SExtractor, VOTable or FITS, gzipped or not.

    Parameters
    ----------
    path
        The file. Of several tables in it, the first that has the needed columns is read.
    *needed
        One or more columns that the table must have, each as the names that it may go by.

    Raises
    ------
    InputError
        Naming the file and, where there are such, the line and column.
    """
    name = plain(str(path))
    try:
        with Opener() as opener:
            data = opener.read_all(file_source(Path(path).expanduser()))
        table = _parse(name, data, needed)
    except (Unreadable, OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: {cause_of(error)}") from None
    if not len(table):
        raise InputError(f"{name}: has no rows")
    return table


def _parse(name: str, data: bytes, needed: Sequence[Names]) -> UserTable:
    if data.startswith(_WORKBOOKS):
        raise Unreadable("is a workbook or a zip; save the table as CSV")
    if data.startswith(b"SIMPLE  ="):
        return _choose(name, "FITS", _fits_tables(data), needed)
    text = decode(data)
    if re.match(r"\s*<", text) and "<VOTABLE" in text:
        return _choose(name, "VOTable", _votable_tables(data), needed)
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a\r\n"))
    text = "\n".join(lines)
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text, re.MULTILINE):
            return _choose(name, kind.upper(), _text_tables(lines, kind), needed, lines)
    return read_delimited(name, lines, needed)


def _fits_tables(data: bytes) -> Iterator[Any]:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(io.BytesIO(data)) as hdus:
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                table = Table.read(hdu, unit_parse_strict="silent")
                table.meta = dict(table.meta) | dict(hdus[0].header)
                yield table


def _votable_tables(data: bytes) -> Iterator[Any]:
    from astropy.io import votable

    document = votable.parse(io.BytesIO(data), verify="ignore")
    systems = {each.ID: each for each in document.iter_coosys()}
    for element in document.iter_tables():
        if element.array is None or not element.fields:
            continue
        table = element.to_table(use_names_over_ids=True)
        table.meta |= {each.name: each.value for each in element.params}
        for field, column in zip(element.fields, table.itercols(), strict=True):
            if system := systems.get(field.ref):
                column.meta["frame"] = f"{system.system} {system.equinox or ''}".strip()
        yield table


def _text_tables(lines: list[str], kind: str) -> Iterator[Any]:
    from astropy.io import ascii

    if kind == "ipac":
        # astropy would drop a character that lies under a bar, even a minus sign.
        names = next(line for line in lines if line.lstrip().startswith("|"))
        bars = [at for at, each in enumerate(names) if each == "|"]
        for number, line in enumerate(lines, 1):
            for column, at in enumerate(bars if not line.lstrip().startswith(("|", "\\")) else (), 1):
                if line[at : at + 1].strip():
                    heading = names.split("|")[min(column, len(bars) - 1)].strip()
                    raise Unreadable(f"line {number}, column {heading}: the value must lie between the heading's bars")
    table = ascii.read(lines, format=kind, guess=False)
    table.meta |= {key: each["value"] for key, each in table.meta.get("keywords", {}).items() if kind == "ipac"}
    yield table


def _choose(
    name: str, kind: str, tables: Iterator[Any], needed: Sequence[Names], lines: Sequence[str] = ()
) -> UserTable:
    """The first of astropy's `tables` that has the needed columns."""
    rows = [number for number, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = [_from_astropy(name, table, rows) for table in tables]
    except Unreadable:
        raise
    except Exception as error:  # astropy's parsers raise many kinds for a damaged file
        cause = str(error).partition("\n")[0]
        raise Unreadable(f"{_place_of(error, lines, rows)}is not valid {kind}: {cause}") from None
    for table in found:
        if has_columns(table.headings, needed):
            check_version(table.cards)
            return table
    names = ", ".join([each.written for table in found for each in table.headings][:20])
    raise Unreadable(f"needs columns {listed(needed)}, but has {names or 'no table'}")


def _place_of(error: Exception, lines: Sequence[str], rows: Sequence[int]) -> str:
    """astropy quotes the cell that it cannot convert, or lists the cells of a short row, but gives no line."""
    message = str(error)
    if cells := re.findall(r"'([^']*)'", message.partition("Data values:")[2]) or re.findall(r"'([^']*)'$", message):
        pattern = r"(?<![^\s,\"])" + r"[\s,\"]+".join(map(re.escape, cells)) + r"(?![^\s,\"])"
        return next((f"line {number}: " for number in rows if re.search(pattern, lines[number - 1])), "")
    return ""


def _from_astropy(name: str, table: Any, rows: Sequence[int]) -> UserTable:
    """`rows` are the numbers of the lines that hold anything but comments. The table's rows are the last of them."""
    from astropy.coordinates import SkyCoord
    from astropy.table import Column

    headings = []
    columns = []
    for title, column in table.columns.items():
        if isinstance(column, SkyCoord):
            headings += [heading_of("RA", "deg"), heading_of("DEC", "deg")]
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
            frame = column.meta.get("frame", "") if isinstance(column, Column) else ""
            headings.append(heading_of(title, str(getattr(column, "unit", None) or ""))._replace(frame=str(frame)))
            columns.append(values)
    cards = {str(key).upper(): np.asarray(value).item() for key, value in table.meta.items() if np.isscalar(value)}
    return UserTable(name, headings, columns, rows[len(rows) - len(table) :] if rows else None, cards)
