"""Regions, catalogues, contours and SAMP, through the Overlay menu."""

import threading

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QFileDialog
from regions import Regions

from mipscore.analysis.sky.maps import SkyMap
from mipscore.io.archive.finished_images import finished_images
from mipsview.views.mosaic.overlays.dialogs import FluxDialog, LevelsDialog
from support.gui import LEFT, PATIENCE, click, press, settle
from support.samp import isolate, listener, running_hub
from support.star_field import FLUX, FWHM, SKY, STAR, star_pixel, write_star_image

PLACE = f"{STAR[0]},{STAR[1]}"


def pick(view, *texts):
    """Click the Overlay button, then the entry that starts with each text."""
    found = []

    def walk():
        menu = view.overlay_menu
        try:
            for text in texts:
                action = next(each for each in menu.actions() if each.text().startswith(text))
                click(menu, menu.actionGeometry(action).center())
                while action.menu() and not action.menu().isVisible() and menu.isVisible():
                    QTest.qWait(10)  # a submenu opens after a pause
                found.append(text)
                menu = action.menu()
        finally:
            view.overlay_menu.close()

    QTimer.singleShot(0, walk)
    QTest.mouseClick(view.overlay_menu.button, LEFT)
    QApplication.processEvents()  # in some versions of Qt the click returns before the menu has closed
    assert found == list(texts)


@pytest.fixture
def choose(view, monkeypatch):
    """`pick`, with an answer for the file dialog, and wait for the outcome."""

    def choose(*texts, path=""):
        for name in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))
        pick(view, *texts)
        settle(view)

    return choose


@pytest.fixture
def messages(view):
    seen = []
    view.document.message.connect(seen.append)
    return seen


def key(view, keys):
    view.activateWindow()
    settle(view)
    press(view, keys)
    settle(view)


def view_image(view, path):
    view.document.set_images(finished_images([path]), SkyMap.read(path, needs_wcs=False))
    settle(view)


def drawn(view, index=0):
    """Arcsec from the star to each point that is drawn for an overlay."""
    items = view.overlay_menu.overlays.entries[index].items[0].items
    x, y = np.hstack([each.getData() for each in items]) - 1
    row, column = star_pixel(view.document)
    return np.hypot(x - column, y - row)[np.isfinite(x)] * view.display.shown.current.grid.pixel_size


def legend(view):
    return [name for _, name in view.display.main.canvas.legend.entries()]


def test_regions_are_drawn_follow_the_band_hide_and_go(view, choose, messages, tmp_path):
    (tmp_path / "a.reg").write_text(f'fk5\ncircle({PLACE},30") # text={{star}}')
    choose("DS9 regions", path=tmp_path / "a.reg")
    assert messages[-1] == "a.reg: 1 of 1 regions are on this image"
    for name in ("mips70", "mips160"):
        view.document.switch_to(name)
        settle(view)
        np.testing.assert_allclose(drawn(view), 30, atol=0.05)
    view.grab()
    assert view.overlay_menu.overlays.entries[0].items[0].names.written == ["star"]
    key(view, "Shift+V")
    assert "a.reg" not in legend(view)
    choose("a.reg", "Show")
    assert "a.reg" in legend(view)
    choose("a.reg", "Remove")
    assert "a.reg" not in legend(view) and not view.overlay_menu.overlays.entries


def test_a_bad_file_is_named_and_nothing_is_drawn(view, choose, tmp_path):
    (tmp_path / "bad.txt").write_text("nothing of use")
    for entry in ("DS9 regions", "Catalogue", "Contours of another"):
        choose(entry, path=tmp_path / "bad.txt")
        assert "bad.txt" in view.document.background.error and not view.overlay_menu.overlays.entries


def test_regions_are_measured_looked_at_and_saved(view, choose, tmp_path, monkeypatch):
    (tmp_path / "a.reg").write_text(f'icrs\nbox({PLACE},70",76",10)\nannulus({PLACE},55",80")')
    choose("DS9 regions", path=tmp_path / "a.reg")
    choose("a.reg", "Measure")
    dialog = view.findChild(FluxDialog)
    (row,) = dialog.rows
    assert (row.found.flux, row.found.sky) == pytest.approx((FLUX, SKY), rel=0.01) and row.found.exact
    table = dialog.table
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(table.model().index(0, 0)).center())
    assert view.display.main.centre == pytest.approx(star_pixel(view.document)[::-1], abs=0.01)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out"), ""))
    QTest.mouseClick(dialog.save_button, LEFT)
    assert Table.read(tmp_path / "out.ecsv")["FLUX"][0] == row.found.flux
    QTest.mouseClick(dialog.save_button, LEFT)
    assert "already exists" in view.document.background.error
    view.document.switch_to("mips160")
    settle(view)
    assert "Measure again" in dialog.note.text()


def test_a_catalogue_is_drawn_and_gives_the_flux_of_the_aperture_tool(view, choose, messages, tmp_path):
    (tmp_path / "c.csv").write_text(f"name,ra,dec\nfar,{STAR[0] + 5},0\nstar,{PLACE}\n")
    choose("Catalogue", path=tmp_path / "c.csv")
    assert messages[-1] == "c.csv: 1 of 2 sources are on this image"
    assert drawn(view) == pytest.approx([0], abs=0.01)
    key(view, "E")
    choose("c.csv", "Measure")
    dialog = view.findChild(FluxDialog)
    QTest.keyClick(dialog.table, Qt.Key.Key_Space)
    settle(view)
    assert [row.name for row in dialog.rows] == ["star"]
    assert dialog.rows[0].found.flux == pytest.approx(view.aperture_tool.reading.now.flux, rel=1e-6)


def test_contours_of_a_turned_image_at_a_typed_level(view, choose, tmp_path):
    path = write_star_image(tmp_path / "other.fits", 1.0)
    choose("Contours of another", path=path)
    assert len(view.overlay_menu.overlays.entries[0].drawing.levels) == 5
    choose("other.fits", "Levels")
    dialog = view.findChild(LevelsDialog)
    for text in ("half", f"{(fits.getdata(path).max() + SKY) / 2:.3f}"):
        assert dialog.isVisible() and dialog.problem.isVisible() == (text != "half")
        dialog.levels.selectAll()
        QTest.keyClicks(dialog.levels, text)
        QTest.keyClick(dialog.levels, Qt.Key.Key_Return)
    settle(view)
    np.testing.assert_allclose(drawn(view), FWHM / 2, atol=0.2)
    choose("Contours of this")
    assert "mips70 contours" in legend(view) and drawn(view, 1).min() < FWHM


def test_the_aperture_the_cut_and_the_marks_go_out_as_regions(view, choose, messages, tmp_path):
    choose("Save the aperture", path=tmp_path / "out.reg")
    assert messages[-1].startswith("There is nothing to save")
    canvas = view.display.main.canvas
    (y, x) = star_pixel(view.document)
    for tool in "CEM":
        key(view, tool)
        click(canvas, canvas.point_at(x + 1, y + 1))
        settle(view)
    choose("Save the aperture", path=tmp_path / "out.reg")
    circle, annulus, line, mark = Regions.read(tmp_path / "out.reg")
    assert (circle.center.ra.deg, circle.center.dec.deg) == pytest.approx(view.aperture_tool.position, abs=1e-7)
    radii = circle.radius, annulus.inner_radius, annulus.outer_radius, mark.radius
    assert [each.to_value("arcsec") for each in radii] == pytest.approx([35, 39, 65, view.mask_tool.radius.value()])
    assert (line.end.ra.deg, line.end.dec.deg) == pytest.approx(view.cut_tool.ends[1], abs=1e-7)


def test_sending_leaves_the_window_alive_and_says_when_there_is_no_hub(
    gui, view, choose, messages, tmp_path, monkeypatch
):
    isolate(monkeypatch, tmp_path)
    choose("Send the image")
    assert view.document.background.error.startswith("No SAMP hub is running")
    (tmp_path / "c.csv").write_text(f"ra,dec\n{PLACE}\n")
    choose("Catalogue", path=tmp_path / "c.csv")
    may_answer = threading.Event()
    with (
        running_hub() as hub,
        listener(hub, "image.load.fits", "DS9", before_reply=lambda: may_answer.wait(60)) as images,
        listener(hub, "table.load.votable", "topcat") as tables,
    ):
        pick(view, "Send the image")
        gui.waitUntil(lambda: bool(images), timeout=PATIENCE)
        assert view.document.background.is_working("samp")
        may_answer.set()
        settle(view)
        assert messages[-1] == "Sent mips70_mosaic to DS9."
        choose("c.csv", "Measure")
        QTest.mouseClick(view.findChild(FluxDialog).send_button, LEFT)
        settle(view)
    assert messages[-1] == "Sent mips70_c_fluxes to topcat."
    np.testing.assert_array_equal(fits.getdata(images[0], "SCI"), view.document.result.sky.mosaic.sci)
    assert Table.read(tables[0])["FLUX"][0] == pytest.approx(FLUX, rel=0.01)


def test_an_opened_image_takes_overlays_unless_it_has_no_wcs(view, choose, tmp_path):
    (tmp_path / "a.reg").write_text("image\nellipse(71,81,20,15,30)\nbox(110,81,10,10,0) # background")
    view_image(view, write_star_image(tmp_path / "star.fits", 3.0, "Jy/pixel"))
    choose("DS9 regions", path=tmp_path / "a.reg")
    choose("a.reg", "Measure")
    assert view.findChild(FluxDialog).rows[0].found.flux == pytest.approx(3, rel=1e-3)
    fits.writeto(tmp_path / "plain.fits", np.eye(161))
    view_image(view, tmp_path / "plain.fits")
    assert "a.reg" not in legend(view) and not view.overlay_menu.actions()[0].isEnabled()
