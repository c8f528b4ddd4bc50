import numpy as np
import pytest
from scipy.special import j1

from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS, MIPS24
from mipscore.instrument.optics import psf_profile
from mipscore.instrument.passbands import CALIBRATION_SPECTRUM, SourceSpectrum, colour_correction

# At 24, 70 and 160 µm, from the whole response curves.
COLOUR_CORRECTIONS = {
    SourceSpectrum(500): (0.983, 0.989, 0.997),
    SourceSpectrum(200): (0.957, 0.970, 0.993),
    SourceSpectrum(100): (0.948, 0.938, 0.986),
    SourceSpectrum(70): (0.988, 0.914, 0.979),
    SourceSpectrum(50): (1.122, 0.893, 0.971),
    SourceSpectrum(30): (2.037, 0.901, 0.954),
    SourceSpectrum(20): (7.03, 1.052, 0.944),
    SourceSpectrum(index=-1): (0.961, 0.918, 0.959),
    SourceSpectrum(index=0): (0.968, 0.932, 0.965),
}


@pytest.mark.parametrize("spectrum", COLOUR_CORRECTIONS, ids=str)
def test_colour_corrections_match_those_of_the_whole_curves(spectrum):
    found = [colour_correction(band, spectrum) for band in ARRAYS]
    assert found == pytest.approx(COLOUR_CORRECTIONS[spectrum], rel=7e-4)


@pytest.mark.parametrize("values", [{"temperature": 0}, {"temperature": np.nan}, {"index": np.inf}])
def test_an_impossible_spectrum_is_refused(values):
    with pytest.raises(InputError, match="give one from"):
        SourceSpectrum(**values)


def test_the_psf_is_the_sum_of_obscured_airy_patterns():
    radii, profile = psf_profile(MIPS24)
    wavelengths, signal = CALIBRATION_SPECTRUM.signal(24)
    scale = np.pi * 0.85 / (0.206265 * wavelengths)
    hole = 320 / 850
    x = np.maximum(radii[:800, None], 1e-6) * scale
    airy = ((j1(x) - hole * j1(hole * x)) * scale / x) ** 2 / (np.pi * (1 - hole**2))
    np.testing.assert_allclose(profile[:800], airy @ signal / signal.sum(), rtol=0.03)


@pytest.mark.parametrize("band", ARRAYS)
def test_the_psf_holds_all_the_flux(band):
    radii, profile = psf_profile(ARRAYS[band], (ARRAYS[band].pixel_size,))
    assert np.trapezoid(2 * np.pi * radii * profile, radii) == pytest.approx(1, abs=1e-3)
