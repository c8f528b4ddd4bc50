from dataclasses import replace

from astropy.io import fits
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtTest import QTest

from mipscore.instrument.edits import Edit
from mipscore.mosaic.regions import SkyRegion
from mipsview.dialogs.export_dialog import ExportDialog
from support.gui import LEFT, settle
from support.simulated import tiny
from support.window import export, keys, main_window


def open_dialog(window):
    keys(window, "Ctrl+E")
    return next(each for each in window.findChildren(ExportDialog) if each.isVisible())


def tick(box):
    QTest.mouseClick(box, LEFT, pos=QPoint(6, box.height() // 2))


def test_typing_replaces_the_path_and_only_the_chosen_band_and_products_are_written(
    gui, small_scan_folder, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with main_window(gui, tiny(160), small_scan_folder) as window:
        keys(window, "D")
        dialog = open_dialog(window)
        QTest.keyClicks(dialog.focusWidget(), "out")
        assert "spectrum" not in dialog.product_boxes
        for box in dialog.band_boxes.values():
            tick(box)
        assert not dialog.export_button.isEnabled()
        for box in (dialog.band_boxes["mips160"], dialog.product_boxes["frames"], dialog.product_boxes["latent"]):
            tick(box)
        QTest.keyClick(dialog.folder_edit, Qt.Key.Key_Return)
        settle(window)
        assert window.session.unsaved, "the recipe of the other band was not written"
    assert sorted(each.name for each in (tmp_path / "out").iterdir()) == ["mips160_mosaic.fits", "mips160_recipe.toml"]


def test_nedits_is_the_count_that_the_window_shows(window, tmp_path):
    document = window.document
    (ra, dec) = window.document.sky_position
    stroke = tuple(SkyRegion(kind="source", ra=ra, dec=dec + step / 3600, radius=20) for step in (0, 12, 24))
    accepted = Edit.at("accept", document.observation, 5, (20, 3))
    document.apply(replace(document.plan, regions=stroke, edits=(accepted,)), "By hand")
    keys(window, "D")
    export(window, tmp_path)
    assert window.workspace.observation_bar.edits_button.text() == "Hand edits: 2"
    assert fits.getval(tmp_path / "mips70_mosaic.fits", "NEDITS") == 2


def test_the_window_warns_of_the_blue_leak_and_exports_a_report_that_does(gui, tmp_path):
    with main_window(gui, tiny(160)) as window:
        assert window.warning_banner.isVisible() and "blue leak" in window.warning_banner.label.text()
        dialog = open_dialog(window)
        QTest.keyClicks(dialog.focusWidget(), str(tmp_path / "out"))
        tick(dialog.product_boxes["report"])
        tick(dialog.product_boxes["split"])
        QTest.keyClick(dialog.folder_edit, Qt.Key.Key_Return)
        settle(window)
    assert b"blue leak" in (tmp_path / "out/mips160_report.html").read_bytes()
    assert fits.getval(tmp_path / "out/mips160_sci.fits", "WARNLEAK")
