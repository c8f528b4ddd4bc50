"""Tables as spreadsheets and editors save them.

astropy splits the lines into cells. Its own guess at the layout would take a title for the column names, so here
the heading is the line that names the columns that are needed.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from mipscore.io.fits.header import Unreadable
from mipscore.io.spreadsheet import unescape_formula
from mipscore.io.tables import cells
from mipscore.io.tables.table import UserTable, Wanted
from mipscore.wording import some_of

_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A)")
_RULE = re.compile(r"[-=+:\s]*")
_SPACED_POSITION = re.compile(r"(?<!\S)(\d\d?) +(\d\d?) +([\d.]+) +([-+−]?\d\d?) +(\d\d?) +([\d.]+)(?!\S)")
_VIZIER_COLUMN = re.compile(r"#Column\s+(\S+)\s+(.*)")
_OTHER_COLUMNS = re.compile(r"\b(galactic|ecliptic|lon|pixels?|x\W+y)\b", re.IGNORECASE)
_MOST_TITLE_LINES = 1000


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    start: int
    """The number of lines down to the column names."""
    delimiter: str
    headings: list[cells.Heading]


def _with_colons(line: str) -> str:
    return _SPACED_POSITION.sub(r"\1:\2:\3 \4:\5:\6", line)


def _split(lines: Sequence[str], delimiter: str, *, start: int = 0) -> Iterator[_Row]:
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
                yield _Row(taken[0], [unescape_formula(cell.strip()) for cell in found])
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


def _count_values(row: list[str]) -> int:
    return sum(cells.is_value(cells.clean(cell)) for cell in row)


def _is_units(row: list[str]) -> bool:
    return not _count_values(row) and any(map(cells.is_unit, row))


def _looks_like_row(line: str, delimiter: str, width: int) -> bool:
    row = _cells(line.lstrip("# "), delimiter)
    return len(row) == width and _count_values(row) > 1


def _fitted(row: _Row, headings: list[cells.Heading], lines: Sequence[str], delimiter: str) -> list[str]:
    """One cell for each heading."""
    found = row.cells
    named = max(index for index, each in enumerate(headings) if each.written) + 1
    if delimiter == " " and len(found) == named + 4:
        found = _cells(_with_colons(lines[row.line - 1]), " ")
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


def _table(path: str, lines: Sequence[str], layout: _Layout, wanted: Wanted) -> UserTable:
    start, delimiter, headings = layout
    rows = list(_split(lines, delimiter, start=start))
    names = [each.written for each in headings]
    rows = [row for row in rows if row.cells != names]
    if not rows:
        raise Unreadable(f"has no rows below the column names in line {start}")
    if wanted.are_in([cells.heading_of(cell) for cell in rows[0].cells]):
        raise Unreadable(f"lines {start} and {rows[0].line} both hold column names")
    # The units may be in a comment too, as the names may.
    below = _cells(lines[start].lstrip("# "), delimiter)
    units = [""] * len(names)
    if _is_units(rows[0].cells):
        units = _fitted(rows.pop(0), headings, lines, delimiter)
    elif len(below) == len(names) and _is_units(below):
        units = below
    described = {found[1]: found[2] for line in lines[:start] if (found := _VIZIER_COLUMN.match(line))}
    headings = [
        cells.heading_of(name, unit, description=described.get(name, ""))
        for name, unit in zip(names, units, strict=True)
    ]
    body = np.array([_fitted(row, headings, lines, delimiter) for row in rows], object).reshape(-1, len(names))
    mark = cells.decimal_mark(map(cells.clean, body.flat), "," if delimiter == ";" else ".")
    table = UserTable(path, headings, list(body.T), [row.line for row in rows], decimal_mark=mark, titles=lines[:start])
    if unread := [
        f"line {number}"
        for number, line in enumerate(lines, 1)
        if (number < start or _COMMENT.match(line)) and _looks_like_row(line, delimiter, len(names))
    ]:
        table.notes.append(f"passed over what looks like a row, after # or above the column names: {some_of(unread)}")
    return table


def _layouts(top: Sequence[tuple[int, str]], wanted: Wanted) -> Iterator[_Layout]:
    """The numbered lines that name the wanted columns, the likeliest first."""
    worded = [(number, line) for number, line in top if re.search(r"[^\W\d]", line)]
    uncommented = [(number, line) for number, line in worded if not _COMMENT.match(line)]
    # Of several comments, the last is nearest the rows.
    commented = [(number, line) for number, line in reversed(worded) if _COMMENT.match(line)]
    for candidates, delimiter in product((uncommented, commented), _DELIMITERS):
        for number, line in candidates:
            is_separated = not re.search(r"[,;|]\s", line) if delimiter == " " else delimiter in line
            if is_separated and wanted.are_in(headings := _headings(line, delimiter)):
                yield _Layout(number, delimiter, headings)


def read_delimited(path: str, lines: Sequence[str], wanted: Wanted) -> UserTable:
    """Raises `Unreadable`."""
    top = list(islice(((number, line) for number, line in enumerate(lines, 1) if line.strip()), _MOST_TITLE_LINES))
    failures: list[tuple[int, Unreadable]] = []
    for layout in _layouts(top, wanted):
        # A title may name the columns too. But if rows follow it, it was no title, and its fault stands.
        between = lines[failures[0][0] : layout.start] if failures else []
        if any(_looks_like_row(line, layout.delimiter, len(layout.headings)) for line in between):
            break
        try:
            return _table(path, lines, layout, wanted)
        except Unreadable as error:
            failures.append((layout.start, error))
    if failures:
        raise failures[0][1]
    number, first = next(((number, line) for number, line in top if not _COMMENT.match(line)), (0, ""))
    may_be_unnamed = wanted.unnamed and not _OTHER_COLUMNS.search("\n".join(lines[:number]))
    for delimiter in _DELIMITERS if may_be_unnamed else ():
        if _looks_like_row(_with_colons(first), delimiter, len(wanted.unnamed)):
            layout = _Layout(number - 1, delimiter, list(map(cells.heading_of, wanted.unnamed)))
            table = _table(path, lines, layout, wanted)
            table.notes.append(f"has no column names, so its columns are taken for {' and '.join(wanted.unnamed)}")
            return table
    seen = f"line {number} is {first[:60]!r}" if first else "it is empty"
    raise Unreadable(f"needs a line of column names with {wanted.text}, above the rows; {seen}")
