"""The ways in which a PSF file states the size of its pixels."""

import numpy as np
import pytest
from astropy.io import fits

from mipscore.analysis.sky.psf import ImagePsf
from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS

SIGMA = 8.0
DEGREES = {"CDELT1": -2 / 3600, "CDELT2": 2 / 3600}


def read(tmp_path, cards, height=2.0):
    y, x = np.indices((61, 61)) - 30
    fits.writeto(tmp_path / "psf.fits", np.exp(-((2 * x) ** 2 + (height * y) ** 2) / 2 / SIGMA**2), fits.Header(cards))
    return ImagePsf.read(tmp_path / "psf.fits", ARRAYS[70])


@pytest.mark.parametrize(
    ("cards", "height"),
    [
        ({"CDELT1": 2, "CDELT2": 2, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}, 2),
        ({"CDELT1": 2 / 60, "CUNIT1": "ARCMIN"}, 2),
        ({"CD1_2": 2000, "CD2_1": 2000, "CUNIT1": "mas"}, 2),
        ({"PC1_1": -2 / 3600, "PC2_2": 2 / 3600, "CUNIT1": "degrees"}, 2),
        (DEGREES | {"PXSCAL1": -4, "PXSCAL2": 4}, 2),
        (DEGREES | {"PIXSCALE": 2}, 2),
        ({"PIXSCALE": 2, "CDELT1": 1, "CDELT2": 1}, 2),
        ({"PIXSCALE": 2, "CDELT1": 2}, 2),
        ({"PXSCAL1": -2, "PXSCAL2": 3}, 3),
        (DEGREES | {"CDELT2": 3 / 3600}, 3),
    ],
)
def test_each_gives_the_same_gaussian(tmp_path, cards, height):
    across, up = np.array([[0, 6, 0], [0, 0, 6]])
    wanted = np.exp(-(across**2 + up**2) / 2 / SIGMA**2) / (2 * np.pi * SIGMA**2)
    assert read(tmp_path, cards, height).at(across, up, np.eye(2)) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        (DEGREES | {"PIXSCALE": 2.5}, "2.5″ by PIXSCALE and 2″ × 2″ by its WCS"),
        ({"CDELT1": 2, "CUNIT1": "um"}, "no angle"),
    ],
)
def test_a_size_in_doubt_is_refused(tmp_path, cards, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, cards)
