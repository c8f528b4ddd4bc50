"""The fitter on real ramps, with default settings."""

import numpy as np
from astropy.io import fits

import mipscore
from support.real_ramps import MIRI, miri_score, miri_steps_found, wfc3_blank_sky
from support.shared import needs_shared

pytestmark = needs_shared


def test_miri_has_few_false_jumps_and_errors_that_match_its_repeats(tmp_path):
    score = miri_score(tmp_path)
    assert score["flagged"] < 0.03 and score["curved_flagged"] < 0.12
    assert score["scatter"] < 1.12
    assert 0.8 < score["stated"] / score["scatter"] < 1.2
    assert 0.9 < score["curved"] < 1.1
    assert score["finite"] == 1


def test_steps_of_20_dn_are_found_in_miri():
    assert miri_steps_found().mean() > 0.95


def test_the_error_of_miris_curved_integration_covers_the_rate_of_the_others():
    found = mipscore.fit_ramps(fits.getdata(MIRI, "SCI")[..., 4:].swapaxes(0, 1), 0.085, 5.5)
    assert np.flatnonzero(found.rejected.mean(axis=(1, 2, 3)) > 0.5).tolist() == [0, 49]
    assert np.mean(np.abs(found.slope[0] - found.slope[1:].mean(axis=0)) < 2 * found.error[0]) > 0.95


def test_the_hits_on_wfc3s_blank_sky_are_found_and_little_else_is_flagged():
    hits, found, others = wfc3_blank_sky()
    assert hits > 20 and found == 1
    assert others < 0.01
