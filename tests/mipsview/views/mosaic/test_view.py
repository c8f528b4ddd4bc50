import numpy as np
import pytest
from PyQt6.QtCore import QPoint

from mipscore.analysis.sky.graticule import format_position
from mipsview.views.mosaic.view import MosaicView
from support.gui import LEFT, SHIFT, click, click_pixel, drag, hover, press, settle, show
from support.mosaic_view import choose
from support.star_field import HIT, STAR, TIMES, star_field, star_pixel


def click_hit(view):
    """Click the sky pixel under the cosmic ray."""
    document = view.document
    x, y = document.result.wcs.world_to_pixel_values(*document.observation.pointing.to_sky(HIT[0], HIT[2], HIT[1]))
    click_pixel(view.display.main, round(float(y)), round(float(x)))
    settle(view)


def test_each_layer_draws_the_array_that_is_exported(view):
    document = view.document
    document.change_setting("match_backgrounds", "enabled", True)
    settle(view)
    result = document.result
    coverage = np.where(result.cov > 0, result.cov, np.nan)
    for key, expected in zip("2341", (result.err, coverage, result.sky.removed_image, result.sci), strict=True):
        press(view, key)
        settle(view)
        np.testing.assert_array_equal(view.display.main.image, expected)


def test_the_readout_gives_the_sky_position_and_value_under_the_pointer(view):
    result = view.document.result
    hover(view.display.main.canvas, view.display.main.point_of(60, 45))
    place, position, value, coverage = view.readout.text().split(" · ")
    assert place == "x 46  y 61"
    assert position == format_position(*result.wcs.pixel_to_world_values(45, 60))
    assert value == f"{result.sci[60, 45]:.3f} ± {result.err[60, 45]:.3f} MJy/sr"
    assert coverage == f"{result.cov[60, 45]:.1f} frames"


def test_the_default_stretch_shows_the_sky_as_dark_grey_beside_a_bright_star(view):
    pane = view.display.main
    assert 35 < np.median(pane.canvas.image_item.image[np.isfinite(pane.image)]) < 110


def test_the_compass_turns_with_the_grid(view):
    def directions():
        return np.array([(each.x(), each.y()) for each in view.display.main.marks.directions().values()])

    np.testing.assert_allclose(directions(), [(0, -1), (-1, 0)], atol=1e-3)
    view.document.apply(view.document.plan.changed("grid", orientation="angle", angle=90.0), "Turn")
    settle(view)
    np.testing.assert_allclose(directions(), [(1, 0), (0, -1)], atol=1e-3)


def test_grid_lines_lie_at_their_coordinates(view):
    assert not view.display.main.marks.lines()
    choose(view.show_button, view.grid_action)
    settle(view)
    view.grab()
    lines = view.display.main.marks.lines()
    assert {line.axis for line in lines} == {"ra", "dec"}
    for line in lines:
        sky = view.document.result.wcs.pixel_to_world_values(*line.anchor)
        assert sky[line.axis == "dec"] == pytest.approx(line.value, abs=1e-6)


def test_zoom_and_sky_position_survive_a_new_grid_and_a_band_switch(view):
    document = view.document
    pane = view.display.main
    click_pixel(pane, *star_pixel(document))
    pane.canvas.view_box.scaleBy((0.3, 0.3))
    drag(pane.canvas, QPoint(300, 250), QPoint(340, 220))
    settle(view)

    def sky_in_view():
        return [*document.result.wcs.pixel_to_world_values(*pane.centre), pane.scale * pane.marks.grid.pixel_size]

    before = sky_in_view()
    shapes = {pane.image.shape}
    for change in (lambda: document.change_setting("grid", "pixel_size", 6.0), lambda: document.switch_to("mips160")):
        change()
        settle(view)
        shapes.add(pane.image.shape)
        np.testing.assert_allclose(sky_in_view()[:2], before[:2], atol=1e-6)
        assert sky_in_view()[2] == pytest.approx(before[2], rel=0.01)
        np.testing.assert_allclose(pane.marker, star_pixel(document), atol=1)
    assert len(shapes) == 3
    press(view, "Z")
    assert pane.canvas.fitted


def test_a_cosmic_ray_is_marked_in_its_stack_and_a_click_selects_it(view, tmp_path):
    requested = []
    view.document.view_requested.connect(requested.append)
    click_hit(view)
    plot = view.pixel_tool.stack_plot
    assert set(plot.times) == set(TIMES)
    assert view.document.dce != HIT[0]
    (x,), (y,) = plot.outliers.getData()
    assert y == pytest.approx(60, abs=1)
    assert plot.used.getData()[1].max() < 11
    click(plot, plot.point_at(x, y))
    settle(view)
    assert (view.document.dce, *view.document.pixel) == HIT
    assert not requested  # calibrated frames have no ramps
    assert np.nanargmax(view.pixel_tool.history_plot.differences) == HIT[0]
    plot.save(tmp_path / "stack.csv")
    (row,) = (line for line in (tmp_path / "stack.csv").read_text().splitlines() if "outlier" in line)
    assert row.startswith(f"{TIMES[HIT[0]]},0,7,22,10,")


def test_the_wait_between_visits_is_shortened_and_the_ticks_tell_true_time(view):
    click_hit(view)
    plot = view.pixel_tool.stack_plot
    assert np.ptp(plot.xs) < 100
    assert plot.plot_item.getAxis("bottom").tickStrings([plot.xs[0], plot.xs[-1]], 1, 1) == ["0", "4020"]


def test_arrow_keys_move_the_sky_pixel_and_empty_sky_says_so(view):
    pane = view.display.main
    click_pixel(pane, 2, 2)
    settle(view)
    pane.canvas.setFocus()
    press(view, "Up")
    settle(view)
    assert pane.marker == (3, 2)
    assert view.pixel_tool.summary.text() == "Sky x 3 y 4: 0 measurements, 0 outliers"
    assert view.readout.text().endswith("no data")


def test_a_measurement_leads_to_its_ramp_and_the_footprint_follows(scan_view):
    view = scan_view
    document = scan_view.document
    requested = []
    document.view_requested.connect(requested.append)
    sky_pixel = np.unravel_index(document.result.cov.argmax(), document.result.cov.shape)
    click_pixel(view.display.main, *sky_pixel)
    settle(view)
    plot = view.pixel_tool.stack_plot
    for index, modifiers, views in ((0, {"modifiers": SHIFT}, []), (-1, {}, ["ramps"])):
        x, y = (each[index] for each in plot.used.getData())
        click(plot, plot.point_at(x, y), LEFT, **modifiers)
        settle(view)
        assert requested == views
        assert document.result.sky.frames.sci[document.dce][document.pixel] == y
        assert view.display.main.marker == sky_pixel
        sky = document.observation.pointing.to_sky(document.dce, *document.pixel[::-1])
        centre = np.add(document.result.wcs.world_to_pixel_values(*sky), 1)
        corners = np.array(view.detector_pixel.items[0].getData())[:, :4]
        np.testing.assert_allclose(corners.mean(axis=1), centre, atol=0.02)
        outline = np.array(view.footprint.items[0].getData())
        assert (outline.min(axis=1) < centre).all() and (centre < outline.max(axis=1)).all()


def test_the_history_draws_the_signatures_that_were_removed(scan_view):
    document = scan_view.document
    plot = scan_view.pixel_tool.history_plot
    sky = document.result.sky
    (y, x) = document.pixel
    removed = (sky.before.sci - sky.frames.sci)[np.isfinite(plot.differences), y, x]
    drawn = [curve.getData()[1] for curve in plot.signatures.values() if len(curve.getData()[1])]
    assert np.abs(removed).max() > 0.01
    np.testing.assert_allclose(np.sum(drawn, axis=0), removed, atol=0.02)


def test_building_the_view_leaves_the_focus_in_its_window(view):
    other = MosaicView(view.document)
    settle(view)
    assert view.isActiveWindow()
    other.deleteLater()


def test_the_view_waits_for_a_result_and_does_not_grow_with_redraws(gui, empty_document):
    view = show(gui, MosaicView(empty_document))
    empty_document.set_observations([star_field()], partly_read=True)
    settle(view)
    click(view.display.main.canvas, QPoint(200, 200))
    assert not view.tabs.isVisible()
    empty_document.replace_observations([star_field()])
    settle(view)
    counts = []
    for _ in range(2):
        for key in "ECRP":
            empty_document.select(sky_position=STAR)
            press(view, key)
            settle(view)
        counts.append(len(view.display.main.canvas.scene().items()))
    assert view.tabs.isVisible()
    assert counts[0] == counts[1]
