import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QFileDialog

import mipscore
from mipscore.calibration.latents.model import LatentTuning
from mipscore.pipeline.recipe import Recipe, plan_for
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Sky
from mipsview.views.registry import VIEWS
from mipsview.views.stims.maps import outline
from mipsview.widgets.theme import theme
from support.gui import LEFT, SHIFT, catch_up, click_pixel, drag, drag_slider, hover, press, settle
from support.simulated import simulated, tiny
from support.stims_view import drag_handle, pick, push, tick

A1 = 0.02
TAU = 14.0


def even_latents():
    """Blank sky, and the same latent in every pixel and after every flash."""
    return simulated(
        plan=ObservingPlan(legs=2, leg_dces=41, stim_period=20),
        sky=Sky(peak=0.0, stars=0),
        ge=GeEffects(latent_a1=A1, latent_tau1=TAU, latent_spread=0.0, latent_growth=0.0),
    )


def hand(view, **values):
    plan = view.document.plan
    for name, value in values.items():
        plan = plan.with_tuning(LatentTuning(parameter=name, value=value))
    view.document.apply(plan, "Set up")
    settle(view)


def exported_latent(document, folder):
    """What the DCE after a flash has over those long after it, as a fraction of the flash, in the exported frames."""
    document.result.write(folder)
    slopes = fits.getdata(folder / "mips70_frames.fits", "SLOPE")
    dces = document.observation.dces
    live = ~document.observation.dead
    flashes = np.flatnonzero(dces["stim"] & (dces["dcenum"] == 20))
    flash, first, late = (np.nanmedian(slopes[flashes + after][:, live]) for after in (0, 1, 18))
    return (first - late) / (flash - late)


def test_dragging_a1_from_zero_to_the_truth_removes_the_latent_from_the_residual_and_the_export(open_view, tmp_path):
    view = open_view(even_latents())
    document = view.document
    heights = []
    document.change_setting("redundancy", "enabled", False)  # it would take part of the latent for drift
    hand(view, a1=0.0, tau1=TAU, growth=0.0)
    tick(view, view.controls.differences)
    time, residual = view.fold.residual.getData()
    assert residual[0] == pytest.approx(100 * A1 * np.exp(-time[0] / TAU), rel=0.05)
    row = document.observation.dces[21]
    middle = row["time"] + row["exptime"] / 2 - document.observation.dces["time"][20] - 2.1
    assert exported_latent(document, tmp_path / "none") == pytest.approx(A1 * np.exp(-middle / TAU), rel=0.1)
    steps = document.undo_stack.count()
    unchanged = document.result
    mosaic = view.preview.image

    at = view.fold.handles["a1"].x()

    def watch():
        heights.append(view.fold.residual.getData()[1][0])
        assert view.preview.canvas._stale and document.result is unchanged

    # Onto the points, which also hold what is left of earlier flashes.
    drag_handle(view, "a1", to=(at, np.interp(at, *view.fold.observed.getData())), during=watch)
    assert heights == pytest.approx(residual[0] * np.array([0.75, 0.5, 0.25, 0]), abs=0.07)
    settle(view)
    assert view.tuner.value("a1") == pytest.approx(A1, rel=0.02)
    assert np.abs(view.fold.residual.getData()[1]).max() < 0.07
    assert f"after {view.tuner.curve.after:.3%}" in view.figure.text()
    assert abs(exported_latent(document, tmp_path / "tuned")) < A1 / 20
    assert np.nanmedian(fits.getdata(tmp_path / "tuned" / "mips70_latent.fits", "A1")) == pytest.approx(A1, rel=0.02)
    before, after = (fits.getdata(tmp_path / each / "mips70_frames.fits", "SCI")[21] for each in ("none", "tuned"))
    assert np.nanmedian(before - after) == pytest.approx(702 * A1 * np.exp(-middle / TAU), rel=0.2)
    assert view.preview.image is document.result.sci is not mosaic
    assert not view.preview.canvas._stale
    assert document.undo_stack.count() == steps + 1
    document.undo_stack.undo()
    settle(view)
    assert view.fold.residual.getData()[1] == pytest.approx(residual)


@pytest.mark.parametrize("log", [False, True])
def test_each_handle_follows_the_pointer_and_each_drag_is_one_undo_step(view, log):
    if log:
        tick(view, view.log_axis)
    for steps, (name, move) in enumerate((("tau1", (50, 0)), ("a1", (0, 30)), ("a1", (0, -15))), 1):
        handle = view.fold.handles[name]
        target = view.fold.plot.point_at(handle.x(), handle.y()) + QPoint(*move)
        seen = []

        def watch(handle=handle, seen=seen):
            seen.append(view.fold.plot.point_at(handle.x(), handle.y()))

        drag_handle(view, name, by=move, during=watch)
        along = QPoint.x if name == "tau1" else QPoint.y
        assert abs(along(seen[-1]) - along(target)) <= 3
        assert view.document.undo_stack.count() == steps
        assert handle.role == "hand"


def test_a_handle_is_gripped_anywhere_on_its_knob_and_a_rerun_does_not_take_it_away(view):
    plot = view.fold.plot
    handle = view.fold.handles["a1"]
    centre = plot.point_at(handle.x(), handle.y())
    for way in (QPoint(1, 0), QPoint(-1, 0), QPoint(0, 1), QPoint(0, -1)):
        for distance, gripped in ((9, True), (16, False)):
            hover(plot, centre + way * distance)
            assert handle._hovered == gripped, (way, distance)
    seen = []

    def rerun():
        settle(view)
        seen.append(plot.point_at(handle.x(), handle.y()).y() - centre.y())

    drag(plot, centre + QPoint(0, 7), centre + QPoint(0, 37), steps=2, during=rerun)
    assert seen == pytest.approx([15, 30], abs=3)
    assert view.document.undo_stack.count() == 1


def test_a_slider_scales_the_fit_of_every_pixel(view):
    fitted = view.tuner.fitted.a1
    drag_slider(view.controls.rows["a1"].slider, 0.75)
    settle(view)
    (tuning,) = view.document.plan.tunings
    assert (tuning.mode, tuning.value, tuning.pixels) == (
        "factor",
        pytest.approx(0.03 / view.tuner.fit("a1"), rel=0.03),
        (),
    )
    assert view.document.result.calibrated.latents.applied.a1 == pytest.approx(tuning.value * fitted)
    assert view.document.undo_stack.count() == 1
    assert view.hand_list.topLevelItem(0).text(0) == f"a1 = {tuning.value:.2f} × fit"
    pick(view, view.preview.kind_box, "Change (MJy/sr)")
    expected = view.document.result.sci - view.document.previous_result.sci
    assert np.array_equal(view.preview.image, expected, equal_nan=True)


def test_values_beyond_a_sliders_ends_can_be_typed(view):
    for name, typed in (("a1", "5"), ("growth", "400")):
        spin = view.controls.rows[name].slider.spin
        spin.selectAll()
        QTest.keyClicks(spin, typed)
        QTest.keyClick(spin, Qt.Key.Key_Return)
        catch_up(view)
        assert spin.value() == float(typed)
        assert view.tuner.value(name) == pytest.approx(float(typed) / 100, rel=1e-3)


def test_the_map_chooses_a_pixel_a_readout_or_a_selection_to_tune(view):
    def tuned_pixels():
        drag_slider(view.controls.rows["tau1"].slider, 0.2)
        return set(view.document.plan.tunings[-1].pixels)

    click_pixel(view.map, 20, 5)
    settle(view)
    assert tuned_pixels() == {(6, 21)}
    push(view, view.scope.buttons["readout"])
    assert tuned_pixels() == {(x, y) for x in range(5, 9) for y in range(17, 25)}
    drag(view.map.canvas, view.map.point_of(26, 1), view.map.point_of(29, 3))
    click_pixel(view.map, 12, 9, SHIFT)
    settle(view)
    live = ~view.document.observation.dead
    assert tuned_pixels() == {(x + 1, y + 1) for x in (1, 2, 3) for y in range(26, 30) if live[y, x]} | {(10, 13)}


def test_the_worst_pixel_is_found_and_match_mends_it(view):
    spoilt = LatentTuning(parameter="a1", value=0.04, pixels=((4, 15),))
    view.document.apply(view.document.plan.with_tuning(spoilt), "Spoil")
    settle(view)
    assert np.nanargmin(view.map.image) == 14 * 32 + 3
    press(view, "W")
    settle(view)
    assert (view.document.pixel, view.scope.kind) == ((14, 3), "pixel")
    before = view.tuner.curve.after
    push(view, view.map.worst)
    assert view.document.pixel == view.tuner.worst_pixels()[1]
    click_pixel(view.map, 14, 3)
    settle(view)
    push(view, view.controls.buttons["match"])
    assert view.tuner.curve.after < before / 3


def test_hand_values_survive_refits_and_the_recipe_until_they_are_cleared(view, tmp_path):
    document = view.document
    click_pixel(view.map, 20, 5)
    settle(view)
    drag_handle(view, "a1", by=(0, 25))
    push(view, view.scope.buttons["array"])
    drag_slider(view.controls.rows["tau1"].slider, 0.7)
    own, whole = document.plan.tunings
    document.change_setting("latents", "source", "paper")
    catch_up(view)
    assert view.fold.plot._stale
    click_pixel(view.map, 21, 6)
    settle(view)
    push(view, view.controls.buttons["automatic"])
    assert not view.controls.buttons["automatic"].isEnabled()
    assert view.controls.origin.text().startswith("Parameters: fitted")
    assert document.result.calibrated.latents.applied.a1[20, 5] == own.value
    document.recipe.save(tmp_path / "kept.toml")
    assert plan_for(Recipe.load(tmp_path / "kept.toml"), document.observation).tunings == (own, whole)

    entry = view.hand_list.visualItemRect(view.hand_list.topLevelItem(1))
    QTest.mouseClick(view.hand_list.viewport(), LEFT, pos=entry.center())
    settle(view)
    assert np.argwhere(view.tuner.region).tolist() == [[20, 5]]
    press(view, "Shift+U")
    settle(view)
    assert document.plan.tunings == (whole,)
    entry = view.hand_list.visualItemRect(view.hand_list.topLevelItem(0))
    QTest.mouseClick(view.hand_list.viewport(), LEFT, pos=QPoint(entry.right() - 6, entry.center().y()))
    assert document.plan.tunings == ()
    settle(view)
    assert not view.hand_list.isVisible()


def test_a_latent_file_from_another_observation_is_loaded_and_a_wrong_file_changes_nothing(
    view, small_scan, tmp_path, monkeypatch
):
    other = mipscore.reduce(mipscore.load(even_latents()))
    other.write(tmp_path)
    plan = view.document.plan
    live = ~small_scan.dead & ~other.observation.dead
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "mips70_mosaic.fits"), ""))
    push(view, view.controls.load)
    assert "mips70_mosaic.fits" in view.document.background.error
    assert view.document.plan == plan
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "mips70_latent.fits"), ""))
    push(view, view.controls.load)
    assert view.controls.origin.text() == "Parameters: from mips70_latent.fits"
    pick(view, view.map.kind_box, "a1")
    assert view.map.image[live] == pytest.approx(100 * other.calibrated.latents.fitted.a1[live], rel=1e-5)


def test_it_serves_160_and_24_microns_and_switches_between_them(open_view):
    view = open_view(tiny(160), tiny(24))
    click_pixel(view.map, 2, 17)
    settle(view)
    assert view.fold.plot.legend.title == "Pixel (18, 3)"
    assert not view.fold.handles["tau2"].isVisible()
    drag_handle(view, "a2", by=(0, 15))
    assert view.tuner.value("a2") > 0
    assert view.fold.handles["tau2"].isVisible()
    click_pixel(view.map, 1, 4)
    settle(view)
    assert view.fold.plot._placeholder.endswith("dead.")

    view.document.switch_to("mips24")
    settle(view)
    title = VIEWS["stims"].title_for(view.document)
    assert (title, view.history.isVisible(), view.scope.kind) == ("Latents", False, "array")
    drag_slider(view.controls.rows["a1"].slider, -0.1)
    settle(view)
    assert not view.document.result.calibrated.latents.applied.a1.any()
    assert view.tuner.curve.after == pytest.approx(view.tuner.curve.before)


def test_axis_ticks_keep_their_scale_when_the_theme_changes(view):
    theme().set_dark(True)
    assert view.fold.residual_plot.plot_item.getAxis("left").autoSIPrefixScale == 1


def test_an_outline_runs_along_the_edges_of_its_pixels():
    region = np.zeros((4, 5), bool)
    region[1:3, 2:5] = True
    x, y = (each.reshape(-1, 3)[:, :2].tolist() for each in outline(region))
    assert x == [[2.5, 2.5], [5.5, 5.5], [2.5, 5.5], [2.5, 5.5]]
    assert y == [[1.5, 3.5], [1.5, 3.5], [1.5, 1.5], [3.5, 3.5]]
