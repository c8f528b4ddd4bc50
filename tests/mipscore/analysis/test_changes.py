import numpy as np

from mipscore.analysis.vetting.changes import compare, explain_change
from mipscore.instrument.edits import Edit
from support.vetting import index_of, quiet_scan, reduced, usual_scan


def test_a_new_threshold_is_accounted_for_jump_by_jump():
    before = reduced(usual_scan())
    after = reduced(usual_scan(), jumps={"threshold": 5.5})
    old = before.calibrated.slopes
    new = after.calibrated.slopes
    was, now = (set(each.jumps[["dce", "y", "x", "read", "kind"]].tolist()) for each in (old, new))
    changes = compare(before, after)
    assert (changes.gained, changes.lost) == (len(now - was), len(was - now))
    assert changes.lost > 100
    assert changes.reads_after > changes.reads_before
    assert changes.moved_far == np.count_nonzero(np.abs(new.slope - old.slope) > np.minimum(old.error, new.error))
    assert {index_of(usual_scan(), dce, (y, x)) for dce, y, x, *_ in was ^ now} <= set(changes.rows["ramp"])
    assert np.all(np.diff(np.abs(changes.rows["sigma"])) <= 0)
    assert changes.mosaic_shift == np.nanmax(np.abs(after.sci - before.sci))
    assert changes.describe().startswith(f"Threshold 4 → 5.5 σ: jumps +{changes.gained} −{changes.lost:,}, reads +")


def test_a_jump_added_by_hand_changes_its_ramp_alone():
    observation = quiet_scan()
    edit = Edit.at("add_jump", observation, 5, (20, 4), (15, 15))
    before = reduced(observation, jumps={"threshold": 8})
    after = reduced(observation, edit, jumps={"threshold": 8})
    changes = compare(before, after)
    assert changes.rows["ramp"].tolist() == [index_of(observation, 5, (20, 4))]
    assert explain_change(changes.rows[0]) == "1 jump gained"
    assert changes.describe().startswith("Add jump: jumps +1 −0, reads −3, ")
    assert compare(after, before).describe().startswith("Add jump undone: jumps +0 −1, reads +3, ")


def test_a_dropped_ramp_has_lost_its_slope():
    observation = quiet_scan()
    (row,) = compare(reduced(observation), reduced(observation, Edit.at("drop_ramp", observation, 5, (20, 4)))).rows
    assert np.isfinite(row["before"])
    assert explain_change(row) == "Slope lost or dropped"


def test_a_new_grid_moves_no_slope_and_its_mosaic_is_not_compared():
    changes = compare(reduced(quiet_scan()), reduced(quiet_scan(), grid={"pixel_size": 6.0}))
    assert len(changes.rows) == 0
    assert np.isnan(changes.mosaic_shift)
    assert changes.describe().endswith(": no slope moved")
