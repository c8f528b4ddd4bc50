"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Iterable[Sequence[Any]]


def _escape_formula(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and (cell[:1] in ("\t", "\r") or cell.lstrip().startswith(("=", "+", "-", "@")))
    return f"'{cell}" if is_formula else cell


def csv_bytes(rows: Rows) -> bytes:
    """Text that a spreadsheet would run as a formula is prefixed with an apostrophe."""
    text = io.StringIO()
    csv.writer(text).writerows([_escape_formula(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8", "replace")
