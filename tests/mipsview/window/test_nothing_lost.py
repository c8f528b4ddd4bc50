"""Work outlasts opening, saving and reading again, and what is cancelled can be taken up."""

import contextlib
import shutil
import threading

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QFileDialog

from mipscore.pipeline import export as products
from mipscore.pipeline.job import Job
from mipscore.pipeline.recipe import Recipe, names_in
from mipscore.simulate.parameters import ObservingPlan
from mipsview.views.ramps import comparisons
from mipsview.views.vetting import panel
from support.gui import LEFT, PATIENCE, press, settle
from support.simulated import raw_files, simulated
from support.window import answer, export, keys, main_window


def small_160():
    return simulated(band=160, aorkey=7, plan=ObservingPlan(legs=1, leg_dces=12, stim_period=5))


@contextlib.contextmanager
def held(owner, name, when=lambda *_: True):
    """Calls of a function wait until the block ends. Yields an event that tells when one is waiting."""
    reached = threading.Event()
    release = threading.Event()
    function = getattr(owner, name)

    def waiting(*arguments):
        if when(*arguments):
            reached.set()
            assert release.wait(PATIENCE / 1000)
        return function(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, waiting)
        try:
            yield reached
        finally:
            release.set()


@pytest.mark.parametrize(("button", "band", "edits"), [("Cancel", 70, 1), ("Discard", 160, 0)])
def test_work_done_while_other_files_open_is_not_dropped_unasked(window, monkeypatch, button, band, edits):
    asked = answer(monkeypatch, button)
    with held(Job, "load"):
        window.files.open([small_160()])
        press(window, "D")
    settle(window)
    document = window.document
    assert (len(asked), document.observation.band, len(document.plan.edits)) == (1, band, edits)
    assert not document.stale


def test_after_an_error_is_dismissed_reading_again_means_the_files_that_are_open(window, tmp_path):
    window.files.open([tmp_path])
    settle(window)
    QTest.mouseClick(window.error_banner.buttons["Dismiss"], LEFT)
    keys(window, "Ctrl+F5")
    assert not window.error_banner.isVisible()
    keys(window, "Ctrl+I")
    assert "42 DCEs" in window.inspect_panel.report.toPlainText()


def test_resume_finishes_the_reading_that_gave_way_to_a_bad_path(gui, small_scan_folder, tmp_path):
    with main_window(gui) as window:
        with held(Job, "load", lambda job, progress, limit=None: limit is None) as reached:
            window.files.open([small_scan_folder])
            gui.waitUntil(reached.is_set, timeout=PATIENCE)
            window.files.open([tmp_path])
        settle(window)
        assert window.document.partly_read and window.error_banner.isVisible()
        keys(window, "F5")
        assert len(window.document.observation) == 42 and not window.document.stale


def test_a_band_that_a_reading_leaves_out_keeps_its_work_in_the_window_and_the_recipe(
    gui, small_scan_folder, tmp_path, monkeypatch
):
    def read_only(aorkeys):
        keys(window, "Ctrl+I")
        line = window.inspect_panel.form.fields["aorkeys"]
        line.selectAll()
        QTest.keyClicks(line, f"{aorkeys} \r")
        QTest.mouseClick(window.inspect_panel.read_button, LEFT)
        window.inspect_panel.close()
        window.activateWindow()
        settle(window)

    path = tmp_path / "work.toml"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    with main_window(gui, small_scan_folder, small_160()) as window:
        keys(window, "D", "Ctrl+S")
        read_only("7")
        assert list(window.document.by_name) == ["mips160"]
        asked = answer(monkeypatch, "No")
        keys(window, "Ctrl+S")
        assert "mips70" in asked[0] and names_in(Recipe.load(path)) == ["mips70", "mips160"]
        read_only("")
        assert len(window.document.by_name["mips70"].plan.edits) == 1
        keys(window, "Ctrl+S")
        assert len(asked) == 1 and not window.session.unsaved


def test_saving_asks_before_it_drops_a_band_whose_files_have_gone(gui, small_scan_folder, tmp_path, monkeypatch):
    path = tmp_path / "work.toml"
    folder = shutil.copytree(small_160(), tmp_path / "data")
    with main_window(gui, small_scan_folder, folder) as window:
        window.session.save(path)
    for file in raw_files(folder):
        file.unlink()
    with main_window(gui, path) as window:
        asked = answer(monkeypatch, "Yes")
        keys(window, "D", "Ctrl+S", "D", "Ctrl+S")
    assert len(asked) == 1 and "mips160" in asked[0] and names_in(Recipe.load(path)) == ["mips70"]


def test_a_band_that_cannot_be_reduced_is_named_and_the_rest_are_exported(gui, small_scan_folder, tmp_path):
    (tmp_path / "stray").mkdir()
    for file in raw_files(small_160())[1:4]:  # no stim flash among them
        shutil.copy(file, tmp_path / "stray")
    with main_window(gui, small_scan_folder, tmp_path / "stray") as window:
        keys(window, "D")
        export(window, tmp_path / "out")
        assert {file.name[:7] for file in (tmp_path / "out").glob("*")} == {"mips70_"}
        assert "mips160 was not exported" in window.error_banner.label.text()
    with main_window(gui, tmp_path / "stray") as window:
        export(window, tmp_path / "none")
        assert "cannot be calibrated" in window.error_banner.label.text() and not (tmp_path / "none").exists()


def test_an_empty_mosaic_is_not_exported(gui, tmp_path):
    shutil.copytree(small_160(), tmp_path / "data")
    (dark,) = (tmp_path / "data").rglob("*_DARK.fits")
    fits.writeto(dark, np.where(np.indices((3, 20))[0] == 1, 1.0, np.nan), overwrite=True)  # only the gap has a value
    with main_window(gui, tmp_path / "data") as window:
        export(window, tmp_path / "out")
        assert "mosaic is empty" in window.error_banner.label.text() and not (tmp_path / "out").exists()


def test_an_export_that_is_cancelled_while_it_writes_leaves_nothing(window, gui, tmp_path):
    with held(products, "_frame_hdus") as reached:
        window.session.export(tmp_path / "out")
        gui.waitUntil(lambda: reached.is_set() and window.status.cancel_button.isVisible(), timeout=PATIENCE)
        QTest.mouseClick(window.status.cancel_button, LEFT)
    settle(window)
    assert not (tmp_path / "out").exists()


def test_a_cancelled_ranking_resumes(window, gui):
    vetting = window.workspace.views["vetting"]
    with held(panel, "find_suspects") as reached:
        press(window, "D")
        gui.waitUntil(lambda: reached.is_set() and window.status.cancel_button.isVisible(), timeout=PATIENCE)
        QTest.mouseClick(window.status.cancel_button, LEFT)
    settle(window)
    assert vetting.table.ramps.stale and window.status.resume_button.isVisible()
    keys(window, "F5")
    assert not vetting.table.ramps.stale and not window.status.resume_button.isVisible()


def test_a_cancelled_comparison_resumes(window, gui):
    array = window.workspace.views["ramps"].array
    window.document.select_step("dark")
    with held(comparisons.Reduction, "run") as reached:
        array.quantity_box.setCurrentText("Step's effect")
        gui.waitUntil(lambda: reached.is_set() and window.status.cancel_button.isVisible(), timeout=PATIENCE)
        press(window, "Ctrl+.")
    settle(window)
    assert array.image is None
    keys(window, "F5")
    assert array.image is not None
