import numpy as np
import pytest
from PyQt6.QtWidgets import QApplication, QLabel

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.photometry import Photometry
from mipscore.pipeline.recipe import Recipe, plan_for
from mipscore.pipeline.recipe_file import recipe_writer
from mipsview.views.mosaic.flux_table import PhotometryTable
from mipsview.views.mosaic.mask_tool import DRAWN_BLANK, DRAWN_SOURCE, FOUND
from support.gui import click_pixel, drag, press, settle
from support.mosaic_view import figures
from support.star_field import FLUX, SKY, STAR, star_pixel, write_star_image
from support.wcs_headers import write_image


def use(view, *keys):
    for key in keys:
        press(view, key)
        settle(view)


def drag_on_sky(view, start, end):
    """Between two (y, x)."""
    pane = view.display.main
    drag(pane.canvas, pane.point_of(*start), pane.point_of(*end))
    settle(view)


def test_an_aperture_dragged_onto_the_star_gives_its_flux(view):
    use(view, "E")
    tool = view.aperture_tool
    star = star_pixel(view.document)
    click_pixel(view.display.main, 45, 75)
    settle(view)
    flux, error = figures(tool.table.now[1])
    assert abs(flux) < 4 * error < 20  # mJy, on blank sky
    centre = view.display.main.centre
    drag_on_sky(view, (45, 75), star)
    assert view.display.main.centre == centre
    assert figures(tool.table.now[1])[0] == pytest.approx(FLUX, rel=0.01)
    assert figures(tool.table.now[2])[0] == pytest.approx(1.21 * FLUX, rel=0.01)
    assert figures(tool.table.now[3])[0] == pytest.approx(SKY, abs=0.05)
    tool.copy_button.click()
    row = dict(zip(*(line.split("\t") for line in QApplication.clipboard().text().splitlines()), strict=True))
    assert float(row["flux_jy"]) == pytest.approx(FLUX, rel=0.01)


def test_faint_fluxes_are_given_in_a_smaller_unit(gui):
    table = PhotometryTable()
    gui.addWidget(table)
    table.show_fluxes(Photometry(1.9e-5, 1.5e-6), Photometry(2e-3, 2e-6))
    assert (table.now[1].text(), table.then[1].text()) == ("19.0 ± 1.5", "2000.0 ± 2.0")
    assert "Flux (µJy)" in [label.text() for label in table.findChildren(QLabel)]


def test_dragging_a_circle_resizes_it_and_changes_the_correction(view):
    use(view, "E")
    tool = view.aperture_tool
    click_pixel(view.display.main, *np.add(star_pixel(view.document), 3))
    tool.centre_button.click()
    settle(view)
    np.testing.assert_allclose(tool.position, STAR, atol=0.3 / 3600)
    y, x = star_pixel(view.document)
    drag_on_sky(view, (y, x - 35 / 4), (y, x - 48 / 4))
    aperture = tool.reading.aperture
    assert aperture.radius == pytest.approx(48, abs=1.5)
    assert (aperture.inner, aperture.outer) == pytest.approx((aperture.radius, aperture.radius + 26))
    assert 1.05 < figures(tool.table.now[2])[0] / figures(tool.table.now[1])[0] < 1.15
    assert "published" not in tool.note.text() and "flux nonlinearity matters" in tool.note.text()
    tool.has_annulus.click()
    settle(view)
    assert tool.reading.aperture == Aperture(aperture.radius)
    assert tool.reading.now.sky == 0


def test_the_flux_follows_a_rerun_and_stands_beside_that_of_a(view, tmp_path):
    use(view, "E")
    tool = view.aperture_tool
    view.open_image(write_star_image(tmp_path / "half.fits", FLUX / 2, "Jy/pixel"))
    settle(view)
    assert figures(tool.table.then[1])[0] == pytest.approx(FLUX / 2, rel=0.005)
    use(view, "K")
    tool.has_annulus.click()
    view.document.change_setting("median_filter", "enabled", True)
    view.redraw()
    assert tool.table.now[0].text() != "Now"
    settle(view)
    sky_flux = SKY * 1e6 * np.pi * np.radians(35 / 3600) ** 2
    assert tool.table.now[0].text() == "Now"
    assert figures(tool.table.then[1])[0] == pytest.approx(FLUX + sky_flux, rel=0.01)
    assert figures(tool.table.now[1])[0] == pytest.approx(FLUX, rel=0.02)


def test_the_aperture_stays_on_its_star_in_another_band_with_that_bands_radii(view):
    use(view, "E")
    position = view.aperture_tool.position
    view.document.switch_to("mips160")
    settle(view)
    reading = view.aperture_tool.reading
    assert (reading.position, reading.aperture) == (position, Aperture(24, 64, 128))


def test_a_cut_dragged_across_the_star_peaks_there(view):
    use(view, "C")
    tool = view.cut_tool
    (y, x) = star_pixel(view.document)
    for index, target in enumerate([(y - 15, x - 20), (y + 24, x + 32)]):
        at_x, at_y = view.document.result.wcs.world_to_pixel_values(*tool.ends[index])
        drag_on_sky(view, (at_y, at_x), target)
    distance, value = tool.now.getData()
    assert distance[-1] == pytest.approx(65 * 4, abs=3)
    assert np.average(distance, weights=value - SKY) == pytest.approx(25 * 4, abs=2)
    drag_on_sky(view, (y, x), (y - 14, x + 8))
    distance, value = tool.now.getData()
    assert distance[-1] == pytest.approx(65 * 4, abs=3)
    np.testing.assert_allclose(value, SKY, atol=0.5)


def test_a_stroke_on_the_mask_is_one_undo_step_and_reaches_the_reduction_and_the_recipe(view, tmp_path):
    document = view.document
    tool = view.mask_tool
    star = tuple(np.rint(star_pixel(document)).astype(int))

    def masked(pixel):
        return document.result.sky.mask.on(document.result.sky.mosaic.grid)[pixel]

    use(view, "M")
    tool.radius.setValue(20)
    assert tool.codes[star] == FOUND
    assert not masked((35, 65))
    drag_on_sky(view, (35, 50), (35, 80))
    assert document.undo_stack.count() == 1
    assert (tool.codes[35, 50:81] == DRAWN_SOURCE).all()
    assert masked((35, 65))
    use(view, "U")
    click_pixel(view.display.main, *star)
    settle(view)
    assert tool.codes[star] == DRAWN_BLANK
    assert not masked(star)

    path = tmp_path / "recipe.toml"
    recipe_writer(document.recipe, path)(path)
    assert plan_for(Recipe.load(path), document.observation).regions == document.plan.regions

    tool.clear_button.click()
    settle(view)
    assert masked(star) and not masked((35, 65))
    document.undo_stack.undo()
    document.undo_stack.undo()
    settle(view)
    assert (tool.codes[star], tool.codes[35, 65]) == (FOUND, DRAWN_SOURCE)


def test_selecting_redundancy_brings_up_its_tool_unless_a_flux_is_being_watched(view):
    view.document.select_step("redundancy")
    assert view.tool is view.mask_tool
    use(view, "E")
    view.document.select_step("sources")
    assert view.tool is view.aperture_tool


def test_convergence_is_plotted_and_a_fit_with_no_anchor_says_so(view):
    use(view, "M")
    tool = view.mask_tool
    document = view.document
    assert tuple(tool.points.getData()[1]) == document.result.sky.redundancy.changes
    assert not view.warning.isVisible()
    tool.radius.setValue(600)
    click_pixel(view.display.main, 60, 60)
    settle(view)
    assert "structure is uncertain by" in tool.note.text()
    document.apply(document.plan.changed("redundancy", anchor="never"), "No anchor")
    settle(view)
    assert view.warning.isVisible() and "not anchored" in view.warning.text()
    assert "uses no mask" in tool.mask_note.text() and not (tool.codes == FOUND).any()
    assert tool.codes[60, 60] == DRAWN_SOURCE


def test_keys_show_the_mosaic_before_removal_and_the_difference_of_its_halves(view):
    sky = view.document.result.sky
    for key, layer, image in (("5", "before", sky.before_image), ("6", "halves", sky.halves_image)):
        use(view, key)
        assert view.display.shown.layer == layer and view.display.shown.now is image


def test_the_figures_of_an_aperture_that_was_put_away_are_not_copied(view):
    use(view, "E")
    use(view, "I")
    view.document.switch_to("mips160")
    QApplication.clipboard().setText("mine")
    next(action for _, action in view.menu_actions if action.text().startswith("Copy")).trigger()
    assert QApplication.clipboard().text() == "mine"


def test_on_pixels_that_are_not_square_the_aperture_is_drawn_and_measured_as_on_the_sky(view, tmp_path):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": STAR[0], "CRVAL2": 0.0, "CRPIX1": 50.0}
    cards |= {"CRPIX2": 50 - STAR[1] * 900, "CDELT1": -1 / 1800, "CDELT2": 1 / 900}
    match = write_image(tmp_path / "match.fits", cards, np.zeros((100, 100)))
    view.document.apply(view.document.plan.changed("grid", match=str(match)), "Match")
    settle(view)
    use(view, "E")
    click_pixel(view.display.main, *star_pixel(view.document))
    settle(view)
    tool = view.aperture_tool
    assert figures(tool.table.now[1])[0] == pytest.approx(FLUX, rel=0.01)
    x, y = (each[np.isfinite(each)] - 1 for each in tool._circle.items[0].getData())
    wcs = view.document.result.wcs
    centre = wcs.pixel_to_world(*wcs.world_to_pixel_values(*tool.position))
    assert wcs.pixel_to_world(x, y).separation(centre).arcsec == pytest.approx(35, abs=0.02)
