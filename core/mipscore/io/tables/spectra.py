"""The tables of SED mode: the response, and a star's model spectrum."""

import numpy as np

from mipscore.instrument.arrays import MIPS70
from mipscore.instrument.observation import CalibrationFile
from mipscore.io.tables.cells import heading_of
from mipscore.io.tables.reading import read_table
from mipscore.io.tables.table import UserTable

_ROW = ("ROW",)
_RESPONSE = ("RESPONSE",)
_WAVELENGTH = ("WAVELENGTH", "Lambda", "Wave", "λ")
_FLUX = ("FLUX", "Flux density", "FNU", "JY")
_RESPONSE_UNITS = ("MJy / (sr Jy)", "MJy / sr")
_VALUES = {_RESPONSE: _RESPONSE_UNITS, ("RESPONSE_ERR",): _RESPONSE_UNITS, ("APCORR",): ("",), _WAVELENGTH: ("um",)}


def read_response_table(path: str) -> CalibrationFile:
    """As a SEDRESP file would give it."""
    table = read_table(path, _ROW, _RESPONSE)
    last = MIPS70.shape[0]
    rows = table.numbers(_ROW, "", "pix")
    table.require(_ROW, np.isin(rows, np.arange(1, last + 1)), f"a whole number from 1 to {last}")
    is_first = np.isin(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    table.require(_ROW, is_first, "a different number in each line")
    return CalibrationFile(table.path, np.empty(0), {"ROW": rows} | _response_values(table), table.cards)


def _response_values(table: UserTable) -> dict[str, np.ndarray]:
    return {names[0]: table.numbers(names, *units) for names, units in _VALUES.items() if table.find(names) is not None}


def response_columns(file: CalibrationFile) -> dict[str, np.ndarray]:
    """The columns of a SEDRESP file, converted from the units that it states as those of a user's table are."""
    headings = [heading_of(name, unit) for name, unit in file.units.items()]
    table = UserTable(file.path, headings, [file.extensions[name] for name in file.units])
    return file.extensions | _response_values(table)


def read_model_spectrum(path: str) -> tuple[np.ndarray, np.ndarray]:
    """Rising wavelengths in µm, and flux densities in Jy."""
    from astropy import units

    table = read_table(path, _WAVELENGTH, _FLUX)
    wavelength = table.numbers(_WAVELENGTH, "um", equivalencies=units.spectral())
    table.require(_WAVELENGTH, np.isfinite(wavelength) & (wavelength > 0), "a positive number")
    flux = table.numbers(_FLUX, "Jy", equivalencies=units.spectral_density(wavelength * units.um))
    table.require(_FLUX, np.isfinite(flux) & (flux > 0), "a positive number")
    order = np.argsort(wavelength)
    return wavelength[order], flux[order]
