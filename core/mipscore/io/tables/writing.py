"""Write a table in the format that its file's suffix names."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.errors import InputError
from mipscore.io.atomic import write_atomically
from mipscore.io.products import ascii_text
from mipscore.io.spreadsheet import escape_formula

TABLE_FORMATS = {
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".tsv": "ascii.tab",
    ".txt": "ascii.basic",
    ".tbl": "ascii.ipac",
    ".ipac": "ascii.ipac",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".xml": "votable",
}
_SEPARATORS = {"ascii.ecsv": " ", "ascii.basic": " ", "ascii.csv": ",", "ascii.tab": "\t"}


def table_format(path: Path) -> str:
    """Astropy's name for it. Raises `InputError`."""
    if path.suffix.lower() not in TABLE_FORMATS:
        raise InputError(f"{path}: its ending names no format of table; use one of {', '.join(TABLE_FORMATS)}")
    return TABLE_FORMATS[path.suffix.lower()]


def write_table(path: Path, table: Any, *, overwrite: bool = False) -> None:
    """Whole or not at all. The `meta` goes into the header, except in CSV and TSV, which have none."""
    from astropy.table import Column, Table

    kind = table_format(path)
    table = Table(table)
    cards = {key: value for key, value in table.meta.items() if not isinstance(value, list)}
    remarks = [f"{key}: {each}" for key, value in table.meta.items() if isinstance(value, list) for each in value]
    lines = [*(f"{key} = {value}" for key, value in cards.items()), *remarks]
    if kind == "fits":
        cards = {key: ascii_text(value) if isinstance(value, str) else value for key, value in cards.items()}
        table.meta = {"LONGSTRN": "OGIP 1.0", **cards, "comments": list(map(ascii_text, remarks))}
    elif kind == "votable":
        table.meta = {"description": "\n".join(lines)}
    elif kind != "ascii.ecsv":
        table.meta = {"comments": list(map(ascii_text, lines))} if kind in ("ascii.basic", "ascii.ipac") else {}
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            cells = np.array([_storable(cell, kind) for cell in table[name].tolist()], str)
            table[name] = Column(cells, description=table[name].description)

    def write(draft: Path) -> None:
        # IPAC warns that it wraps long comments.
        with warnings.catch_warnings(action="ignore"):
            if kind.startswith("ascii"):
                draft.write_text(_as_text(table, kind), encoding="utf-8", errors="replace", newline="")
            else:
                table.write(str(draft), format=kind)  # The VOTable writer of astropy 6 takes no Path.

    write_atomically(path, write, overwrite=overwrite)


def _storable(cell: str, kind: str) -> str:
    """On one line; in ASCII if the format demands it; and as text, if a spreadsheet opens the format."""
    cell = " ".join(cell.split())
    if kind in ("fits", "ascii.ipac"):
        return cell.encode("ascii", "backslashreplace").decode()
    return escape_formula(cell) if kind in ("ascii.csv", "ascii.tab", "ascii.basic") else cell


def _as_text(table: Any, kind: str) -> str:
    stream = io.StringIO()
    table.write(stream, format=kind)
    lines = stream.getvalue().splitlines(keepends=True)
    if kind in _SEPARATORS:
        # astropy leaves a first cell such as #2 unquoted, and readers would take its row for a comment.
        first_row = len(lines) - len(table)
        lines[first_row:] = [re.sub(rf"^#[^{_SEPARATORS[kind]}\r\n]*", r'"\g<0>"', row) for row in lines[first_row:]]
    return "".join(lines)
