import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.raw_files import CD_KEYWORDS, SIP_KEYWORDS, corners, load_one, make_dces, mentions, write_dces

SCALES = {"CDELT1": -0.0027, "CDELT2": 0.0029}


def astropy_corners(dce):
    cards = {key: value for key, value in dce.cards.items() if not key.endswith("_OBS")}
    return WCS(fits.Header(cards)).all_pix2world(*np.meshgrid([-0.5, 31.5], [-0.5, 31.5]), 0)


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": -0.002, "CD1_2": 0.001, "CD2_1": 0.0012, "CD2_2": 0.0021},
        {"CD1_1": -0.002, "CD2_2": 0.0021},
        SCALES,
        SCALES | {"CROTA2": 31.0},
        SCALES | {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8},
    ],
)
def test_a_cube_with_tan_sip_and_no_third_axis_has_astropys_corners(tmp_path, cards):
    (dce,) = make_dces(count=1)
    dce.drop(*CD_KEYWORDS)
    dce.cards |= cards
    np.testing.assert_allclose(corners(load_one(dce.write(tmp_path))), astropy_corners(dce), 0, 1e-10)


def test_pxscal_and_pa_give_the_cd_matrix_of_a_real_header(tmp_path):
    (dce,) = make_dces(count=1, PXSCAL1=-1.223615, PXSCAL2=1.223042, PA=-76.75377)
    dce.drop(*CD_KEYWORDS)
    expected = [[-7.7521e-05, -3.30695e-4], [-3.30935e-4, 7.7845e-05]]
    np.testing.assert_allclose(load_one(dce.write(tmp_path)).pointing.cd[0], expected, 0, 5e-7)


def test_without_sip_the_projection_is_plain_and_the_report_says_so(tmp_path):
    (dce,) = make_dces(count=1)
    ignored = load_one(dce.write(tmp_path), distortion="none")
    dce.drop(*SIP_KEYWORDS)
    dce.cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    for observation in (ignored, load_one(dce.write(tmp_path))):
        np.testing.assert_allclose(corners(observation), astropy_corners(dce), 0, 1e-10)
        assert mentions(observation.report.assumed, "No distortion")


@pytest.mark.parametrize(
    "cards",
    [
        {"CRVAL1": "none"},
        {"CRVAL2": -999.0},
        {"CTYPE1": "GLON-TAN"},
        {"CD1_2": "none"},
        {"CD1_1": 5.0},
        dict.fromkeys(CD_KEYWORDS, 0),
    ],
)
def test_an_invalid_pointing_becomes_nan_and_is_named(tmp_path, cards):
    dces = make_dces(count=2)
    dces[1].cards |= cards
    observation = load_one(write_dces(tmp_path, dces))
    assert np.isnan(observation.pointing.crval).tolist() == [[False, False], [True, True]]
    assert mentions(observation.report.missing, "pointing", dces[1].name)
