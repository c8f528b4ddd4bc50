"""Ramps of JWST and WFC3/IR in the window, from the file to FITS."""

import re

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtCore import QMimeData, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QAbstractButton, QComboBox, QFileDialog, QLabel, QTabBar, QTableView

from mipscore.instrument.flags import Flag, ReadFlag
from mipscore.pipeline.job import Job
from mipscore.ramps import parts
from mipsview.views.ramps import flag_marks
from mipsview.views.ramps.array_panel import ArrayQuantity
from mipsview.widgets.parts import select_data
from support.exposures import write_jwst, write_jwst_rates, write_wfc3
from support.gui import LEFT, PATIENCE, PLAIN, click, click_pixel, drag_slider, settle
from support.window import field, keys, main_window


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    path = tmp_path_factory.mktemp("jwst") / "sim_uncal.fits"
    return write_jwst(path, integrations=3, groups=16, shape=(48, 48), start=(101, 101), hits=40)


@pytest.fixture
def window(gui, truth):
    with main_window(gui, truth.path) as window:
        yield window
        assert not window.document.background.error_details, window.document.background.error_details


@pytest.fixture
def in_parts(monkeypatch):
    """Small frames are then fitted as full frames are, a few rows at a time."""
    monkeypatch.setattr(parts, "_READS_PER_PART", 8 * 48 * 16)


def ramps(window):
    return window.workspace.views["ramps"]


def vetting(window):
    return window.workspace.views["vetting"]


def show_tab(window, title):
    tabs = vetting(window).tabs
    index = [tabs.tabText(each) for each in range(tabs.count())].index(title)
    assert tabs.rect().contains(tabs.tabRect(index).center())
    QTest.mouseClick(tabs, LEFT, pos=tabs.tabRect(index).center())
    settle(window)


def show_on_array(window, quantity):
    select_data(ramps(window).array.quantity_box, quantity)
    settle(window)
    assert ramps(window).array.quantity == quantity
    return ramps(window).array.image


def drop(window, path):
    dropped = QMimeData()
    dropped.setUrls([QUrl.fromLocalFile(str(path))])
    window.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, dropped, LEFT, PLAIN))
    settle(window)
    settle(window)


def go_to_hit(window, hit):
    integration, read, y, x = map(int, hit)
    keys(window, "Home", *["PgDown"] * integration)
    click_pixel(ramps(window).array, y, x)
    settle(window)
    return read


def words_on_screen(window):
    for widget in window.findChildren((QLabel, QAbstractButton, QComboBox, QTabBar, QTableView)):
        if not widget.isVisible():
            continue
        if isinstance(widget, QComboBox):
            yield from (widget.itemText(row) for row in range(widget.count()) if not widget.view().isRowHidden(row))
        elif isinstance(widget, QTabBar):
            yield from (widget.tabText(tab) for tab in range(widget.count()) if widget.isTabVisible(tab))
        elif isinstance(widget, QTableView):
            for place, column in enumerate(widget.model().columns):
                yield from () if widget.isColumnHidden(place) else (column.title, column.tip)
        else:
            yield widget.text()
    for title in ("File", "Edit", "View", "Reduce"):
        yield from (action.text() for action in window.menus.menus[title].actions() if action.isVisible())
    yield window.workspace.timeline.dce_box.text()
    yield window.workspace.timeline.plot.labels["bottom"]


def test_nothing_on_screen_speaks_of_mips(window):
    keys(window, "PgDown", "D", "Ctrl+D")
    texts = []
    for title in ("Suspects", "Contact sheet", "Threshold", "Changes", "Injection", "Pipeline"):
        show_tab(window, title)
        texts += words_on_screen(window)
    assert [text for text in texts if re.search(r"DCE|stim|mosaic|sky|MJy|\bband\b", text, re.IGNORECASE)] == []
    assert {"Integration 2", "Restore integration", "This integration"} <= set(texts)
    assert window.document.undo_stack.text(0).startswith("Drop ramp, integration 2, pixel")


def test_mips_gets_its_words_and_tabs_back(window, small_scan_folder, head_start):
    show_tab(window, "Pipeline")
    drop(window, small_scan_folder)
    texts = set(words_on_screen(window))
    assert {"Sky", "Mosaic", "Next DCE", "This DCE", "Frames", "Rank by the whole mosaic"} <= texts
    assert not [text for text in texts if re.search("integration|pipeline", text, re.IGNORECASE)]


def test_ramps_open_in_a_window_that_has_shown_every_tab_of_mips(gui, truth, small_scan_folder, head_start):
    with main_window(gui, small_scan_folder) as window:
        keys(window, "N", "Ctrl+2", "Ctrl+3")
        drop(window, truth.path)
        keys(window, "N", "D", "Shift+S", "Ctrl+3", "Ctrl+Z")
        assert ramps(window).array.isVisible()
        assert not window.document.background.error
        assert not window.document.stale


def test_a_dropped_file_opens_as_ramps_and_is_read_once(gui, truth, monkeypatch):
    loads = []
    load = Job.load
    monkeypatch.setattr(Job, "load", lambda *arguments: loads.append(1) or load(*arguments))
    with main_window(gui) as window:
        drop(window, truth.path)
        assert (len(window.document.observation), len(loads)) == (3, 1)
        assert np.nanmedian(ramps(window).array.image) == pytest.approx(5, abs=0.1)
        assert np.nanmedian(show_on_array(window, ArrayQuantity.CHI2)) == pytest.approx(1, abs=0.2)
        for place in range(ramps(window).array.quantity_box.count()):
            assert show_on_array(window, ramps(window).array.quantity_box.itemData(place)).shape == (48, 48)


def test_an_edit_is_undone_saved_recovered_and_exported(window, gui, truth, tmp_path):
    document = window.document
    plots = ramps(window).plots
    read = go_to_hit(window, next(hit for hit in truth.hits if 4 < hit[1] < 12))
    at = document.dce, *document.pixel
    assert plots.events["jump"].getData()[0].tolist() == [read + 0.5]
    fitted = document.ramp.slope
    keys(window, "V")
    assert document.ramp.vetoed[read]
    assert document.ramp.slope != fitted
    keys(window, "Ctrl+Z")
    assert document.ramp.slope == fitted

    click(plots.reads, plots.reads.point_at(14, np.mean(plots.reads.view_box.viewRange()[1])))
    keys(window, "M")
    assert document.ramp.read_flags[13] == ReadFlag.HAND_MASKED
    dialog = window.files.export()
    dialog.folder_edit.setText(str(tmp_path))
    gui.waitUntil(window.autosave.path.exists, timeout=PATIENCE)
    with main_window(gui, window.autosave.path) as second:
        assert second.document.plan == document.plan
    QTest.keyClick(dialog.folder_edit, Qt.Key.Key_Return)
    settle(window)
    with fits.open(tmp_path / "sim_uncal_slopes.fits") as hdus:
        assert hdus["SCI"].data[at] == np.float32(document.ramp.slope)
        assert hdus["FLAGS"].data[at] & Flag.HAND_EDITED.value
    with main_window(gui, *tmp_path.glob("*.toml")) as second:
        assert second.document.plan == document.plan


def test_suspects_are_stepped_through_and_jumps_are_injected(window):
    panel = vetting(window)
    document = window.document
    keys(window, "N")
    first = document.dce, document.pixel
    assert panel.table.row["effect"] == panel.table.rows["effect"].max()
    keys(window, "A")
    assert (document.dce, document.pixel) != first
    assert [edit.action for edit in document.plan.edits] == ["accept"]
    show_tab(window, "Contact sheet")
    assert panel.sheet.plot.cells[0].name.startswith(f"int. {first[0] + 1} ")
    show_tab(window, "Injection")
    panel.injection.trials.setValue(100)
    QTest.mouseClick(panel.injection.button, LEFT)
    settle(window)
    assert panel.injection.runs[0][1].fraction[-1] > 0.9


def write_rates(truth, folder):
    """The true rates, but for one ramp."""
    rates = np.repeat(truth.rate[None], 3, axis=0)
    rates[2, 30, 11] += 40
    return write_jwst_rates(folder / "sim_rateints.fits", truth.path, rates)


def test_a_click_on_the_largest_difference_from_the_pipeline_goes_to_its_ramp(window, truth, tmp_path):
    document = window.document
    table = vetting(window).pipeline_list.table
    drop(window, write_rates(truth, tmp_path))
    assert table.isVisible()
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(table.model().index(0, 2)).center())
    settle(window)
    assert (document.dce, document.pixel) == (2, (30, 11))
    assert ramps(window).array.image[30, 11] == pytest.approx(-40, abs=1.5)
    assert show_on_array(window, ArrayQuantity.PIPELINE_RATE)[30, 11] == 45

    listed = table.ramp
    keys(window, "D")
    assert listed not in table.ramps.ramps()
    QTest.mouseClick(vetting(window).pipeline_list.close_button, LEFT)
    settle(window)
    assert ramps(window).array.quantity == ArrayQuantity.SLOPE
    assert not len(table.ramps.order)


def test_rates_of_other_ramps_are_refused_and_the_earlier_ones_stay(gui, truth, tmp_path, monkeypatch):
    good = write_rates(truth, tmp_path)
    wrong = write_jwst_rates(tmp_path / "other_rate.fits", truth.path, np.ones((5, 5)))
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(wrong), ""))
    with main_window(gui, truth.path, good) as window:
        QTest.mouseClick(vetting(window).pipeline_list.open_button, LEFT)
        settle(window)
        assert "other_rate.fits" in window.document.background.error
        assert not window.document.background.error_details
        assert window.document.rates.comparison.path == good


def test_a_drag_refits_the_ramp_of_a_large_frame_and_leaves_its_picture_alone(in_parts, window, truth, monkeypatch):
    document = window.document
    array = ramps(window).array
    go_to_hit(window, truth.hits[0])
    assert not document.detail.whole
    drawn = []
    followed = []
    draw = array.canvas.draw
    monkeypatch.setattr(array.canvas, "draw", lambda *arguments: drawn.append(1) or draw(*arguments))

    def note_line():
        followed.append(-ramps(window).plots.downward_line.value())

    drag_slider(field(window, "threshold"), 0.0, during=note_line)
    assert len(set(followed)) == 4
    assert not drawn
    assert array.canvas._stale
    settle(window)
    assert len(drawn) == 1
    assert not array.canvas._stale
    assert vetting(window).changes.gained > 0
    assert document.previous_outcome is None
    np.testing.assert_array_equal(array.image, document.outcome.slopes.slope[document.dce])


def test_the_zoom_goes_to_the_pixel_and_follows_the_suspects(window):
    box = ramps(window).array.canvas.view_box
    keys(window, "Shift+Z")
    for _ in range(4):
        keys(window, "N")
        y, x = window.document.pixel
        assert box.viewRect().contains(x + 1, y + 1)
        assert box.viewRect().width() < 30
    keys(window, "Shift+Z")
    assert box.viewRect().width() >= 48


def test_too_many_flags_are_marked_only_after_a_zoom(window, truth, monkeypatch):
    array = ramps(window).array
    hits = truth.hits[truth.hits[:, 0] == truth.hits[0, 0]]
    monkeypatch.setattr(flag_marks, "MOST_MARKS", len(hits) - 2)
    go_to_hit(window, hits[0])
    show_on_array(window, ArrayQuantity.FLAGS)
    assert "Zoom in" in array.canvas.legend.title
    keys(window, "Shift+Z")
    assert (hits[0, 3] + 1, hits[0, 2] + 1) in zip(*array.marks[Flag.JUMP].getData(), strict=True)


def test_the_fit_of_unevenly_spaced_reads_is_drawn_at_every_read(gui, tmp_path):
    truth = write_wfc3(tmp_path / "isim01aaq_raw.fits", times=(0, 3, 6, 9, 12, 37, 62, 87, 112), hits=0)
    with main_window(gui, truth.path) as window:
        plots = ramps(window).plots
        assert not window.workspace.timeline.isVisible()
        assert "unevenly spaced" in plots.significance.labels["bottom"]
        model = window.document.ramp.model
        fitted = np.flatnonzero(np.isfinite(model))
        x, y = plots.model.getData()
        assert len(fitted) > 5
        ramp = window.document.ramp
        assert np.abs(ramp.residual[fitted]).max() < 0.02 * np.ptp(ramp.corrected) + 40
        np.testing.assert_allclose(np.interp(fitted + 1, x[np.isfinite(y)], y[np.isfinite(y)]), model[fitted])
