"""Our slopes beside the rates of an instrument's own pipeline."""

import numpy as np
import pytest

import mipscore
from mipscore.analysis.vetting.pipeline_rates import compare_with_pipeline
from mipscore.errors import InputError
from mipscore.instrument.edits import Edit
from support.exposures import MIRI_RATEINTS, MIRI_UNCAL, write_jwst, write_jwst_rates
from support.shared import needs_shared
from support.vetting import index_of, reduced


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("ramps") / "a_uncal.fits"
    return reduced(mipscore.load(write_jwst(path, integrations=3, rate=50.0).path))


def compared(result, folder, rates, **options):
    path = write_jwst_rates(folder / "a_rates.fits", result.observation.files[0], rates, **options)
    return compare_with_pipeline(result, path)


def test_the_pixels_that_differ_are_found_behind_each_integration_s_offset(result, tmp_path):
    rates = result.sci - np.array([10, 2, 1])[:, None, None]
    rates[1, 20, 30] -= 4 * result.err[1, 20, 30]
    rates[2, 8, 9] += 6 * result.err[2, 8, 9]
    comparison = compared(result, tmp_path, rates)
    assert comparison.offsets == pytest.approx([10, 2, 1], abs=1e-4)
    assert comparison.rows[["dce", "y", "x"]][:2].tolist() == [(2, 8, 9), (1, 20, 30)]
    assert comparison.rows["sigma"][:3] == pytest.approx([-6, 4, 0], abs=1e-3)
    assert comparison.rows["ramp"][0] == index_of(result.observation, 2, (8, 9))
    assert comparison.rows[["ours", "theirs"]][0].tolist() == pytest.approx((result.sci[2, 8, 9], rates[2, 8, 9]))
    np.testing.assert_allclose(comparison.difference, result.sci - rates, atol=1e-4)


def test_the_summary_gives_the_ratio_the_offset_and_the_scatter(result, tmp_path):
    rates = result.sci / 1.25 + np.random.default_rng(0).normal(0, 2, result.sci.shape)
    comparison = compared(result, tmp_path, rates)
    assert (comparison.ratio, comparison.offset) == pytest.approx((1.25, 10), rel=0.02)
    assert comparison.scatter == pytest.approx(2, rel=0.07)
    assert f"ratio {comparison.ratio:.3f}, offset +{comparison.offset:.3g} DN/s" in comparison.summary


def test_a_file_of_mean_rates_is_compared_with_our_weighted_mean_without_dropped_ramps(result, tmp_path):
    observation = result.observation
    weights = result.err.astype(float) ** -2
    weights[0, 10, 10] = 0
    mean = (weights * result.sci).sum(axis=0) / weights.sum(axis=0)
    mean[12, 13] -= 30 / np.sqrt(weights[:, 12, 13].sum())
    comparison = compared(reduced(observation, Edit.at("drop_ramp", observation, 0, (10, 10))), tmp_path, mean)
    assert comparison.averaged and comparison.plane(2) == 0
    assert comparison.rows["sigma"][:2] == pytest.approx([30, 0], abs=1e-3)
    assert comparison.rows[["dce", "y", "x"]][0].tolist() == (result.sci[:, 12, 13].argmax(), 12, 13)


def test_a_file_with_no_usable_rate_is_refused_by_name(result, tmp_path):
    with pytest.raises(InputError, match=r"a_rates\.fits.*no rate"):
        compared(result, tmp_path, result.sci, quality=1)


@needs_shared
def test_real_miri_slopes_agree_with_the_jwst_pipeline_s():
    comparison = compare_with_pipeline(reduced(mipscore.load(MIRI_UNCAL)), MIRI_RATEINTS)
    assert comparison.rates.shape == (5, 64, 72)
    assert comparison.scatter < 0.96  # DN/s: that of a plain line's slopes between the repeats
