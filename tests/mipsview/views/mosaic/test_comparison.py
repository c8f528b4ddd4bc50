import numpy as np
import pytest
from PyQt6.QtCore import QPoint

from support.gui import PATIENCE, RIGHT, drag, press, settle
from support.mosaic_view import choose
from support.star_field import FLUX, SKY, star_pixel, write_star_image


@pytest.fixture
def filtered(view):
    """A has the sky; the median filters have since taken it out."""
    choose(view.compare_button, view.pin_action)
    view.document.change_setting("median_filter", "enabled", True)
    settle(view)
    return view


def test_the_difference_shows_what_a_setting_did(filtered):
    press(filtered, "-")
    settle(filtered)
    assert np.nanmedian(filtered.display.main.image) == pytest.approx(-SKY, abs=0.1)
    assert filtered.comparison.text() == "A → now: Median filters off → on"
    choose(filtered.compare_button, filtered.forget_action)
    settle(filtered)
    assert filtered.display.main.image is filtered.document.result.sci


def test_blinking_alternates_the_two_at_one_scale(filtered, gui):
    pane = filtered.display.main
    press(filtered, "B")
    settle(filtered)
    limits = pane.limits
    for title, level in (("A", SKY), ("Now", 0)):
        gui.waitUntil(lambda title=title: pane.canvas.legend.title.strip() == title, timeout=PATIENCE)
        assert np.nanmedian(pane.image) == pytest.approx(level, abs=0.1)
        assert pane.limits == limits


def test_side_by_side_panes_pan_and_change_contrast_together(filtered):
    press(filtered, "S")
    settle(filtered)
    main, beside = filtered.display.panes
    assert np.nanmedian(beside.image) == pytest.approx(SKY, abs=0.1)
    for pane in (main, beside):
        before = main.centre
        colours = main.canvas.image_item.lut.copy()
        drag(pane.canvas, QPoint(120, 200), QPoint(160, 230))
        drag(pane.canvas, QPoint(120, 200), QPoint(140, 200), RIGHT)
        assert main.centre[0] < before[0] - 5
        np.testing.assert_allclose([*beside.centre, beside.scale], [*main.centre, main.scale], rtol=1e-3)
        assert (main.canvas.image_item.lut != colours).any()
        np.testing.assert_array_equal(beside.canvas.image_item.lut, main.canvas.image_item.lut)


def test_a_result_on_another_grid_is_compared_on_the_same_sky(view):
    document = view.document
    press(view, "K")
    document.apply(document.plan.changed("grid", pixel_size=3.0, orientation="angle", angle=40.0), "Turn")
    press(view, "-")
    settle(view)
    difference = view.display.main.image
    assert difference.shape == document.result.sci.shape
    # Coarser pixels blur the star, but a difference on the same sky has neither flux nor a dipole.
    y, x = np.indices(difference.shape) - np.reshape(star_pixel(document), (2, 1, 1))
    near = np.hypot(y, x) < 12
    moments = [(difference * each)[near].sum() / (document.result.sci - SKY)[near].sum() for each in (1, y, x)]
    np.testing.assert_allclose(moments, 0, atol=0.02)


def test_a_fits_image_opens_beside_the_mosaic_with_its_star_in_the_same_place(view, tmp_path):
    view.open_image(write_star_image(tmp_path / "other.fits", FLUX))
    settle(view)
    image = view.display.beside.image
    assert view.display.beside.isVisible()
    np.testing.assert_allclose(np.unravel_index(np.nanargmax(image), image.shape), star_pixel(view.document), atol=0.6)
    assert view.comparison.text() == "A: other.fits"
    view.document.switch_to("mips160")
    settle(view)
    assert not view.display.beside.isVisible()


def test_an_image_of_other_sky_or_a_bad_file_says_so(view, tmp_path):
    view.open_image(write_star_image(tmp_path / "far.fits", FLUX, centre=(330.0, -30.0)))
    press(view, "E")
    settle(view)
    assert view.display.shown.problem == "A shows another part of the sky."
    (tmp_path / "bad.fits").write_text("not FITS")
    view.open_image(tmp_path / "bad.fits")
    settle(view)
    assert "bad.fits" in view.document.background.error
    assert view.display.reference.name == "far.fits"
