import csv
import threading
from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis import ramp_detail
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.instrument.flags import Flag, ReadFlag
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Simulation
from mipscore.simulate.run import simulate
from mipsview.document.open_observation import pixel_with_clear_jump
from mipsview.views.ramps.view import RampsView
from support.gui import PATIENCE, SHIFT, click, click_pixel, drag, press, settle, show
from support.simulated import tiny


@pytest.fixture
def view(gui, document):
    document.select(pixel=pixel_with_clear_jump(document.detail))
    return show(gui, RampsView(document))


def keys(view, *sequence):
    for key in sequence:
        press(view, key)
        settle(view)


def on_read(view, read):
    """`read` counts from 1, as on the axis."""
    return view.plots.reads.point_at(read, np.mean(view.plots.reads.view_box.viewRange()[1]))


def drawn(points):
    return points.getData()[0].tolist()


def legend(view):
    return [name for _, name in view.plots.reads.legend.entries()]


def test_every_read_is_drawn_once_in_the_style_of_its_fate(view):
    ramp = view.document.ramp
    (jump,) = ramp.jumps[ramp.jumps["kind"] == 1]
    read = int(jump["read"]) + 1
    assert sorted(x for points in view.plots.read_flags.values() for x in drawn(points)) == list(range(1, 33))
    assert drawn(view.plots.read_flags[ReadFlag.RESET]) == [1]
    assert drawn(view.plots.read_flags[ReadFlag.AFTER_HIT]) == [read, read + 1, read + 2]
    assert drawn(view.plots.events["jump"]) == [read - 0.5]
    assert view.plots.labels[0].toPlainText() == f"+{jump['dn']:.0f} DN, {jump['sigma']:.1f}σ"
    assert {"used", "after a hit", "segment", "jump"} <= set(legend(view))


def test_the_array_shows_each_quantity(view):
    document = view.document
    array = view.array
    reads = document.observation.reads[document.dce]
    slopes = document.result.calibrated.slopes
    click(view.plots.reads, on_read(view, 7))
    expected = {
        "Read": reads[6],
        "Difference": document.detail.difference_image(6),
        "Slope": slopes.slope[document.dce],
        "Uncertainty": slopes.error[document.dce],
        "Calibrated": document.result.sky.frames.sci[document.dce],
    }
    live = ~document.observation.dead
    for quantity, image in expected.items():
        array.quantity_box.setCurrentText(quantity)
        settle(view)
        np.testing.assert_array_equal(array.image[live], image[live], quantity)
    for quantity in ("Flags", "Jump count"):
        array.quantity_box.setCurrentText(quantity)
        settle(view)
        marked = len(drawn(array.marks[Flag.JUMP])) if quantity == "Flags" else (array.image > 0).sum()
        assert marked == np.count_nonzero(slopes.mask[document.dce] & Flag.JUMP) > 0


@pytest.mark.parametrize(
    ("line", "start", "end", "threshold"), [("upward_line", 3.3, 6.3, 7.0), ("downward_line", -4, -6, 6.0)]
)
def test_dragging_a_threshold_line_refits_on_the_way_and_is_one_undo_step(view, line, start, end, threshold):
    document = view.document
    plot = view.plots.significance
    seen = []

    def during():
        seen.append(document.detail.threshold)

    drag(plot, plot.point_at(3, start), plot.point_at(3, end), during=during)
    settle(view)
    assert len(set(seen)) >= 3
    assert document.plan.steps["jumps"].threshold == pytest.approx(threshold, abs=0.3)
    assert getattr(view.plots, line).value() == pytest.approx(end, abs=0.3)
    assert document.undo_stack.count() == 1


def test_a_dragged_range_is_masked_and_unmasked(view):
    drag(view.plots.reads, on_read(view, 4), on_read(view, 7))
    keys(view, "M")
    assert drawn(view.plots.read_flags[ReadFlag.HAND_MASKED]) == [4, 5, 6, 7]
    y, x = view.document.pixel
    assert drawn(view.array.marks[Flag.HAND_EDITED]) == [x + 1]
    assert view.document.result.sky.frames.mask[view.document.dce, y, x] & Flag.HAND_EDITED
    keys(view, "U")
    assert view.document.plan.edits == ()
    keys(view, "Esc", ".", "U")
    assert drawn(view.plots.kept) == [1]


def test_jumps_are_vetoed_and_added_by_keys_and_drawn_as_the_users(view):
    (automatic,) = drawn(view.plots.events["jump"])
    keys(view, "V")
    assert drawn(view.plots.events["jump vetoed"]) == [automatic]
    assert automatic not in drawn(view.plots.events["jump"])
    keys(view, "Shift+U")
    click(view.plots.reads, on_read(view, 28))
    view.read_buttons["Add jump"].click()
    settle(view)
    assert drawn(view.plots.events["jump added by hand"]) == [27.5]
    assert drawn(view.plots.events["jump"]) == [automatic]
    keys(view, "V")
    assert view.document.plan.edits == ()


def test_a_ramp_or_a_pixel_is_dropped_and_restored(view):
    document = view.document
    (y, x) = view.document.pixel

    def dropped():
        return np.flatnonzero(document.result.sky.frames.mask[:, y, x] & Flag.HAND_DROPPED).tolist()

    keys(view, "D")
    assert dropped() == [document.dce]
    assert "DROPPED" in view.plots.reads.legend.title
    keys(view, "D", "X")
    assert len(dropped()) == len(document.observation)
    keys(view, "X")
    assert dropped() == []


def test_overlays_show_the_raw_reads_the_step_switched_off_the_other_fitter_and_pins(view):
    document = view.document
    overlays = view.plots.overlays
    (y, x) = view.document.pixel
    document.select_step("linearise")
    click_pixel(view.array, 20, 2, SHIFT)
    keys(view, "R", "O", "Shift+O")
    np.testing.assert_array_equal(overlays["raw"].reads.getData()[1], document.observation.reads[document.dce, :, y, x])
    for key, step, change in (("step", "linearise", {"enabled": False}), ("fitter", "slopes", {"method": "paper"})):
        other = inspect_dce(document.reduction, document.plan.changed(step, **change), document.dce).ramp(y, x)
        shown, truth = (overlays[key].reads, other.corrected) if key == "step" else (overlays[key].model, other.model)
        np.testing.assert_allclose(shown.getData()[1], truth)
    assert np.ptp(overlays["pin 0"].reads.getData()[1] - document.detail.ramp(20, 2).corrected) < 0.01
    assert sum(name.startswith(("without Linearise", "the paper's fitter", "x 3 y 21")) for name in legend(view)) == 3


def test_the_effect_of_a_calibration_step_is_the_difference_that_switching_it_makes(view):
    document = view.document
    document.select_step("dark")
    view.array.quantity_box.setCurrentText("Step's effect")
    settle(view)
    effect = view.array.image
    with_dark = document.result.sky.frames.sci[document.dce]
    document.change_setting("dark", "enabled", False)
    settle(view)
    assert np.nanmedian(effect) < 0
    np.testing.assert_array_equal(effect, with_dark - document.result.sky.frames.sci[document.dce])
    np.testing.assert_array_equal(view.array.image, effect)


def test_a_dead_pixel_shows_its_raw_reads_and_takes_no_edit(view):
    click_pixel(view.array, 2, 14)
    keys(view, ".", "M")
    assert view.heading.text() == "x 15  y 3:  dead pixel"
    assert view.document.plan.edits == ()


def test_the_csv_file_holds_every_read(view, tmp_path):
    view.plots.significance.save(tmp_path / "ramp.csv")
    rows = list(csv.DictReader((tmp_path / "ramp.csv").read_text().splitlines()))
    assert [float(row["corrected (DN)"]) for row in rows] == view.document.ramp.corrected.tolist()
    assert rows[0]["fate"] == "after a reset"


def test_a_sur_frame_shows_both_planes_and_calls_its_ramp_implied(gui, empty_document, tmp_path):
    simulate(tmp_path / "sur", Simulation(band=24, mode="photometry", plan=ObservingPlan(legs=1, leg_dces=3)))
    empty_document.set_observations([mipscore.load(tmp_path / "sur")])
    view = show(gui, RampsView(empty_document))
    np.testing.assert_array_equal(view.array.image, empty_document.detail.onboard_slope)
    np.testing.assert_array_equal(view.second_plane.image, empty_document.detail.first_difference)
    assert "implied read" in legend(view)
    assert not view.plots.significance.isVisible()
    keys(view, ".", "M")
    assert empty_document.plan.edits == ()


def test_the_array_opens_on_its_live_half(view):
    (left, right), (bottom, top) = view.array.canvas.view_box.viewRange()
    assert (left + right) / 2 == pytest.approx(8.5) and left < 0.5 and bottom < 0.5 and top > 32.5


def test_the_raw_reads_show_while_the_first_fit_is_on_its_way(gui, empty_document, small_scan, head_start, monkeypatch):
    document = empty_document
    compiled = threading.Event()
    inspect = ramp_detail.inspect_dce
    monkeypatch.setattr(ramp_detail, "inspect_dce", lambda *a, **k: compiled.wait(PATIENCE / 1000) and inspect(*a, **k))
    view = show(gui, RampsView(document))
    document.set_observations([small_scan])
    document.select(pixel=(20, 3))
    gui.waitUntil(view.busy_bar.isVisible, timeout=PATIENCE)
    rough = view.array.image
    shown = view.plots.read_flags[ReadFlag.RESET].getData()[1]
    assert legend(view) == ["raw read"]
    compiled.set()
    settle(view)
    np.testing.assert_array_equal(shown, document.ramp.raw)
    assert np.nanmedian(rough) == pytest.approx(np.nanmedian(document.detail.slope), rel=0.5)
    assert not view.busy_bar.isVisible() and "used" in legend(view)


def test_a_hit_in_the_rejected_reads_is_drawn_as_a_raised_start_and_can_be_vetoed(gui, empty_document):
    document = empty_document
    observation = mipscore.load(tiny(160, ge=GeEffects(hit_rate=0, spike_rate=0)))
    reads = observation.reads.copy()
    reads[5, 42:, 0, 3] += 2000
    document.set_observations([replace(observation, reads=reads)])
    document.select(5, (0, 3))
    view = show(gui, RampsView(document))
    assert drawn(view.plots.events["hit, seen in the reset level"]) == [44.5]
    assert drawn(view.plots.events["jump"]) == []
    words = view.plots.labels[0].toPlainText().split()
    assert (words[0], *words[2:4]) == ("starts", "DN", "high,") and int(words[1]) == pytest.approx(2000, abs=250)
    assert drawn(view.plots.read_flags[ReadFlag.AFTER_HIT]) == list(range(45, 81))
    keys(view, "V")
    assert drawn(view.plots.events["jump vetoed"]) == [44.5] and drawn(view.plots.read_flags[ReadFlag.AFTER_HIT]) == []
    assert document.result.calibrated.slopes.slope[5, 0, 3] == document.ramp.slope
