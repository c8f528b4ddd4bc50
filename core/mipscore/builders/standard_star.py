"""Build the SED response table from the spectrum of a standard star."""

import numpy as np

from mipscore.builders.context import BuildContext, Built
from mipscore.calibration.chopped.slit import REFERENCE_WAVELENGTH, ExtractionSettings, beam_sigma, extract
from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.calibration.flux import FluxSettings, flux_factor
from mipscore.errors import InputError
from mipscore.instrument.observation import Observation
from mipscore.io.products import table
from mipscore.io.tables.spectra import read_model_spectrum
from mipscore.robust import divide, nanmedian
from mipscore.settings import Settings, setting

_HC_OVER_K = 14387.77
"""µm K."""
_LEAST_SIGNAL = 10.0
"""σ in a typical row."""
_LEAST_IN_A_ROW = 3.0
"""σ."""


class StandardStarParameters(Settings):
    key = "sed_response"
    title = "SED response"

    flux: float = setting(0.0, "Star's flux", "Its known flux at 71.42 µm.", unit="Jy", low=0.0, high=10000.0)
    temperature: float = setting(
        4300.0, "Temperature", "Of the blackbody that gives the other wavelengths.", unit="K", low=20.0, high=50000.0
    )
    spectrum: str = setting(
        "", "Model spectrum", "A table of WAVELENGTH (µm) and FLUX (Jy), in place of the blackbody.", is_file=True
    )
    whole_width: float = setting(
        11.0,
        "Whole star",
        "The width taken to hold all of the star's light, for the aperture correction.",
        unit="pixels",
        low=5.0,
        high=16.0,
    )


def _known_flux(parameters: StandardStarParameters, wavelength: np.ndarray) -> np.ndarray:
    """Jy; NaN beyond the ends of a model spectrum."""
    if not parameters.spectrum:
        x = _HC_OVER_K / parameters.temperature
        planck = np.expm1(x / REFERENCE_WAVELENGTH) / np.expm1(x / wavelength)
        return parameters.flux * (REFERENCE_WAVELENGTH / wavelength) ** 3 * planck
    at, flux = read_model_spectrum(parameters.spectrum)
    known = np.exp(np.interp(np.log(wavelength), np.log(at), np.log(flux), np.nan, np.nan))
    if np.isnan(known).all():
        raise InputError(f"{parameters.spectrum}: does not cover {wavelength[0]:.0f} to {wavelength[-1]:.0f} µm")
    return known


def _aperture_correction(observation: Observation, spectrum: Spectrum, wide: ExtractionSettings) -> np.ndarray:
    """The light in the wide aperture over that in the usual one, smoothed by a parabola in wavelength."""
    sigma = beam_sigma(observation, spectrum.wavelength)
    ratios = []
    weights = []
    for position, narrow in zip(spectrum.positions, spectrum.signals, strict=True):
        whole = extract(position, sigma, wide)[0]
        ratios.append(divide(whole.value, narrow.value))
        weights.append(divide(narrow.value, whole.error) if position.on_target else np.zeros_like(whole.error))
    ratio = np.ravel(ratios)
    weight = np.ravel(weights)
    known = np.isfinite(ratio) & (weight > 0)
    at = np.tile(spectrum.wavelength, len(ratios))
    degree = min(2, len(np.unique(at[known])) - 1)
    curve = np.polynomial.Polynomial.fit(at[known], ratio[known], degree, w=weight[known])
    return np.maximum(curve(spectrum.wavelength), 1)


def sed_response(context: BuildContext, parameters: StandardStarParameters) -> Built:
    observation = context.observation
    if observation.mode != "sed":
        context.refuse("is not an SED observation; if its headers are wrong, set import.mode=sed")
    if not parameters.flux and not parameters.spectrum:
        raise InputError(f"{observation.origin}: give the star's flux at 71.42 µm, or a model spectrum")
    result = context.mosaic(response={"enabled": False}, chop={"enabled": True})
    spectrum = result.spectrum
    extraction = result.plan[ExtractionSettings]
    if spectrum is None or result.notes["chop"].state != "done":
        context.refuse("has no pair of on and off DCEs")
    signal, error = spectrum.signal
    significance = divide(signal, error, fill=0)
    if not nanmedian(significance) >= _LEAST_SIGNAL:
        context.refuse(f"shows its star at {nanmedian(significance):.1f}σ per row, and {_LEAST_SIGNAL:g}σ is needed")
    wide = extraction.changed(width=max(parameters.whole_width, extraction.width))
    correction = _aperture_correction(observation, spectrum, wide)
    scale = np.where(significance > _LEAST_IN_A_ROW, correction / _known_flux(parameters, spectrum.wavelength), np.nan)
    columns = {"ROW": np.arange(1, len(signal) + 1), "WAVELENGTH": spectrum.wavelength}
    columns |= {"RESPONSE": signal * scale, "RESPONSE_ERR": error * scale, "APCORR": correction}
    cards = {
        "APWIDTH": (extraction.width, "[pixel] The aperture to which APCORR belongs"),
        "FLUXCONV": (flux_factor(observation, result.plan[FluxSettings])[0], "The flux factor of the star's frames"),
    }
    summary = (
        f"{np.isfinite(signal * scale).sum()} rows, good to {1 / nanmedian(significance):.1%} each; "
        f"aperture correction {correction[0]:.3f} to {correction[-1]:.3f}"
    )
    extensions = [table("RESPONSE", columns, {"WAVELENGTH": "um"})]
    return Built(summary, spectrum.positions[0].image.value, "On − off (MJy/sr)", extensions=extensions, cards=cards)
