import numpy as np
import pytest

from mipscore.analysis.flash_review import MOST_HITS, edits_to_use_flash, review_flashes
from mipscore.instrument.edits import Edit
from support.reductions import result_of
from support.simulated import tiny, truth


@pytest.fixture(scope="module")
def result():
    return result_of(tiny())


def one_pixel(result, y, x):
    region = np.zeros(result.observation.shape, bool)
    region[y, x] = True
    return region


def test_a_pixels_largest_true_hit_is_among_those_marked(result):
    hits = truth(tiny(70), "HITS")
    dces = result.observation.dces
    calibrated = result.calibrated
    hits = hits[(hits["READ"] > 6) & (hits["READ"] < 26) & (hits["DN"] < 20000)]
    largest = hits[np.argmax(hits["DN"])]
    region = one_pixel(result, largest["Y"] - 1, largest["X"] - 1)
    review = review_flashes(result.observation, calibrated.stims, calibrated.slopes.jumps, edits=(), region=region)
    assert (largest["EXPID"], largest["DCENUM"]) in dces[["expid", "dcenum"]][review.hit_dces].tolist()
    assert len(review.hit_dces) == min(review.hit_count, MOST_HITS)


def test_using_an_excluded_flash_takes_the_edit_back(result):
    observation = result.observation
    region = one_pixel(result, 12, 3)
    remove, add = edits_to_use_flash(observation, (), 10, region=region, use=False)
    assert (remove, add) == ([], [Edit.at("exclude_flash", observation, 10, (12, 3))])
    assert edits_to_use_flash(observation, add, 10, region=region, use=True) == (add, [])


def test_one_pixel_can_keep_a_flash_that_the_array_excludes(result):
    observation = result.observation
    _, whole = edits_to_use_flash(observation, (), 10, region=np.ones(observation.shape, bool), use=False)
    assert whole == [Edit.at("exclude_flash", observation, 10)]
    own = Edit.at("exclude_flash", observation, 10, (12, 3))
    changes = edits_to_use_flash(observation, [*whole, own], 10, region=one_pixel(result, 12, 3), use=True)
    assert changes == ([own], [Edit.at("keep_flash", observation, 10, (12, 3))])
