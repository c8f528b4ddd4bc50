"""What is drawn of another instrument's ramps, against the exported file and known answers."""

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.analysis.ramp_detail import fit_segment, inspect_dce, unfitted_ramp
from mipscore.analysis.rough_slopes import rough_slopes
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.ramps.fitting.lines import SLOPE, ZERO_POINT, line_variances
from mipscore.ramps.parts import parts_of
from mipscore.ramps.slopes import RampFitter
from support.exposures import WFC3_TIMES, write_jwst, write_wfc3
from support.vetting import in_strips, reduced, reduction_of


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """The truth and the observation of a frame that is fitted in two strips."""
    truth = write_jwst(tmp_path_factory.mktemp("large") / "a_uncal.fits", shape=(330, 300), hits=60)
    observation = mipscore.load(truth.path)
    assert len(parts_of(observation, np.array([0]))) == 2
    return truth, observation


def test_what_is_drawn_of_a_large_frame_is_what_is_exported(large, tmp_path):
    truth, observation = large
    result = reduced(observation, Edit.at("mask_reads", observation, 1, (310, 7), (3, 4)))
    path = next(each for each in result.write(tmp_path) if each.suffix == ".fits")
    sci, err, flags = (fits.getdata(path, name)[1] for name in ("SCI", "ERR", "FLAGS"))
    detail = inspect_dce(reduction_of(observation), result.plan, 1, latest=result)
    assert not detail.whole and not detail.rough
    np.testing.assert_array_equal(detail.slope, sci)
    np.testing.assert_array_equal(detail.error, err)
    np.testing.assert_array_equal(detail.jump_count[4:, 4:], fits.getdata(path, "NJUMP")[1, 4:, 4:])
    hits = truth.hits[truth.hits[:, 0] == 1]
    for y, x in [(310, 7), (4, 4), (299, 299), (300, 4), *hits[:, 2:]]:
        ramp = detail.ramp(y, x)
        drawn = ramp.slope, ramp.error, ramp.mask, ramp.chi2
        np.testing.assert_array_equal(drawn, (sci[y, x], err[y, x], flags[y, x], detail.chi2[y, x]))
    for _, read, y, x in hits:
        assert read in detail.ramp(y, x).jumps["read"]
    assert np.isnan(detail.ramp(0, 0).slope) and np.isfinite(detail.ramp(0, 0).raw).all()
    assert detail.ramp(310, 7).mask & Flag.HAND_EDITED


def test_a_ramp_of_a_large_frame_follows_the_plan_by_fitting_one_row(large, monkeypatch):
    truth, observation = large
    result = reduced(observation)
    dce, _, y, x = truth.hits[0]
    fitted = []
    fit = RampFitter.fit
    monkeypatch.setattr(RampFitter, "fit", lambda self, part, **more: fitted.append(part) or fit(self, part, **more))
    detail = inspect_dce(reduction_of(observation), result.plan.changed("jumps", enabled=False), dce, latest=result)
    assert not len(detail.ramp(y, x).jumps)
    assert detail.jump_count[y, x] >= 1
    assert {len(part.live) for part in fitted} == {1}


def test_before_the_first_result_a_large_frame_has_rough_slopes_that_hits_hardly_move(large):
    truth, observation = large
    detail = inspect_dce(reduction_of(observation), reduced(observation).plan, 0)
    assert detail.rough
    assert np.isnan(detail.slope[truth.reference]).all() and np.isnan(detail.error).all()
    assert np.nanmedian(detail.slope) == pytest.approx(5, abs=0.05)
    _, _, y, x = truth.hits[truth.hits[:, 0] == 0].T
    assert np.abs(detail.slope[y, x] - 5).max() < 6  # a hit adds 17 DN/s to the mean rate


def test_the_image_of_a_read_is_the_file_s(large):
    truth, observation = large
    detail = inspect_dce(reduction_of(observation), reduced(observation).plan, 1)
    stored = fits.getdata(truth.path, "SCI")[1].astype(float)
    np.testing.assert_array_equal(detail.raw_image(4), stored[4])
    np.testing.assert_array_equal(detail.difference_image(4), np.where(truth.reference, np.nan, stored[4] - stored[3]))
    np.testing.assert_array_equal(unfitted_ramp(observation, 1, 20, 30).raw, stored[:, 20, 30])


def test_the_difference_image_of_a_small_frame_is_of_the_corrected_reads(tmp_path):
    observation = mipscore.load(write_jwst(tmp_path / "a_uncal.fits", drift=lambda read: 50.0 * read**2).path)
    detail = inspect_dce(reduction_of(observation), reduced(observation).plan, 0)
    assert np.nanmedian(detail.difference_image(5)) == pytest.approx(10, abs=3)
    assert detail.difference_image(5)[9, 11] == pytest.approx(np.diff(detail.ramp(9, 11).corrected)[4])


@pytest.mark.parametrize("rows", [7, 42])
def test_rough_slopes_allow_for_uneven_reads(tmp_path, monkeypatch, rows):
    observation = mipscore.load(write_wfc3(tmp_path / "a_raw.fits", times=(0, 1, 2, 4, 8, 16, 32), rate=200.0).path)
    in_strips(monkeypatch, observation, rows)
    assert np.nanmedian(rough_slopes(observation, 0)) == pytest.approx(200, rel=0.01)


def test_an_evenly_read_segment_has_the_errors_of_the_paper():
    segment = fit_segment(np.arange(12) / 2, np.arange(12.0), slice(3, 10), white=9.0, correlated=8.0)
    table = line_variances(12)[:, 7]
    assert (segment.slope, segment.zero_point) == pytest.approx((2, 3))
    assert segment.slope_error == pytest.approx(2 * np.sqrt(table[SLOPE : SLOPE + 2] @ [9, 4]))
    assert segment.zero_point_error == pytest.approx(np.sqrt(table[ZERO_POINT : ZERO_POINT + 2] @ [9, 4]))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_wfc3(path, times=(*WFC3_TIMES[:4], 40, 100, 250), rate=60.0, hits=0, shape=(50, 50)),
        lambda path: write_jwst(path, frames=8, groups=5, rate=60.0, hits=0, shape=(44, 44)),
    ],
    ids=["uneven reads", "averaged frames"],
)
def test_a_segment_s_slope_and_error_match_the_truth_and_the_scatter(tmp_path, write):
    truth = write(tmp_path / "a.fits")
    observation = mipscore.load(truth.path)
    detail = inspect_dce(reduction_of(observation), reduced(observation, reference={"enabled": False}).plan, 0)
    segments = [detail.ramp(y, x).segments[0] for y, x in np.argwhere(~truth.reference)]
    pulls = np.array([(each.slope - 60) / each.slope_error for each in segments])
    assert pulls.mean() == pytest.approx(0, abs=0.15)
    assert pulls.std() == pytest.approx(1, abs=0.08)
