"""The SED mode's optics: a slit along x, dispersed along y on the 70 µm array."""

import numpy as np
from scipy.special import ndtr

from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.simulate.geometry import pixel_scale
from mipscore.simulate.parameters import SedSource, Simulation
from mipscore.simulate.sky.true_sky import JY_PER_ARCSEC2

FIRST_ORDER_ROWS = 27
_ROWS = np.arange(1, 33)
_WAVELENGTH = (52.8 + 1.7 * (_ROWS - 0.5)) / np.where(_ROWS <= FIRST_ORDER_ROWS, 1, 2)
_REFERENCE = 71.42
_HC_OVER_K = 14387.77  # µm K
_SLIT_WIDTH = 19.6
_EFFICIENCY = 0.25 * np.exp(-0.5 * ((_WAVELENGTH - 66) / 22) ** 2) * np.where(_ROWS <= FIRST_ORDER_ROWS, 1, 0.3)
"""Of each row, relative to imaging. Made up: the flight curve is not published with the data."""


def flux_density(source: SedSource, wavelength: np.ndarray) -> np.ndarray:
    """Jy at wavelengths in µm."""
    if source.temperature is None:
        return source.flux * (wavelength / _REFERENCE) ** source.index
    x = _HC_OVER_K / source.temperature
    return source.flux * (_REFERENCE / wavelength) ** 3 * np.expm1(x / _REFERENCE) / np.expm1(x / wavelength)


def _sigma(simulation: Simulation) -> np.ndarray:
    """Of the PSF in each row, in arcsec."""
    return simulation.array.fwhm / FWHM_PER_SIGMA * _WAVELENGTH / _REFERENCE


def _response(simulation: Simulation) -> np.ndarray:
    """MJy/sr summed along each row, per Jy of a point source."""
    through_slit = 2 * ndtr(_SLIT_WIDTH / 2 / _sigma(simulation)) - 1
    return _EFFICIENCY * through_slit / (_SLIT_WIDTH * pixel_scale(simulation)[0] * JY_PER_ARCSEC2)


def _profile(simulation: Simulation, column: float) -> np.ndarray:
    """(row, column): how a row's light is shared along the slit."""
    edges = (np.arange(33) + 0.5 - column) * pixel_scale(simulation)[0]
    return np.diff(ndtr(edges / _sigma(simulation)[:, None]), axis=1)


def slit_images(simulation: Simulation, dces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dispersed background (y, x) and source (DCE, y, x), as the MJy/sr that would give that signal in imaging."""
    row_sum = flux_density(simulation.sed, _WAVELENGTH) * _response(simulation)
    nods = np.array([row_sum[:, None] * _profile(simulation, column) for column in simulation.sed.columns])
    source = nods[dces["expid"] % len(nods)] * ~dces["chopped"][:, None, None]
    return np.repeat(simulation.sky.background * _EFFICIENCY[:, None], 32, axis=1), source


def true_spectrum(simulation: Simulation) -> dict[str, np.ndarray]:
    """The calibrated rows. FLUX = APCORR × (the five central columns, on minus off, in MJy/sr) / RESPONSE."""
    column = simulation.sed.columns[0]
    five = np.abs(np.arange(1, 33) - round(column)) <= 2
    table = {
        "ROW": _ROWS,
        "WAVELENGTH": _WAVELENGTH,
        "FLUX": flux_density(simulation.sed, _WAVELENGTH),
        "RESPONSE": _response(simulation),
        "APCORR": 1 / _profile(simulation, column)[:, five].sum(axis=1),
    }
    return {name: values[:FIRST_ORDER_ROWS] for name, values in table.items()}
