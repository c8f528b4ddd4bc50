import numpy as np
import pytest

from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.cautions import LEAK, NONLINEAR, mosaic_cautions, source_cautions


def flags(cautions):
    return [each.flag for each in cautions]


@pytest.mark.parametrize(
    ("band", "flux", "options", "expected"),
    [
        (24, 50.0, {}, []),
        (0, 50.0, {}, []),
        (70, 0.5, {}, []),
        (70, 5.0, {}, [NONLINEAR]),
        (70, 5.0, {"linearised": True}, []),
        (160, 1.5, {}, [LEAK]),
        (160, 4.0, {}, [LEAK, NONLINEAR]),
        (160, np.nan, {}, []),
        (160, 300.0, {"compact": False, "peak": 10.0}, []),
        (160, 300.0, {"compact": False, "peak": 60.0}, [NONLINEAR]),
    ],
)
def test_a_source_is_warned_of_by_its_band_and_brightness(band, flux, options, expected):
    assert flags(source_cautions(band, flux, **options)) == expected


@pytest.mark.parametrize(
    ("band", "peak", "beams", "linearised", "expected"),
    [
        (160, 0, 1, False, []),
        (160, 5, 1, False, [LEAK]),
        (160, 5, 12, False, []),
        (160, 60, 1, False, [LEAK, NONLINEAR]),
        (160, 60, 1, True, [LEAK]),
        (70, 50, 1, False, []),
        (70, 200, 1, False, [NONLINEAR]),
        (24, 2000, 1, False, []),
    ],
)
def test_a_mosaic_is_warned_of_by_what_it_shows(band, peak, beams, linearised, expected):
    array = ARRAYS[band]
    (y, x) = np.indices((120, 120)) - 60
    sigma = beams * array.fwhm / array.mosaic_pixel / 2.355
    sci = 40 + peak * np.exp(-(x**2 + y**2) / (2 * sigma**2)) + np.random.default_rng(0).normal(0, 0.2, x.shape)
    sci[:10] = sci[:, 30] = np.nan
    assert flags(mosaic_cautions(array, sci, array.mosaic_pixel, linearised)) == expected


def test_an_empty_mosaic_has_no_caution():
    assert mosaic_cautions(ARRAYS[160], np.full((5, 5), np.nan), 8.0) == []
