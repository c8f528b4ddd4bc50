"""Suspects against planted faults, against real reruns, and against the simulator's truth."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis.ramp_detail import DceDetail
from mipscore.analysis.vetting import suspects as module
from mipscore.analysis.vetting.evidence import MARGIN
from mipscore.analysis.vetting.reasons import Reason, applies, blank_rows, doubtful_read, explain, headline
from mipscore.analysis.vetting.suspects import find_suspects, in_order_of
from mipscore.analysis.vetting.verdicts import Verdict, verdicts
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.mosaic.coadd import coadd
from mipscore.simulate.parameters import ObservingPlan
from support.shared import OBSERVATIONS, needs_shared
from support.simulated import TINY, simulated, tiny
from support.vetting import errors_in_sigma, index_of, place_of, quiet_scan, reduced, usual_scan

DCE = 26
READ = np.arange(32)
FAULTS = {
    Reason.POOR_FIT: ((20, 5), 38 * (-1) ** READ),
    Reason.SEGMENTS: ((14, 9), (READ >= 14) * (2000 + 50 * (READ - 14))),
    Reason.FEW_READS: ((22, 12), (READ >= 6) * 70000),
    Reason.OUTLIER: ((17, 3), 60 * READ),
}


@functools.cache
def planted():
    observation = quiet_scan()
    reads = observation.reads.astype(int)
    for (y, x), added in FAULTS.values():
        reads[DCE, :, y, x] += added
    reads[DCE + 1, 12:, *observation.array.readout_of(9, 9)] += 300
    return replace(observation, reads=reads.clip(0, 65535).astype(np.uint16))


def row_of(rows, observation, dce, pixel):
    (row,) = rows[rows["ramp"] == index_of(observation, dce, pixel)]
    return row


@pytest.mark.parametrize(
    ("reason", "words"),
    [
        (Reason.POOR_FIT, "poor fit: reduced χ²"),
        (Reason.SEGMENTS, "segments disagree by"),
        (Reason.FEW_READS, "only 5 reads left"),
        (Reason.OUTLIER, "mosaic outlier, left out"),
    ],
)
def test_a_planted_fault_is_listed_with_its_reason(reason, words):
    row = row_of(find_suspects(reduced(planted(), jumps={"threshold": 6})).rows, planted(), DCE, FAULTS[reason][0])
    assert applies(row, reason)
    assert words.lower() in explain(row).lower()


def test_a_readout_jump_lists_the_whole_readout_and_names_the_read():
    rows = find_suspects(reduced(planted())).rows
    rows = rows[applies(rows, Reason.READOUT)]
    assert len(rows) == 32
    assert {place_of(planted(), ramp)[0] for ramp in rows["ramp"]} == {DCE + 1}
    assert all("eadout jump at read 13" in explain(row) for row in rows)


def test_an_outlier_that_is_kept_heads_the_list_and_one_left_out_does_not():
    ramp = index_of(planted(), DCE, FAULTS[Reason.OUTLIER][0])
    kept = find_suspects(reduced(planted(), outliers={"enabled": False})).rows
    assert kept["ramp"][0] == ramp
    assert headline(kept[0]) == "outlier, kept"
    left_out = find_suspects(reduced(planted())).rows
    assert left_out["sigma"][left_out["ramp"] == ramp] < 1 < 5 < kept["sigma"][0]


def test_noise_alone_seldom_passes_for_a_fault():
    result = reduced(quiet_scan())
    rows = find_suspects(result).rows
    ramps = result.sky.usable.sum()
    for reason in (Reason.POOR_FIT, Reason.SEGMENTS, Reason.FEW_READS, Reason.READOUT, Reason.OUTLIER):
        assert applies(rows, reason).sum() < 1e-3 * ramps, reason


@pytest.mark.parametrize("method", ["likelihood", "paper"])
@pytest.mark.parametrize(("reason", "change"), [(Reason.NEAR_MISS, -MARGIN), (Reason.WEAK_JUMP, MARGIN)])
def test_a_close_call_is_in_doubt_by_what_moving_the_threshold_does(method, reason, change):
    result = reduced(usual_scan(), slopes={"method": method})
    moved = reduced(usual_scan(), slopes={"method": method}, jumps={"threshold": 4 + change})
    suspects = find_suspects(result)
    rows = suspects.rows[applies(suspects.rows, reason) & ~suspects.rows["left_out"]]
    noise = suspects.candidates.noise_fraction(rows["statistic"][:, reason])
    wrong = noise if reason == Reason.WEAK_JUMP else 1 - noise
    shift = np.nan_to_num(moved.calibrated.slopes.slope - result.calibrated.slopes.slope).ravel()[rows["ramp"]]
    assert len(rows) > 30
    np.testing.assert_allclose(rows["possible_error"][:, reason], np.abs(shift) * np.sqrt(wrong), atol=0.01)
    row = rows[rows["reason"] == reason][0]
    dce, pixel = place_of(usual_scan(), row["ramp"])
    drawn = DceDetail(result.calibrated.fitter, dce).ramp(*pixel).significance
    assert drawn[doubtful_read(row)] == row["statistic"][reason]


@pytest.mark.parametrize("weighting", ["uncertainty", "equal"])
def test_the_pull_is_what_moving_the_slope_does_to_the_mosaic(weighting):
    observation = usual_scan()
    result = reduced(observation, coadd={"weighting": weighting})
    sky = result.sky
    slopes = result.calibrated.slopes
    rows = find_suspects(result).rows
    assert np.all(np.diff(rows["effect"]) <= 0)
    for row in rows[(rows["reason"] == Reason.NEAR_MISS) & ~rows["stim"]][[0, 50, 500]]:
        dce, pixel = place_of(observation, row["ramp"])
        at = (dce, *pixel)
        per_slope = 702 / (result.calibrated.stims.signal[at] * observation.calibration["IC"].data[pixel])
        assert np.isfinite(slopes.slope[at])
        sci = sky.frames.sci.copy()
        sci[at] += row["possible_error"][Reason.NEAR_MISS] * per_slope
        moved = coadd(sky.overlaps, sci, sky.frames.err, sky.usable, sky.coadding).sci - result.sci
        assert sky.overlaps.model(moved)[at] == pytest.approx(row["shift"], rel=0.05)
        assert sky.overlaps.model(moved / result.err)[at] == pytest.approx(row["sigma"], rel=0.05)


def enrichment(folder, band, top):
    """How many times likelier than any ramp one of the first `top` is to lie over 3σ from the truth."""
    # Without the check of reset levels, 160 µm data keep a known kind of wrong slope for the list to find.
    result = reduced(mipscore.load(folder, band), **({"jumps": {"reset_level": False}} if band == 160 else {}))
    errors = errors_in_sigma(result, folder)
    ramps = find_suspects(result).rows["ramp"]
    ramps = ramps[np.isfinite(errors[ramps])]
    wrong = np.abs(errors) > 3
    return wrong[ramps[:top]].mean() / wrong[np.isfinite(errors)].mean()


@pytest.mark.parametrize("band", [70, 160])
def test_the_top_of_the_list_is_rich_in_wrong_slopes(band):
    assert enrichment(simulated(TINY[band], plan=ObservingPlan(legs=5, leg_dces=41, stim_period=10)), band, 50) > 10


@needs_shared
@pytest.mark.parametrize("name", ["raw24", "sur24"])
def test_it_is_so_at_24_microns_in_data_from_another_model(name):
    assert enrichment(OBSERVATIONS / name, 24, 100) > 10


def test_sur_frames_list_saturation_and_outliers_but_no_jumps():
    result = reduced(usual_scan(24))
    suspects = find_suspects(result)
    mask = result.sky.frames.mask.ravel()
    assert result.observation.readout == "sur"
    assert suspects.candidates.total == 0
    assert set(suspects.rows["reason"]) <= {Reason.FEW_READS, Reason.OUTLIER}
    outliers = np.flatnonzero(mask & Flag.OUTLIER)
    assert len(outliers) > 10
    assert set(suspects.rows["ramp"][suspects.rows["left_out"]]) == set(outliers)


def test_with_the_search_off_there_are_no_close_calls_and_hits_show_as_poor_fits():
    rows = find_suspects(reduced(usual_scan(), jumps={"enabled": False})).rows
    assert not (applies(rows, Reason.NEAR_MISS) | applies(rows, Reason.WEAK_JUMP)).any()
    assert applies(rows, Reason.POOR_FIT).sum() > 1000


def test_an_edit_has_only_its_dce_examined_again_and_gives_the_same_list(monkeypatch):
    observation = usual_scan()
    examined = []
    examine = module.examine
    earlier = find_suspects(reduced(observation))
    row = earlier.rows[earlier.rows["reason"] == Reason.NEAR_MISS][0]
    (dce, pixel) = place_of(observation, row["ramp"])
    read = doubtful_read(row)
    result = reduced(observation, Edit.at("add_jump", observation, dce, pixel, (read, read)))
    afresh = find_suspects(result)
    monkeypatch.setattr(module, "examine", lambda fitter, part: examined.extend(part.dces) or examine(fitter, part))
    again = find_suspects(result, earlier)
    assert examined == [dce]
    assert again.rows.tobytes() == afresh.rows.tobytes()
    assert np.array_equal(again.candidates.tally, afresh.candidates.tally)
    assert row_of(again.rows, observation, dce, pixel)["read"][Reason.NEAR_MISS] != read


def test_a_dropped_ramp_stays_listed_with_no_pull_and_a_dropped_dce_leaves():
    observation = usual_scan()
    rows = find_suspects(reduced(observation)).rows
    first = place_of(observation, rows["ramp"][0])
    other = 5
    edits = Edit.at("drop_ramp", observation, *first), Edit.at("drop_dces", observation, other)
    after = find_suspects(reduced(observation, *edits)).rows
    assert row_of(after, observation, *first)["sigma"] == 0
    assert (rows["ramp"] // 1024 == other).any()
    assert not (after["ramp"] // 1024 == other).any()


def test_rows_keep_their_old_places():
    old = blank_rows(np.array([7, 3, 9]))
    new = blank_rows(np.array([4, 9, 7]))
    old["sigma"] = [3, 2, 1]
    new["sigma"] = [8, 6, 5]
    assert in_order_of(old, new)[["ramp", "sigma"]].tolist() == [(7, 5), (3, 0), (9, 6), (4, 8)]


def test_the_weightiest_verdict_holds_and_edits_of_other_data_are_ignored():
    observation = mipscore.load(tiny(160), 160)
    edits = (
        Edit.at("drop_pixel", observation, pixel=(0, 1)),
        Edit.at("veto_jump", observation, 2, (1, 1), (5, 5)),
        *(Edit.at("accept", observation, 2, (y, 1)) for y in range(3)),
        Edit.at("accept", observation, 2, (30, 30)),
    )
    cube = verdicts(observation, edits).reshape(-1, 3, 20)
    assert cube[2, :, 1].tolist() == [Verdict.DROPPED, Verdict.EDITED, Verdict.ACCEPTED]
    assert np.count_nonzero(cube) == len(observation) + 2


def test_a_spectrum_is_not_taken_for_outliers():
    result = reduced(mipscore.load(simulated(mode="sed", plan=ObservingPlan(legs=1)), 70))
    rows = find_suspects(result).rows
    assert applies(rows, Reason.NEAR_MISS).any()
    assert not applies(rows, Reason.OUTLIER).any()
