import numpy as np
import pytest
from PyQt6.QtCore import QPoint
from PyQt6.QtWidgets import QFileDialog

from mipsview.widgets.plotting import scaling
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.theme import theme
from support.gui import RIGHT, click_pixel, drag, hover, press, settle, show


@pytest.fixture
def view(gui):
    return show(gui, ImageView("min-max"), 500, 400)


def colour_at(view, y, x):
    picture = view.canvas.viewport().grab().toImage()
    return picture.pixelColor(view.point_of(y, x) * picture.devicePixelRatio())


def one_in_a_million():
    image = np.zeros((1000, 1000), np.float32)
    image[501, 333] = 1e6
    return image


@pytest.mark.parametrize(
    ("image", "limits"),
    [
        (np.full((8, 8), np.nan), (0, 1)),
        (np.zeros((8, 8)), (0, 1)),
        (np.array([[np.inf, 2], [2, 2]]), (2, 4)),
        (one_in_a_million(), (0, 1e6)),
    ],
)
def test_awkward_images_get_sensible_limits(view, image, limits):
    view.set_image(image)
    for method, stretch in zip(scaling.LIMITS, scaling.STRETCHES, strict=False):
        view.limits_box.setCurrentText(method)
        view.stretch_box.setCurrentText(stretch)
        view.grab()
        assert view.limits == limits


def test_click_readout_and_picture_name_the_same_pixel_with_y_up(view):
    image = np.zeros((3, 20))
    image[2, 6] = 7
    image[0, 1] = np.nan
    view.set_image(image, "Slope (DN/s)")
    settle(view)
    view.pixel_clicked.connect(lambda *pixel: view.set_marker(pixel))
    assert colour_at(view, 2, 6).name() == "#ffffff"
    assert colour_at(view, 0, 6).name() == "#000000"
    assert colour_at(view, 0, 1) == theme().colour("missing")
    assert view.point_of(2, 6).y() < view.point_of(0, 6).y()
    hover(view.canvas, view.point_of(2, 6))
    assert view.readout.text() == "x 7  y 3  ·  7 DN/s"
    for offset in (-0.4, 0.4):
        click_pixel(view, 2 + offset, 6 + offset)
        assert view.marker == (2, 6)
    view.canvas.setFocus()
    for key in ("Up", "Down", "Right"):
        press(view, key)
    assert view.marker == (1, 7)


def test_a_right_drag_changes_the_colours_and_not_the_limits(view):
    view.set_image(np.arange(25.0).reshape(5, 5))
    settle(view)
    before = colour_at(view, 2, 2).lightness()
    drag(view.canvas, QPoint(200, 150), QPoint(300, 150), RIGHT)
    assert colour_at(view, 2, 2).lightness() < before - 30
    assert view.limits == (0, 24)
    assert not view.canvas.menu.isVisible()


@pytest.mark.parametrize(("entry", "start"), [("CSV", b"x (pixel)"), ("SVG", b"<?xml"), ("PNG", b"\x89PNG")])
def test_a_file_is_of_the_kind_chosen_in_the_menu_whatever_its_name(view, tmp_path, monkeypatch, entry, start):
    view.set_image(np.eye(3))
    monkeypatch.setattr(QFileDialog, "exec", lambda _: 1)
    monkeypatch.setattr(QFileDialog, "selectedFiles", lambda _: [str(tmp_path / "threshold_4.5")])
    next(action for action in view.canvas.menu.actions() if entry in action.text()).trigger()
    assert (tmp_path / "threshold_4.5").read_bytes().startswith(start)


def test_zscale_hugs_the_background_and_the_stretches_have_ds9s_curves():
    image = np.random.default_rng(0).normal(10, 1, (100, 100))
    image[::13, ::7] = 1e4
    assert scaling.find_limits(image, "zscale") == pytest.approx((7, 16), abs=1)
    assert scaling.find_limits(np.arange(101.0)[None], "95%") == pytest.approx((2.5, 97.5))
    x = np.linspace(0, 1, 4096)
    curves = x, np.sqrt(x), np.log1p(1000 * x) / np.log(1001), np.arcsinh(10 * x) / np.arcsinh(10)
    for stretch, curve in zip(scaling.STRETCHES, curves, strict=True):
        assert np.array_equal(scaling.quantise(x, (0, 1), stretch), 1 + np.rint(254 * curve))


def test_an_image_that_is_coloured_in_strips_looks_the_same(monkeypatch):
    image = np.random.default_rng(0).normal(size=(37, 20))
    image[5, 5] = np.nan
    whole = scaling.quantise(image, (-1, 2), "sqrt")
    monkeypatch.setattr(scaling, "_AT_ONCE", 10)
    np.testing.assert_array_equal(scaling.quantise(image, (-1, 2), "sqrt"), whole)
