"""Vetting what matters, in the main window: the order of work, the evidence, and one source's flux."""

import re

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest

from mipscore.analysis.vetting.source import measure_source
from support.gui import LEFT, PATIENCE, SHIFT, click, click_pixel, press, settle
from support.vetting import index_of
from support.window import keys, main_window


@pytest.fixture
def window(gui, small_scan_folder, head_start):
    with main_window(gui, small_scan_folder) as window:
        yield window


@pytest.fixture
def panel(window):
    return window.workspace.views["vetting"]


def selected(window):
    document = window.document
    return index_of(document.observation, document.dce, document.pixel)


def highest_unvetted(table):
    ramps = table.ramps.ramps()
    return ramps[table.ramps.verdicts[ramps] == 0][0]


def rank_by(panel, words):
    menu = panel.suspect_list.source_button.menu()
    menu.popup(panel.mapToGlobal(panel.rect().center()))
    action = next(each for each in menu.actions() if words in each.text())
    QTest.mouseClick(menu, LEFT, pos=menu.actionGeometry(action).center())
    settle(panel)
    panel.window().activateWindow()
    settle(panel)


def numbers(label):
    return [float(each) for each in re.findall(r"\d+\.?\d*", label.text())]


def test_work_resumes_at_the_highest_unvetted_suspect_and_undo_goes_to_its_ramp(window, panel):
    table = panel.table
    ranked = panel.table.ramps.ramps()
    keys(window, "N", "A", "N", "D", "Shift+N")
    assert table.place > 50
    keys(window, "N")
    assert selected(window) == highest_unvetted(table)
    keys(window, "N", "N", "]", "Ctrl+Z")
    assert selected(window) == table.ramp == ranked[2]
    keys(window, "N")
    assert selected(window) == highest_unvetted(table)
    keys(window, "Ctrl+Shift+Z")
    assert selected(window) == ranked[2]


def test_many_rows_or_a_page_are_accepted_in_one_step(window, panel):
    table = panel.table
    document = window.document
    for row, modifier in ((0, Qt.KeyboardModifier.NoModifier), (2, SHIFT)):
        QTest.mouseClick(table.viewport(), LEFT, modifier, table.visualRect(table.ramps.index(row, 1)).center())
    keys(window, "A")
    assert (len(document.plan.edits), document.undo_stack.count(), table.place) == (3, 1, 3)
    last = table.page[-1]
    assert table.viewport().rect().contains(table.visualRect(table.ramps.index(last, 1)))
    QTest.mouseClick(panel.suspect_list.buttons["Accept page"], LEFT)
    assert (len(document.plan.edits), document.undo_stack.count()) == (last + 1, 2)
    assert table.place == table.page[0] == last + 1

    for _ in range(3):
        QTest.keyClick(panel.suspect_list.coverage, Qt.Key.Key_Down)
    coverage = table.ramps.rows["coverage"]
    assert panel.suspect_list.coverage.currentText() == "5+ frames"
    assert np.nanmin(coverage) < 4.5 <= np.nanmin(coverage[table.ramps.order])


def test_a_suspect_is_shown_with_its_sky_and_the_other_measurements(window, panel):
    view = window.workspace.views["ramps"]
    document = window.document
    assert not view.sky.isVisible()
    keys(window, "N")
    plot = view.sky.stack_plot
    cutout = view.sky.cutout
    assert all(each.isVisible() for each in (plot, cutout, view.plots, panel.table))
    x, y = (round(float(each)) for each in document.result.sky.mosaic.grid.to_pixel(*document.sky_position))
    middle = len(cutout.image) // 2
    assert cutout.image[middle, middle] == document.result.sci[y, x]
    places = [(dce, (y, x)) for dce, y, x in zip(plot.stack.dce, plot.stack.y, plot.stack.x, strict=True)]
    assert (document.dce, document.pixel) in places
    other = next(index for index, (dce, _) in enumerate(places) if dce != document.dce)
    click(plot, plot.point_at(plot.xs[other], plot.ys[other]))
    assert (document.dce, document.pixel) == places[other]
    click_pixel(cutout, middle, middle, SHIFT)
    np.testing.assert_allclose(document.result.sky.mosaic.grid.to_pixel(*document.source.position), (x, y), atol=0.01)
    keys(window, "Shift+S", "N")
    assert view.array.isVisible()


def test_a_source_has_its_own_list_a_figure_to_stop_by_and_a_provisional_flux(window, panel, gui):
    table = panel.table
    document = window.document
    line = panel.suspect_list.source_line
    everything = table.ramps.rowCount()
    assert not line.isVisible()
    rank_by(panel, "brightest")
    changes = table.ramps.rows["flux"][table.ramps.order]
    assert 10 < len(changes) < everything / 3
    assert np.all(np.diff(np.abs(changes)) <= 0)
    assert numbers(line.flux)[0] == pytest.approx(1e3 * measure_source(document.result, document.source).flux, abs=0.5)
    before = numbers(line.rest)
    keys(window, "N", "Ctrl+Shift+A")
    assert numbers(line.rest)[0] == len(changes) - len(document.plan.edits)
    assert numbers(line.rest)[1] < 0.8 * before[1]

    keys(window, "Ctrl+Z")
    old = numbers(line.flux)[0]
    result = document.result
    press(window, "Ctrl+D")
    document.cancel()  # so that the full run cannot overtake the estimate
    gui.waitUntil(lambda: line.flux.text().endswith(", provisional"), timeout=PATIENCE)
    provisional = numbers(line.flux)[0]
    assert document.result is result
    keys(window, "F5")
    assert line.flux.text().endswith("mJy")
    assert abs(provisional - numbers(line.flux)[0]) < 0.5 * abs(old - numbers(line.flux)[0])

    rank_by(panel, "whole mosaic")
    assert not line.isVisible()
    assert table.ramps.rowCount() > 0.9 * everything


def test_a_slope_is_marked_until_the_run_of_its_settings_ends(window, gui):
    document = window.document
    heading = window.workspace.views["ramps"].heading
    assert "provisional" not in heading.text()
    document.change_setting("latents", "enabled", False)
    document.cancel()
    gui.waitUntil(lambda: "provisional" in heading.text(), timeout=PATIENCE)
    keys(window, "F5")
    assert heading.text().endswith(" DN/s")


def test_the_labels_of_close_jumps_do_not_overprint(window):
    keys(window, *"." * 10)
    for key in "J." * 5:
        press(window, key)
    settle(window)
    window.grab()
    labels = [each for each in window.workspace.views["ramps"].plots.labels if each.isVisible()]
    places = [each.textItem.sceneBoundingRect().adjusted(3, 4, -3, -4) for each in labels]
    assert len(window.document.ramp.jumps) >= 5
    assert len(places) >= 2
    assert not any(one.intersects(other) for index, one in enumerate(places) for other in places[:index])
