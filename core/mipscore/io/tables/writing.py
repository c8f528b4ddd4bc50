"""Write a table in the format that its file's suffix names."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.errors import InputError
from mipscore.io.atomic import write_atomically
from mipscore.io.products import ascii_text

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


def table_format(path: Path) -> str:
    """Astropy's name for it. Raises `InputError`."""
    if path.suffix.lower() not in TABLE_FORMATS:
        raise InputError(f"{path}: its ending names no format of table; use one of {', '.join(TABLE_FORMATS)}")
    return TABLE_FORMATS[path.suffix.lower()]


def write_table(path: Path, table: Any, overwrite: bool = False) -> None:
    """Whole or not at all. The `meta` goes into the header, except in CSV and TSV, which have none."""
    from astropy.table import Table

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
    for name in table.colnames if kind in ("fits", "ascii.ipac") else ():
        if table[name].dtype.kind == "U":
            table[name] = np.array(list(map(ascii_text, table[name].tolist())), str)

    def write(draft: Path) -> None:
        # IPAC warns that it wraps long comments.
        with warnings.catch_warnings(action="ignore"):
            if not kind.startswith("ascii"):
                table.write(draft, format=kind)
                return
            with draft.open("w", encoding="utf-8", newline="") as stream:
                table.write(stream, format=kind)

    write_atomically(path, write, overwrite)
