"""A vetting session in the main window."""

import numpy as np
import pytest
from PyQt6.QtWidgets import QFileDialog

from mipsview.window.main_window import MainWindow
from support.gui import PATIENCE, press, settle, show
from support.vetting import index_of


@pytest.fixture
def open_window(gui, head_start):
    windows = []

    def start(path):
        windows.append(window := show(gui, MainWindow(remember=False), 1280, 800))
        window.files.may_leave = lambda: True
        window.session.open([path])
        settle(window)
        return window, window.workspace.views["vetting"]

    yield start
    for window in windows:
        assert window.document.close(wait=60)
        assert not window.document.background.error, window.document.background.error


def marks(panel):
    """By ramp, as the table shows them."""
    model = panel.table.ramps
    vetted = np.flatnonzero(model.verdicts[model.ramps()])
    return {int(model.ramps()[row]): model.index(row, 0).data() for row in vetted}


def test_ten_suspects_are_vetted_by_keyboard_undone_saved_and_reopened(
    open_window, small_scan_folder, tmp_path, monkeypatch
):
    recipe = tmp_path / "vetted.toml"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(recipe), ""))
    window, panel = open_window(small_scan_folder)
    document = window.document
    ranked = panel.table.ramps.ramps()
    untouched = window.document.result.sci
    accept = ["A"]
    drop = ["D", "N"]
    mask = [".", ".", ".", "M", "N"]
    jump = [*"." * 12, "J", "N"]
    decisions = [accept, drop, accept, mask, accept, jump, accept, accept, accept, drop]
    press(window, "N")
    for ramp, keys in zip(ranked, decisions, strict=False):
        if keys is jump:  # once the rerun lands mid-list; otherwise the keys outrun it
            settle(window)
        assert index_of(document.observation, document.dce, document.pixel) == ramp
        for key in keys:
            press(window, key)
    settle(window)
    assert len(marks(panel)) == 10

    for key in ("Ctrl+Z", "Ctrl+Z", "Ctrl+Shift+Z", "Ctrl+S"):
        press(window, key)
    settle(window)
    words = ["✓ accepted" if keys is accept else "✕ dropped" if keys is drop else "✎ edited" for keys in decisions]
    expected = dict(zip(ranked[:9].tolist(), words, strict=False))
    assert marks(panel) == expected
    assert np.array_equal(panel.table.ramps.ramps()[: len(ranked)], ranked)
    assert not window.session.unsaved
    assert not np.array_equal(document.result.sci, untouched, equal_nan=True)

    again, reopened = open_window(recipe)
    assert again.document.plan == document.plan
    assert marks(reopened) == expected
    np.testing.assert_array_equal(again.document.result.sci, document.result.sci)
    press(again, "N")
    assert reopened.table.ramp == ranked[9]


def test_the_keys_work_in_the_large_contact_sheet(open_window, small_scan_folder, gui):
    window, panel = open_window(small_scan_folder)
    press(window, "Shift+P")
    sheet = panel.large_sheet
    with gui.waitActive(sheet, timeout=PATIENCE):
        sheet.activateWindow()
    for key in ("N", "A", "A", "Ctrl+Z"):
        press(sheet, key)
    settle(window)
    assert len(sheet.plot.cells) >= 30
    assert [cell.mark for cell in sheet.plot.cells[:2]] == ["✓", ""]
    assert sheet.plot.current == 1


def test_the_large_sheet_shows_only_with_the_tab_whose_keys_it_takes(open_window, small_scan_folder):
    window, panel = open_window(small_scan_folder)
    press(window, "Shift+P")
    window.workspace.show_view("mosaic")
    assert not panel.large_sheet.isVisible()
    window.workspace.show_view("ramps")
    assert panel.large_sheet.isVisible()
    panel.large_sheet.close()
    for name in ("mosaic", "ramps"):
        window.workspace.show_view(name)
    assert not panel.large_sheet.isVisible()
