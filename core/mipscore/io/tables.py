"""Small tables of numbers that users supply, as FITS or CSV."""

import csv
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import MIPS70
from mipscore.instrument.observation import CalibrationFile
from mipscore.io.calibration_files import read_calibration_file
from mipscore.io.fits.header import plain
from mipscore.io.sources import FITS_ENDING, cause_of

_MOST_CHARACTERS = 1 << 24


def read_table(path: str) -> CalibrationFile:
    """The columns are its `extensions`, by name in capitals. A CSV file names them in its first line."""
    if FITS_ENDING.search(path):
        return read_calibration_file(path, "SEDRESP", MIPS70)
    try:
        if not (file := Path(path).expanduser()).is_file():
            raise InputError(f"{plain(path)}: no such file")
        with file.open(encoding="utf-8-sig", errors="replace") as stream:
            lines = stream.read(_MOST_CHARACTERS).splitlines()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{plain(path)}: {cause_of(error)}") from None
    try:
        names, *rows = csv.reader(line for line in lines if line.strip() and not line.startswith("#"))
        values = np.array([[float(cell.strip() or "nan") for cell in row] for row in rows]).reshape(-1, len(names))
        if not rows or len(values) != len(rows):
            raise ValueError
    except (ValueError, csv.Error):
        raise InputError(f"{plain(path)}: must be a line of column names, then rows of numbers, with commas") from None
    columns = {name.strip().upper(): column for name, column in zip(names, values.T, strict=True)}
    return CalibrationFile(plain(path), np.empty(0), columns)
