"""The panel alone, by real keys and clicks."""

import csv

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtTest import QTest

import mipscore
from mipscore.analysis.vetting.reasons import Reason, applies, blank_rows
from mipscore.instrument.edits import Edit
from mipsview.views.vetting import ramp_table
from mipsview.views.vetting.panel import VettingPanel
from mipsview.views.vetting.ramp_model import RampModel
from support.gui import LEFT, click, drag, press, settle, show
from support.simulated import tiny
from support.vetting import index_of, place_of, usual_scan


def keys(panel, *sequence):
    for key in sequence:
        press(panel, key)
    settle(panel)


def open_tab(panel, title):
    index = [panel.tabs.tabText(each) for each in range(panel.tabs.count())].index(title)
    QTest.mouseClick(panel.tabs, LEFT, pos=panel.tabs.tabRect(index).center())
    settle(panel)
    panel.grab()
    settle(panel)


def click_heading(table, section):
    header = table.horizontalHeader()
    point = QPoint(header.sectionViewportPosition(section) + 12, header.height() // 2)
    QTest.mouseClick(header.viewport(), LEFT, pos=point)


def choose(box, text):
    while box.currentText() != text:
        QTest.keyClick(box, Qt.Key.Key_Down if box.findText(text) > box.currentIndex() else Qt.Key.Key_Up)


def selected(document):
    return index_of(document.observation, document.dce, document.pixel)


def status(table, row):
    return table.ramps.index(row, 0).data()


def test_n_and_p_select_the_suspects_in_rank_order(panel, document):
    ranked = panel.suspects.rows["ramp"]
    visited = []
    for key in "NNNPPP":
        keys(panel, key)
        visited.append(selected(document))
    assert visited == ranked[[0, 1, 2, 1, 0, 0]].tolist()
    y, x = document.pixel
    assert panel.table.ramps.index(0, 2).data() == f"{x + 1}, {y + 1}"


def test_a_click_and_the_arrow_keys_select_too(panel, document):
    table = panel.table
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(table.ramps.index(3, 5)).center())
    assert selected(document) == panel.suspects.rows["ramp"][3]
    keys(panel, "Down", "N")
    assert selected(document) == panel.suspects.rows["ramp"][5]


def test_a_accepts_marks_and_skips_what_is_vetted(panel, document):
    suspects = panel.suspects
    ranked = panel.suspects.rows["ramp"]
    keys(panel, "N", "N", "A", "P", "P", "A")
    assert [edit.action for edit in document.plan.edits] == ["accept"] * 2
    assert [status(panel.table, row) for row in range(3)] == ["✓ accepted", "✓ accepted", ""]
    assert selected(document) == ranked[2]
    assert panel.suspect_list.count.text() == f"3 of {len(ranked):,} · 2 vetted"
    assert panel.suspects is suspects
    assert panel.changes is None
    keys(panel, "P")
    next(action for action in panel.actions() if action.text().startswith("Withdraw")).trigger()
    assert [status(panel.table, row) for row in range(2)] == ["✓ accepted", ""]


@pytest.mark.parametrize(("label", "more"), [("Just under the threshold", 1), ("Just over the threshold", -1)])
def test_shift_a_overrules_a_close_call(panel, document, label, more):
    choose(panel.suspect_list.reason, label)
    keys(panel, "N")
    while panel.table.row["reason"] != panel.suspect_list.reason.currentData():  # a ramp may have both close calls
        keys(panel, "N")
    place = panel.table.place
    before = set(document.ramp.jumps["read"].tolist())
    words = panel.table.ramps.index(place, 6).data()
    keys(panel, "Shift+A")
    (edit,) = document.plan.edits
    assert f"at read {edit.read}:" in words
    assert (edit.read - 1 in document.ramp.jumps["read"]) - (edit.read - 1 in before) == more
    assert (panel.table.place, status(panel.table, place)) == (place, "✎ edited")


def test_a_never_accepts_a_ramp_that_is_not_on_screen(panel, document):
    keys(panel, "A")
    document.select(dce=document.dce + 1 if document.dce < 20 else 3)
    keys(panel, "A")
    assert document.plan.edits == ()
    assert selected(document) == panel.suspects.rows["ramp"][0]


def test_an_edit_keeps_the_order_and_the_place_until_the_user_ranks_again(panel, document):
    table = panel.table
    before = panel.table.ramps.ramps()
    keys(panel, *"N" * 20)
    scrolled = table.verticalScrollBar().value()
    document.add_edits(Edit.at("drop_ramp", document.observation, document.dce, document.pixel))
    assert "out of date" in panel.suspect_list.count.text()
    settle(panel)
    assert np.array_equal(table.ramps.ramps()[: len(before)], before)
    assert (table.place, status(table, 19), table.verticalScrollBar().value()) == (19, "✕ dropped", scrolled)
    assert "out of date" not in panel.suspect_list.count.text()
    keys(panel, "N")
    assert selected(document) == before[20]
    keys(panel, "Shift+N")
    assert np.all(np.diff(table.ramps.rows["effect"][table.ramps.order]) <= 0)
    assert table.ramp == before[20]
    assert list(table.ramps.ramps()).index(before[19]) > 100


def test_a_new_setting_ranks_again_and_stays_on_the_same_ramp(panel, document):
    keys(panel, "N", "N")
    ramp = selected(document)
    document.change_setting("coadd", "weighting", "equal")
    settle(panel)
    assert np.array_equal(panel.table.ramps.ramps(), panel.suspects.rows["ramp"])
    assert panel.suspects.plan == document.plan
    assert panel.table.ramp == selected(document) == ramp


@pytest.mark.parametrize("at_once", [0, ramp_table.SORTED_AT_ONCE])
def test_headings_sort_and_boxes_filter(panel, document, monkeypatch, at_once):
    monkeypatch.setattr(ramp_table, "SORTED_AT_ONCE", at_once)
    table = panel.table
    rows = panel.suspects.rows
    keys(panel, "N")
    click_heading(table, 1)
    settle(panel)
    assert np.array_equal(table.ramps.ramps(), np.sort(rows["ramp"]))
    assert table.ramp == rows["ramp"][0]
    choose(panel.suspect_list.reason, "Just over the threshold")
    choose(panel.suspect_list.scope, "This DCE")
    settle(panel)
    wanted = rows["ramp"][applies(rows, Reason.WEAK_JUMP) & (rows["ramp"] // 1024 == document.dce)]
    assert 0 < len(wanted) < 100
    assert np.array_equal(table.ramps.ramps(), np.sort(wanted))


def test_vetted_rows_leave_a_filtered_list_only_when_asked(panel):
    choose(panel.suspect_list.scope, "Not yet vetted")
    total = panel.table.ramps.rowCount()
    keys(panel, "N", "A", "A")
    assert panel.table.ramps.rowCount() == total
    QTest.mouseClick(panel.suspect_list.buttons["Rank again"], LEFT)
    assert (panel.table.ramps.rowCount(), panel.table.place) == (total - 2, 0)


def test_a_long_list_is_asked_only_about_the_rows_on_screen(panel, monkeypatch):
    asked = []
    for name in ("data", "flags"):
        method = getattr(RampModel, name)
        monkeypatch.setattr(RampModel, name, lambda *args, method=method: asked.append(1) or method(*args))
    table = ramp_table.RampTable(panel.document, panel.table.ramps.columns[3:])
    table.ramps.observation = panel.document.observation
    table.ramps.verdicts = panel.table.ramps.verdicts
    table.setParent(panel)
    table.show()
    table.show_rows(blank_rows(np.arange(200_000) % 40_000))
    table.go_to(150_000)
    click_heading(table, 2)
    table.grab()
    assert 0 < len(asked) < 5000


def test_the_contact_sheet_shows_the_list_and_a_click_selects(panel, document, tmp_path):
    open_tab(panel, "Contact sheet")
    plot = panel.sheet.plot
    ranked = panel.suspects.rows["ramp"]
    count = len(plot.cells)
    slopes = document.result.calibrated.slopes.slope.ravel()
    assert count >= 5
    assert [cell.ramp.slope for cell in plot.cells] == slopes[ranked[:count]].tolist()
    click(plot, plot.point_at(*np.add(plot.corner(count - 1), 0.5)))
    assert selected(document) == ranked[count - 1]
    keys(panel, "A")
    assert (plot.current, plot.cells[0].ramp.slope) == (0, slopes[ranked[count]])
    keys(panel, "P")
    assert plot.cells[-1].mark == "✓"
    for style in ("Slope removed", "Residuals"):
        choose(panel.sheet.styles, style)
        settle(panel)
        assert len(plot.series["used"].getData()[0]) == sum(np.sum(cell.ramp.read_flags == 0) for cell in plot.cells)
    plot.save(tmp_path / "sheet.csv")
    assert len((tmp_path / "sheet.csv").read_text("utf-8").splitlines()) == 1 + 32 * count


def test_dragging_the_threshold_is_one_undo_step_and_says_what_it_did(panel, document):
    open_tab(panel, "Threshold")
    plot = panel.histogram.plot
    first = document.result
    seen = set()

    def during():
        settle(panel)
        seen.add(document.plan.steps["jumps"].threshold)

    drag(plot, plot.point_at(plot.upward.value(), 2), plot.point_at(5.3, 2), steps=3, during=during)
    settle(panel)
    assert len(seen) == 3
    assert document.plan.steps["jumps"].threshold == pytest.approx(6.0, abs=0.06)
    assert plot.downward.value() == -document.plan.steps["jumps"].threshold
    assert document.undo_stack.count() == 1
    net = len(first.calibrated.slopes.jumps) - len(document.result.calibrated.slopes.jumps)
    assert panel.changes.lost - panel.changes.gained == net > 100
    assert panel.summary.text().startswith("Threshold 4 → ")
    drag(plot, plot.point_at(plot.downward.value(), 2), plot.point_at(1, 2))
    settle(panel)
    assert (document.undo_stack.count(), plot.downward.value()) == (2, -2)
    document.undo_stack.setIndex(0)
    settle(panel)
    assert plot.upward.value() == pytest.approx(3.3)


def test_the_histogram_saves_counts_and_not_their_logarithms(panel, tmp_path):
    open_tab(panel, "Threshold")
    panel.histogram.plot.save(tmp_path / "counts.csv")
    rows = list(csv.reader((tmp_path / "counts.csv").read_text("utf-8").splitlines()))[1:]
    assert [int(row[2]) for row in rows] == panel.suspects.candidates.counts.tolist()


def test_the_changed_ramps_can_be_stepped_through_and_outlast_hand_edits(panel, document):
    document.change_setting("jumps", "threshold", 5.0)
    settle(panel)
    changes = panel.changes
    open_tab(panel, "Changes")
    keys(panel, "N", "A")
    assert document.plan.edits == (
        Edit.at("accept", document.observation, *place_of(document.observation, changes.rows["ramp"][0])),
    )
    assert selected(document) == changes.rows["ramp"][1]
    document.add_edits(Edit.at("drop_ramp", document.observation, document.dce, document.pixel))
    settle(panel)
    assert panel.summary.text() == "Drop ramp: 1 slope moved"
    keys(panel, "N")
    assert selected(document) == changes.rows["ramp"][2]


def test_injection_plots_a_rising_curve_and_leaves_the_result_alone(panel, document):
    open_tab(panel, "Injection")
    result = document.result
    injection = panel.injection
    QTest.mouseClick(injection.button, LEFT)
    settle(panel)
    percent = injection.points.getData()[1]
    assert percent[0] < 10 < 95 < percent[-1]
    assert (document.result, document.undo_stack.count()) == (result, 0)
    document.change_setting("jumps", "threshold", 6.0)
    settle(panel)
    QTest.mouseClick(injection.button, LEFT)
    settle(panel)
    assert np.array_equal(injection.earlier.getData()[1], percent)
    assert injection.runs[0][1].size_at(0.5) > 1.3 * injection.runs[1][1].size_at(0.5)


def test_every_tab_works_as_the_band_changes(gui, empty_document):
    document = empty_document
    panel = show(gui, VettingPanel(empty_document), 950, 190)
    keys(panel, "N", "A")
    raw = mipscore.load(tiny(24, readout="raw"), 24)
    for observation in (usual_scan(160), usual_scan(24), raw):
        document.set_observations([observation])
        keys(panel, "N", "A", "Shift+N")
        assert document.plan.edits == ()
        keys(panel, "N", "A")
        assert selected(document) == panel.suspects.rows["ramp"][1]
        for title in ("Contact sheet", "Threshold", "Changes", "Injection", "Suspects"):
            open_tab(panel, title)
        assert len(panel.sheet.plot.cells) >= 5
        has_reads = observation.readout == "raw"
        assert panel.injection.button.isEnabled() == has_reads == bool(panel.histogram.totals.text())


def test_a_setting_that_leaves_the_mosaic_as_it_was_does_not_leave_the_list_out_of_date(panel, document):
    sky = document.result.sky
    document.change_setting("median_filter", "mask_sources", not document.plan.steps["median_filter"].mask_sources)
    keys(panel, "N")
    assert document.result.sky is sky
    assert panel.suspect_list.count.text().endswith("0 vetted")
