"""Tables as spreadsheets and editors save them.

astropy splits the lines into cells. Its own guess at the layout would take a title for the column names, so here
the heading is the line that names the columns that are needed.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mipscore.io.fits.header import Unreadable
from mipscore.io.tables import cells
from mipscore.io.tables.table import Names, UserTable, has_columns, listed

_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A)")
_RULE = re.compile(r"[-=+:\s]*")
_SPACED_POSITION = re.compile(r"(?<!\S)(\d\d?) +(\d\d?) +([\d.]+) +([-+−]?\d\d?) +(\d\d?) +([\d.]+)(?!\S)")
_MOST_TITLE_LINES = 1000


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _split(lines: Sequence[str], delimiter: str, start: int = 0) -> Iterator[_Row]:
    """The rows from the line of index `start` on, without comments, rules and empty rows."""
    from astropy.io.ascii import DefaultSplitter

    taken: list[int] = []

    def feed() -> Iterator[str]:
        for index in range(start, len(lines)):
            if taken or not _COMMENT.match(lines[index]):
                taken.append(index + 1)
                yield (" ".join(lines[index].split()) if delimiter == " " else lines[index]) + "\n"

    splitter = DefaultSplitter()
    splitter.delimiter = delimiter
    splitter.process_line = None
    try:
        for found in splitter(feed()):
            # A quoted cell may run over several lines, but a stray quote must not swallow the rows below it.
            if any(each.count(delimiter) >= len(found) - 1 for cell in found for each in cell.split("\n")[1:]):
                raise Unreadable(f"line {taken[0]}: a quotation mark is not closed")
            if not _RULE.fullmatch("".join(found)):
                yield _Row(taken[0], [cell.strip() for cell in found])
            taken.clear()
    except csv.Error as error:
        raise Unreadable(f"line {taken[0]}: {error}") from None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next((row.cells for row in _split([line], delimiter)), [])
    except Unreadable:
        return []


def _headings(line: str, delimiter: str) -> list[cells.Heading]:
    line = line.lstrip("# ")
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return [cells.heading_of(name) for name in _cells(line, delimiter)]


def _is_units(row: list[str]) -> bool:
    stated = [unit for unit in map(cells.clean_unit, row) if unit]
    if any(cells.is_value(cells.clean(cell)) for cell in row):
        return False
    return any(cells.SEXAGESIMAL_UNIT.fullmatch(unit) or cells.unit_of(unit) is not None for unit in stated)


def _fitted(row: _Row, headings: list[cells.Heading], lines: Sequence[str], delimiter: str) -> list[str]:
    """One cell for each heading."""
    found = row.cells
    named = max(index for index, each in enumerate(headings) if each.written) + 1
    if delimiter == " " and len(found) == named + 4:
        found = _cells(_SPACED_POSITION.sub(r"\1:\2:\3 \4:\5:\6", lines[row.line - 1]), " ")
    if len(found) < named:
        missing = headings[len(found)].written or len(found) + 1
        raise Unreadable(f"line {row.line}, column {missing}: the line ends after {len(found)} of {named} cells")
    if any(found[len(headings) :]):
        hint = {",": "; use decimal points, and quote text with commas", " ": "; quote text with spaces"}
        raise Unreadable(
            f"line {row.line}, column {len(headings) + 1}: there are more cells than column names"
            + hint.get(delimiter, "")
        )
    return (found + [""] * len(headings))[: len(headings)]


def _table(path: str, lines: Sequence[str], start: int, delimiter: str, needed: Sequence[Names]) -> UserTable:
    """With the column names in the line of index `start`."""
    headings = _headings(lines[start], delimiter)
    names = _cells(lines[start], delimiter)
    rows = [row for row in _split(lines, delimiter, start + 1) if row.cells != names]
    if not rows:
        raise Unreadable(f"has no rows below the column names in line {start + 1}")
    if has_columns([cells.heading_of(cell) for cell in rows[0].cells], needed):
        raise Unreadable(f"lines {start + 1} and {rows[0].line} both hold column names")
    # The units may be in a comment too, as the names may.
    below = _Row(start + 2, _cells(lines[start + 1].lstrip("# "), delimiter))
    if _is_units(rows[0].cells) or (len(below.cells) == len(headings) and _is_units(below.cells)):
        units = _fitted(rows.pop(0) if _is_units(rows[0].cells) else below, headings, lines, delimiter)
        headings = [cells.heading_of(each.written, unit) for each, unit in zip(headings, units, strict=True)]
    body = np.array([_fitted(row, headings, lines, delimiter) for row in rows], object).reshape(-1, len(headings))
    mark = cells.decimal_mark(map(cells.clean, body.flat), "," if delimiter == ";" else ".")
    return UserTable(path, headings, list(body.T), [row.line for row in rows], decimal_mark=mark)


def read_delimited(path: str, lines: Sequence[str], needed: Sequence[Names]) -> UserTable:
    """Raises `Unreadable`."""
    keys = [[cells.key_of(name) for name in names] for names in needed]
    top = list(islice(enumerate(lines), _MOST_TITLE_LINES))
    likely = [(at, line) for at, line in top if all(any(key in cells.key_of(line) for key in each) for each in keys)]
    layouts = [
        (at, delimiter)
        for delimiter in _DELIMITERS
        for at, line in likely
        if has_columns(_headings(line, delimiter), needed) and not (delimiter == " " and re.search(r"[,;|]\s", line))
    ]
    # Names in a comment count only if no other line has them, and then the last such comment is nearest the rows.
    layouts = [each for each in layouts if not _COMMENT.match(lines[each[0]])] or sorted(layouts, key=lambda x: -x[0])
    failures = []
    for start, delimiter in layouts:
        try:
            return _table(path, lines, start, delimiter, needed)
        except Unreadable as error:
            failures.append(error)
    if failures:
        raise failures[0]
    first = next(((at, line) for at, line in top if line.strip() and not _COMMENT.match(line)), None)
    seen = f"line {first[0] + 1} is {first[1][:60]!r}" if first else "it is empty"
    raise Unreadable(f"needs a line of column names with {listed(needed)}, above the rows; {seen}")
