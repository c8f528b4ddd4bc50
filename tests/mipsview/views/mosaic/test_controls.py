import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest

from mipscore.analysis.sky.graticule import format_position
from mipsview.views.mosaic.header_viewer import HeaderViewer
from support.gui import LEFT, drag, press, settle
from support.mosaic_view import choose, enter, pick
from support.star_field import FLUX, SKY, STAR, star_pixel, write_star_image


@pytest.fixture
def panel(view):
    assert not view.scale_panel.isVisible()
    QTest.mouseClick(view.scale_button, LEFT)
    settle(view)
    return view.scale_panel


def heard(view):
    messages = []
    view.document.message.connect(messages.append)
    return messages


def test_typed_limits_hold_through_a_rerun_and_each_layer_keeps_its_own(view, panel):
    pane = view.display.main
    messages = heard(view)
    enter(panel.edits[0], "500")  # above the upper limit
    enter(panel.edits[1], "6e2")
    assert pane.limits == (500, 600)
    enter(panel.edits[0], "9")
    enter(panel.edits[1], "11")
    for bad in ("ten", "nan", "inf"):
        enter(panel.edits[1], bad)
        assert bad in messages[-1] and panel.edits[1].text() == "11"
    values, heights = panel.histogram.getData()
    assert values[heights.argmax()] == pytest.approx(SKY, abs=0.05)
    view.document.change_setting("grid", "pixel_size", 6.0)
    pick(view.layer_box, "Halves")
    enter(panel.edits[1], "0.5")
    assert pane.limits == (-0.5, 0.5) and panel.edits[0].text() == "-0.5"
    pick(view.layer_box, "Image")
    assert pane.limits == (9, 11) and panel.limits_box.currentIndex() == -1
    pick(panel.limits_box, "min-max")
    assert pane.limits == (np.nanmin(pane.image), np.nanmax(pane.image))


def test_the_picture_follows_a_limit_that_is_dragged_on_the_histogram(view, panel):
    pane = view.display.main
    plot = panel.plot
    seen = []
    low, high = pane.limits
    middle = (low + high) / 2
    drag(plot, plot.point_at(high, 1), plot.point_at(middle, 1), during=lambda: seen.append(pane.limits[1]))
    assert len(set(seen)) > 2
    assert pane.limits == pytest.approx((low, middle), abs=0.01 * (high - low))


def test_a_shares_the_limits_until_it_is_given_its_own(view, panel, tmp_path):
    main, beside = view.display.panes
    view.open_image(write_star_image(tmp_path / "bright.fits", 50 * FLUX))
    settle(view)
    limits = main.limits
    assert beside.limits == limits
    QTest.keyClick(panel.own_box, Qt.Key.Key_Space)
    assert beside.limits[1] > 2 * limits[1]
    enter(panel.edits[1], "1000")
    assert (main.limits, beside.limits[1]) == (limits, 1000)
    pick(panel.whose_box, "Now")
    enter(panel.edits[1], "12")
    assert (main.limits[1], beside.limits[1]) == (12, 1000)
    QTest.keyClick(panel.own_box, Qt.Key.Key_Space)
    assert beside.limits == main.limits


def test_an_a_without_a_unit_is_neither_subtracted_nor_measured(view, tmp_path):
    view.open_image(write_star_image(tmp_path / "bare.fits", FLUX, ""))
    press(view, "E")
    settle(view)
    assert view.display.beside.canvas.unit == "Value (no unit given)"
    assert view.aperture_tool.reading.then is None and not view.display.shown.comparable


def test_the_colour_map_is_chosen_above_the_picture(view):
    table = view.display.main.canvas.image_item
    pick(view.colour_box, "inverted grey")
    assert (table.lut[1].tolist(), table.lut[-1].tolist()) == ([255] * 3, [0] * 3)
    pick(view.layer_box, "Halves")
    assert view.colour_box.currentText() == "diverging" and not view.colour_box.isEnabled()
    pick(view.layer_box, "Image")
    assert view.colour_box.currentText() == "inverted grey"


@pytest.mark.parametrize("text", ["{} {}".format(*STAR), format_position(*STAR).replace("−", "-")])
def test_going_to_coordinates_centres_and_selects_them(view, text):
    press(view, "Ctrl+G")
    QTest.keyClicks(view.focusWidget(), text)
    press(view, "Return")
    settle(view)
    pane = view.display.main
    messages = heard(view)
    np.testing.assert_allclose(pane.centre[::-1], star_pixel(view.document), atol=0.3)
    np.testing.assert_allclose(pane.marker, star_pixel(view.document), atol=0.8)
    centre = pane.centre
    for bad, cause in (("M31", "expected RA and Dec"), ("10 80", "off the image")):
        enter(view.go_to_box, bad)
        assert cause in messages[-1] and pane.centre == centre


def test_the_header_is_that_of_the_export_and_can_be_searched(view):
    choose(view.show_button, view.header_action)
    viewer = view.findChild(HeaderViewer)
    assert "BUNIT   = 'MJy/sr" in viewer.text.toPlainText()
    QTest.keyClicks(viewer.search, "crval")
    assert [line[:6] for line in viewer.text.toPlainText().splitlines()[1:]] == ["CRVAL1", "CRVAL2"]


def test_a_drag_on_open_sky_draws_a_new_cut(view):
    press(view, "C")
    settle(view)
    pane = view.display.main
    (y, x) = star_pixel(view.document)
    centre = pane.centre
    drag(pane.canvas, pane.point_of(y - 20, x), pane.point_of(y + 10, x))
    distance, value = view.cut_tool.now.getData()
    assert distance[-1] == pytest.approx(30 * 4, abs=2) and pane.centre == centre
    assert np.average(distance, weights=value - SKY) == pytest.approx(20 * 4, abs=2)
