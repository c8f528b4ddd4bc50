"""Finished images in the whole window: opened by path, menu and drop, then measured."""

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtCore import QMimeData, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent
from PyQt6.QtWidgets import QApplication, QFileDialog

import mipscore
from mipsview.views.mosaic.header_viewer import HeaderViewer
from support.gui import LEFT, PLAIN, click_pixel, hover, settle
from support.mosaic_view import enter, figures, pick
from support.star_field import FLUX, SKY, STAR, star_field, write_star_image
from support.window import answer, keys, main_window


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "out"
    for band in (160, 70):
        mipscore.reduce(star_field(band)).write(folder, per_dce=True)
    return folder


def drop(window, path):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path))])
    window.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, data, LEFT, PLAIN))
    settle(window)


def mosaic_view(window):
    assert not window.document.background.error, window.document.background.error_details
    return window.workspace.views["mosaic"]


def test_an_export_folder_shows_each_band_with_its_layers_flux_and_header(gui, exported):
    with main_window(gui, exported) as window:
        view = mosaic_view(window)
        assert view.isVisible() and not window.workspace.step_list.isVisible()
        assert window.windowTitle().startswith("out") and "MIPS 70 µm" in window.status.readout.text()
        for key, name in ("2", "ERR"), ("4", "ERR"), ("1", "SCI"):  # a file has no Removed layer
            keys(window, key)
            np.testing.assert_array_equal(view.display.main.image, fits.getdata(exported / "mips70_mosaic.fits", name))
        keys(window, "3", "I")
        assert view.tool is view.aperture_tool and np.nanmax(view.display.main.image) == pytest.approx(12, abs=0.1)
        enter(view.go_to_box, "{}, {}".format(*STAR))
        assert figures(view.aperture_tool.table.now[1])[0] == pytest.approx(FLUX, rel=0.01)
        assert figures(view.aperture_tool.table.now[2])[0] == pytest.approx(1.21 * FLUX, rel=0.01)
        keys(window, "Ctrl+B")
        assert view.image_box.currentText() == "mips160_mosaic.fits"
        assert view.aperture_tool.reading.now.published.factor == 2.603
        assert view.aperture_tool.position == pytest.approx(STAR)
        keys(window, "K")
        pick(view.image_box, "mips70_mosaic.fits")
        keys(window, "Shift+K", "Ctrl+Z")
        reading = view.aperture_tool.reading
        assert reading.then.flux == pytest.approx(FLUX, rel=0.01)
        assert reading.then.correction.factor > 2 > reading.now.correction.factor  # each band has its own PSF
        keys(window, "H")
        assert "BAND    =                   70" in view.findChild(HeaderViewer).text.toPlainText()


def test_an_image_takes_the_place_of_a_reduction_and_gives_it_back(
    gui, monkeypatch, tmp_path, head_start, small_scan_folder
):
    image = write_star_image(tmp_path / "star.fits", FLUX, "Jy/pixel")
    with main_window(gui, small_scan_folder) as window:
        window.document.change_setting("jumps", "threshold", 5.0)
        answer(monkeypatch, "Cancel")
        drop(window, image)
        assert window.document.is_open
        answer(monkeypatch, "Discard")
        drop(window, image)
        view = mosaic_view(window)
        assert "converted from Jy/pixel" in window.status.readout.text() and not window.isWindowModified()
        enter(view.aperture_tool.boxes["radius"], "40")
        assert figures(view.aperture_tool.table.now[1])[0] == pytest.approx(FLUX, rel=0.005)
        assert view.aperture_tool.table.now[2].text() == "–"  # it is not a MIPS image
        asking = ("Open", "Quit", "Build", "About", "Keys", "Getting", "Send")
        for action in [each for menu in window.menus.menus.values() for each in menu.actions()]:
            if action.isVisible() and not action.text().startswith(asking) and not action.text().endswith("…"):
                action.trigger()
                settle(window)
        assert mosaic_view(window).isVisible()
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(small_scan_folder))
        window.menus.actions["open_folder"].trigger()
        settle(window)
        assert window.workspace.step_list.isVisible() and window.document.images.shown is None
        assert view.tool is view.pixel_tool and view.display.shown.current.result is window.document.result


def test_an_image_without_wcs_or_unit_is_measured_in_pixels_and_given_neither(gui, monkeypatch, tmp_path):
    image = np.full((40, 60), SKY)
    image[12, 44] += 500
    hdus = [fits.PrimaryHDU(image), fits.ImageHDU(2 * image, fits.Header({"BUNIT": "s"}), "TIME")]
    fits.HDUList(hdus).writeto(tmp_path / "bare.fits")
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(tmp_path / "bare.fits")], ""))
    with main_window(gui) as window:
        keys(window, "Ctrl+Shift+O")
        view = mosaic_view(window)
        pane = view.display.main
        tool = view.aperture_tool
        assert "no celestial WCS" in view.warning.text() and pane.marks.grid is None
        assert pane.canvas.unit == "Value (no unit given)"
        hover(pane.canvas, pane.point_of(12, 44))
        assert view.readout.text() == "x 45  y 13 · 510"
        click_pixel(pane, 25, 15)
        settle(window)
        assert tool.reading.now.flux == pytest.approx(0, abs=1e-6)
        enter(view.go_to_box, "45, 13")
        tool.copy_button.click()
        row = dict(zip(*(line.split("\t") for line in QApplication.clipboard().text().splitlines()), strict=True))
        assert [float(row[name]) for name in ("x", "y", "pixel_sum")] == pytest.approx([45, 13, 500])
        pick(view.layer_box, "1 TIME")
        assert pane.canvas.unit == "1 TIME (s)" and pane.image.max() == 1020
        (tmp_path / "cut.fits").write_bytes((tmp_path / "bare.fits").read_bytes()[:5000])
        drop(window, tmp_path / "cut.fits")
        assert "cut.fits" in window.error_banner.label.text() and window.document.images.shown.name == "bare.fits"
