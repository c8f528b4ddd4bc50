"""Suspects, injection and changes for another instrument's ramps, which have no mosaic and are fitted in strips."""

from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis.vetting import suspects as module
from mipscore.analysis.vetting.changes import compare
from mipscore.analysis.vetting.evidence import MARGIN
from mipscore.analysis.vetting.injection import inject_jumps
from mipscore.analysis.vetting.reasons import Reason, applies, doubtful_read, explain
from mipscore.analysis.vetting.suspects import find_suspects
from mipscore.instrument.edits import Edit
from support.exposures import write_jwst, write_wfc3
from support.vetting import in_strips, index_of, place_of, reduced

READ = np.arange(20)


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    path = tmp_path_factory.mktemp("quiet") / "a_uncal.fits"
    return mipscore.load(write_jwst(path, groups=len(READ), shape=(84, 84), hits=0).path)


@pytest.fixture(autouse=True)
def strips(monkeypatch, quiet):
    """The first strip holds only reference pixels."""
    in_strips(monkeypatch, quiet, 4)


def with_fault(observation, added):
    reads = observation.reads.astype(int)
    reads[1, :, 50, 9] += added
    return replace(observation, reads=reads.clip(0, 65535).astype(np.uint16))


@pytest.mark.parametrize(
    ("reason", "added", "jumps", "words"),
    [
        (Reason.POOR_FIT, 150 * (READ >= 11), {"enabled": False}, "worst at read 12"),
        (Reason.SEGMENTS, (READ >= 11) * (2000 + 16 * (READ - 11)), {"threshold": 10}, "at read 12"),
        (Reason.FEW_READS, (READ >= 4) * 70000, {}, "nly 4 reads left, the first lost is read 5"),
    ],
)
def test_a_planted_fault_is_listed_with_its_reason_and_its_read(quiet, reason, added, jumps, words):
    result = reduced(with_fault(quiet, added), jumps=jumps)
    rows = find_suspects(result).rows
    (row,) = rows[rows["ramp"] == index_of(quiet, 1, (50, 9))]
    assert row["read"][reason] == np.flatnonzero(added)[0] == doubtful_read(row)
    assert words in explain(row)
    if reason == Reason.POOR_FIT:
        assert row["statistic"][reason] == result.slopes.chi2[1, 50, 9]


def test_segments_of_one_slope_agree_when_the_reads_are_uneven(tmp_path):
    times = (0, 2, 4, 6, 8, 30, 52, 100, 150, 200)
    truth = write_wfc3(tmp_path / "a_raw.fits", times=times, rate=40.0, hits=500, hit_dn=2000.0)
    result = reduced(mipscore.load(truth.path))
    assert len(result.slopes.jumps) >= 450
    assert applies(find_suspects(result).rows, Reason.SEGMENTS).sum() <= 2


def test_noise_alone_seldom_passes_for_a_fault_and_its_candidates_are_gaussian(quiet):
    suspects = find_suspects(reduced(quiet))
    ramps = 2 * 80 * 80
    for reason in (Reason.POOR_FIT, Reason.SEGMENTS, Reason.FEW_READS):
        assert applies(suspects.rows, reason).sum() < 1e-3 * ramps, reason
    assert suspects.candidates.total == pytest.approx(ramps * (len(READ) - 1), rel=0.002)
    found, expected = suspects.candidates.beyond(2.0)
    assert found == pytest.approx(expected, rel=0.15)


def test_a_suspect_s_effect_is_what_moving_the_threshold_does_to_its_slope(quiet):
    result = reduced(quiet, jumps={"threshold": 4})
    moved = reduced(quiet, jumps={"threshold": 4 - MARGIN})
    suspects = find_suspects(result)
    assert np.all(np.diff(suspects.rows["sigma"]) <= 0)
    rows = suspects.rows[suspects.rows["reason"] == Reason.NEAR_MISS]
    real = 1 - suspects.candidates.noise_fraction(rows["statistic"][:, Reason.NEAR_MISS])
    shift = np.abs(moved.sci - result.sci).ravel()[rows["ramp"]] * np.sqrt(real)
    assert len(rows) > 30
    np.testing.assert_allclose(rows["shift"], shift, atol=1e-4)
    np.testing.assert_allclose(rows["sigma"], shift / result.err.ravel()[rows["ramp"]], atol=1e-3)


def test_an_edit_has_only_its_strip_examined_again_and_gives_the_same_list(quiet, monkeypatch):
    earlier = find_suspects(reduced(quiet))
    row = earlier.rows[earlier.rows["reason"] == Reason.NEAR_MISS][0]
    dce, pixel = place_of(quiet, row["ramp"])
    result = reduced(quiet, Edit.at("add_jump", quiet, dce, pixel, (doubtful_read(row),) * 2))
    afresh = find_suspects(result)
    examined = []
    examine = module.examine
    monkeypatch.setattr(module, "examine", lambda fitter, part: examined.append(part) or examine(fitter, part))
    again = find_suspects(result, earlier)
    assert [(part.dces.tolist(), part.rows.start) for part in examined] == [([dce], pixel[0] // 4 * 4)]
    assert again.rows.tobytes() == afresh.rows.tobytes() != earlier.rows.tobytes()
    np.testing.assert_array_equal(again.candidates.tally, afresh.candidates.tally)


def test_a_long_list_keeps_its_weightiest_rows_and_those_that_the_user_has_named(quiet, monkeypatch):
    everything = find_suspects(reduced(quiet, jumps={"threshold": 3})).rows
    last = everything["ramp"][-1]
    monkeypatch.setattr(module, "MOST_SUSPECTS", 200)
    rows = find_suspects(reduced(quiet, Edit.at("accept", quiet, *place_of(quiet, last)), jumps={"threshold": 3})).rows
    assert len(everything) > 1000
    assert len(rows) == 201
    assert rows[:10].tobytes() == everything[:10].tobytes()
    assert rows[-1].tobytes() == everything[-1].tobytes()


def test_half_of_the_injected_jumps_are_found_at_the_threshold(quiet):
    result = reduced(quiet, jumps={"threshold": 5, "upward_bonus": 0})
    recovery = inject_jumps(result.fitter, largest=80, trials=300)
    # The error of a step that is fitted with the slope, by dense least squares with the simulated noise.
    count = len(READ) - 1
    covariance = (2 * 6**2 + 5 * 2 / 2.05) * np.eye(count) - 6**2 * (np.eye(count, k=1) + np.eye(count, k=-1))
    designs = (np.column_stack([np.ones(count), step]) for step in np.eye(count))
    errors = [np.sqrt(np.linalg.inv(each.T @ np.linalg.solve(covariance, each))[1, 1]) for each in designs]
    assert recovery.size_at(0.5) == pytest.approx(5 * np.median(errors), rel=0.1)
    assert recovery.injected.mean() == pytest.approx(300, rel=0.05)


def test_a_hand_edit_is_the_only_change(quiet):
    faulty = with_fault(quiet, 500 * (READ >= 11))
    changes = compare(reduced(faulty), reduced(faulty, Edit.at("drop_ramp", faulty, 1, (50, 9))))
    assert changes.rows["ramp"].tolist() == [index_of(faulty, 1, (50, 9))]
    changes = compare(reduced(faulty), reduced(faulty, jumps={"enabled": False}))
    assert changes.rows["ramp"][0] == index_of(faulty, 1, (50, 9))
    assert changes.rows["lost"][0] == 1
    assert np.isnan(changes.mosaic_shift)
