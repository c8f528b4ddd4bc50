"""What SED and Total Power observations add to the products."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.calibration.chopped.chopping import TotalPower
from mipscore.calibration.chopped.slit import ExtractionSettings
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.io.products import image, table
from mipscore.io.units import SURFACE_BRIGHTNESS
from mipscore.pipeline.reduced import Reduced

if TYPE_CHECKING:
    from astropy.io import fits


def total_power_cards(power: TotalPower) -> dict[str, tuple[Any, str]]:
    freedom = power.lamp_freedom
    return {
        "TPBRIGHT": (power.brightness, "[MJy/sr] Total Power surface brightness"),
        "TPERR": (power.error, "[MJy/sr] its statistical error"),
        "TPCALERR": (power.calibration_error, "[MJy/sr] its error from the flux factor"),
        "TPABSOL": (power.absolute, "The dark position was subtracted"),
    } | ({} if freedom is None else {"TPLAMPDF": (freedom, "Degrees of freedom of the lamp's part of TPERR")})


def total_power_columns(power: TotalPower) -> dict[str, np.ndarray]:
    """For the table of DCEs, in MJy/sr."""
    names = "LEVEL", "LEVEL_ERR", "NET", "NET_ERR"
    return dict(zip(names, (*power.levels, *power.differences), strict=True))


def spectrum_cards(spectrum: Spectrum) -> dict[str, tuple[Any, str]]:
    return {"FLUXCAL": ("calibrated", "FLUX is in Jy") if spectrum.calibrated else ("uncalibrated", "No response")}


def _rows(spectrum: Spectrum) -> fits.BinTableHDU:
    """An uncalibrated spectrum has no FLUX, so that no script can take it for one in Jy."""
    columns = {"ROW": np.arange(1, len(spectrum.wavelength) + 1), "WAVELENGTH": spectrum.wavelength}
    if spectrum.response is not None:
        flux = spectrum.flux
        response = spectrum.response
        columns |= {"FLUX": flux.value, "FLUX_ERR": flux.error}
        columns |= {"RESPONSE_ERR_JY": np.abs(flux.value) * response.error / response.value}
        columns |= {"APCORR": spectrum.correction, "RESPONSE": response.value}
    columns |= {"SIGNAL": spectrum.signal.value, "SIGNAL_ERR": spectrum.signal.error, "FILLED": spectrum.filled}
    columns["NOISY"] = spectrum.noisy
    units = {"WAVELENGTH": "um", "FLUX": "Jy", "FLUX_ERR": "Jy", "RESPONSE_ERR_JY": "Jy"}
    return table("SPECTRUM", columns, {name: unit for name, unit in units.items() if name in columns})


def _positions(result: Reduced, spectrum: Spectrum) -> fits.BinTableHDU:
    positions = spectrum.positions
    pointing = result.observation.pointing
    # The slit crosses the array's reference row.
    places = [pointing.to_sky(each.dces[0], each.column - 1, pointing.crpix[each.dces[0], 1] - 1) for each in positions]
    ra, dec = np.array(places, float).T
    columns = {"RA": ra, "DEC": dec, "NDCE": np.array([len(each.dces) for each in positions])}
    for name, field in (("X", "column"), ("CENTROID", "centroid"), ("SIGMA", "significance"), ("INMEAN", "on_target")):
        columns[name] = np.array([getattr(each, field) for each in positions])
    value, error = np.array([spectrum.as_flux(each) for each in spectrum.signals]).transpose(1, 0, 2)
    name = "FLUX" if spectrum.calibrated else "SIGNAL"
    units = {"RA": "deg", "DEC": "deg"} | ({"FLUX": "Jy", "FLUX_ERR": "Jy"} if spectrum.calibrated else {})
    return table("POSITIONS", columns | {name: value, f"{name}_ERR": error}, units)


def spectrum_hdus(result: Reduced, spectrum: Spectrum) -> list[Any]:
    rows = _rows(spectrum)
    rows.header.update(spectrum_cards(spectrum), APWIDTH=(result.plan[ExtractionSettings].width, "[pixel]"))
    value, error = np.array([each.image for each in spectrum.positions]).transpose(1, 0, 2, 3)
    images = image("SCI", value, SURFACE_BRIGHTNESS), image("ERR", error, SURFACE_BRIGHTNESS)
    return [rows, _positions(result, spectrum), *images]
