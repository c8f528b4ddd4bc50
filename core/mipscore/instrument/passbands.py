"""The response of each band to a source's spectrum, and the colour correction that follows."""

from dataclasses import dataclass

import numpy as np

from mipscore.errors import InputError

REFERENCE_WAVELENGTH = {24: 23.675, 70: 71.42, 160: 155.9}
"""µm: where a flux is quoted."""
_SECOND_RADIATION_CONSTANT = 14387.77
"""µm K."""
# Ten-point Gaussian quadratures of R dλ/λ, where R is the Spitzer Science Center's response per photon: the wavelengths
# in µm, then the weights. They give the whole curve's integral of a blackbody within 0.01% at 10 K, and 1% at 5 K.
_QUADRATURES = {
    24: (
        (18.254, 19.756, 20.93, 21.925, 23.354, 24.963, 26.655, 28.483, 30.269, 31.679),
        (4.963e-05, 0.00225, 0.1278, 0.2623, 0.2504, 0.2284, 0.1008, 0.02373, 0.003847, 0.0003664),
    ),
    70: (
        (51.833, 55.0, 59.155, 64.319, 70.478, 77.335, 85.639, 95.298, 104.307, 109.828),
        (0.001955, 0.0258, 0.1061, 0.2542, 0.3122, 0.2119, 0.06384, 0.01669, 0.005377, 0.001901),
    ),
    160: (
        (101.538, 107.158, 118.758, 130.397, 141.035, 152.091, 163.924, 174.84, 186.895, 197.039),
        (0.0001395, 0.0004609, 0.004134, 0.05408, 0.2112, 0.3254, 0.2767, 0.1119, 0.01453, 0.001583),
    ),
}


@dataclass(frozen=True)
class SourceSpectrum:
    """F_ν ∝ ν^`index` × B_ν(`temperature`): a blackbody, a power law if the temperature is None, or both."""

    temperature: float | None = None
    """K."""
    index: float = 0.0

    def __post_init__(self) -> None:
        if self.temperature is not None and not 5 <= self.temperature <= 1e6:
            raise InputError(f"temperature {self.temperature:g}: give one from 5 K to a million K")
        if not abs(self.index) <= 10:
            raise InputError(f"spectral index {self.index:g}: give one from −10 to 10, for F_ν ∝ ν^index")

    def __str__(self) -> str:
        law = f"nu^{self.index:g}"
        if self.temperature is None:
            return f"F_nu as {law}"
        return f"{self.temperature:g} K blackbody" + (f" times {law}" if self.index else "")

    def signal(self, band: int) -> tuple[np.ndarray, np.ndarray]:
        """Wavelengths in µm, and the signal from each for a unit flux at the band's reference wavelength."""
        wavelengths, weights = map(np.array, _QUADRATURES[band])
        at = np.append(wavelengths, REFERENCE_WAVELENGTH[band])
        flux = at**-self.index
        if self.temperature is not None:
            flux = flux / at**3 / np.expm1(_SECOND_RADIATION_CONSTANT / at / self.temperature)
        return wavelengths, weights * flux[:-1] / flux[-1]


CALIBRATION_SPECTRUM = SourceSpectrum(10_000.0)
"""The spectrum for which MIPS fluxes are right as they stand."""


def colour_correction(band: int, spectrum: SourceSpectrum) -> float:
    """K: the measured flux of such a source over its true flux at the reference wavelength."""
    return float(spectrum.signal(band)[1].sum() / CALIBRATION_SPECTRUM.signal(band)[1].sum())
