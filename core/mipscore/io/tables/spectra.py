"""The tables of SED mode: the response, and a star's model spectrum."""

import numpy as np

from mipscore.instrument.arrays import MIPS70
from mipscore.instrument.observation import CalibrationFile
from mipscore.io.tables.reading import read_table

_ROW, _RESPONSE = ("ROW",), ("RESPONSE",)
_WAVELENGTH = ("WAVELENGTH", "Lambda", "Wave", "λ")
_FLUX = ("FLUX", "Flux density", "FNU", "JY")
_RESPONSE_UNITS = ("MJy / (sr Jy)", "MJy / sr")
_OPTIONAL = {("RESPONSE_ERR",): _RESPONSE_UNITS, ("APCORR",): ("",), _WAVELENGTH: ("um",)}


def read_response_table(path: str) -> CalibrationFile:
    """As a SEDRESP file would give it."""
    table, last = read_table(path, _ROW, _RESPONSE), MIPS70.shape[0]
    rows = table.numbers(_ROW, "", "pix")
    table.require(_ROW, np.isin(rows, np.arange(1, last + 1)), f"a whole number from 1 to {last}")
    is_first = np.isin(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    table.require(_ROW, is_first, "a different number in each line")
    columns = {"ROW": rows, "RESPONSE": table.numbers(_RESPONSE, *_RESPONSE_UNITS)}
    for names, units in _OPTIONAL.items():
        if table.find(names) is not None:
            columns[names[0]] = table.numbers(names, *units)
    return CalibrationFile(table.path, np.empty(0), columns, table.cards)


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
