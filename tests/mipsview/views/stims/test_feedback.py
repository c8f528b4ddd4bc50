"""What the Stims view tells the user: the scale, one value of a1, and the effect on the flux and the stripes."""

import re

import numpy as np
import pytest

from mipscore.analysis.vetting.source import measure_source
from mipscore.simulate.parameters import ObservingPlan
from support.gui import click_pixel, settle
from support.simulated import simulated, tiny
from support.stims_view import drag_handle, push, tick


def number(text):
    return float(re.search(r"[-+]?[\d.]+", text.replace("−", "-"))[0])


def test_at_160_microns_the_points_fill_the_plot_and_the_handles_lie_among_them(open_view):
    view = open_view(simulated(band=160, plan=ObservingPlan(legs=3, leg_dces=49, dce_seconds=10)))
    time, points = view.fold.observed.getData()
    low, high = view.fold.plot.view_box.viewRange()[1]
    assert time[0] > 8 and np.ptp(points[time < 45]) > 0.6 * (high - low)
    for name in ("a1", "tau1", "a2"):
        handle = view.fold.handles[name]
        assert handle.isVisible() and time[0] < handle.x() < 45 and low < handle.y() < points.max()
    for shading in view.fold.unobserved:
        assert shading.getRegion() == pytest.approx((0, time[0] - 1))


def test_the_log_axis_straightens_the_latent_and_saves_the_same_numbers(view):
    def saved():
        return np.array([row[1:3] for row in view.fold.plot.rows() if "cycles" in row[0] or row[0] == "error bars"])

    linear = saved()
    tick(view, view.log_axis)
    time, heights = view.fold.model.getData()
    early = time < 15
    assert np.gradient(heights[early], time[early]) == pytest.approx(-1 / view.tuner.value("tau1"), rel=0.15)
    assert saved() == pytest.approx(linear)
    axis = view.fold.plot.axis
    ((_, ticks),) = axis.tickValues(*view.fold.plot.view_box.viewRange()[1], 200)
    assert len(ticks) > 2
    assert list(map(float, axis.tickStrings(ticks, 1, 1))) == pytest.approx(axis.to_value(np.array(ticks)))


def test_a1_has_one_value_on_the_curve_the_handle_the_slider_and_the_step_list(view):
    def label():
        text = view.fold.handles["a1"].text.removesuffix("at 0 s").strip()
        assert view.document.result.notes["latents"].text.startswith(text + ",")
        assert view.controls.rows["a1"].slider.value() == number(text[2:])
        return text

    assert re.fullmatch(r"a1 [\d.]+ ± [\d.]+ %", label())
    view.controls.rows["growth"].slider.spin.setValue(300)
    drag_handle(view, "a1", by=(0, 30))
    settle(view)
    assert "±" not in label()
    # The earlier flashes add a little.
    assert view.fold.by_hand.getData()[1][0] == pytest.approx(number(label()[2:]), rel=0.06)


def test_a_drag_shows_an_estimate_of_the_flux_and_the_stripes_which_the_rerun_replaces(open_view):
    view = open_view(simulated(plan=ObservingPlan(legs=3, leg_dces=41, stim_period=20)))
    table = view.fold.effect
    document = view.document
    seen = []
    untuned = table.rows
    assert (untuned[0][0], untuned[0][2], table.estimated) == ("Brightest source", "", False)

    def watch():
        assert all(row[1].startswith("≈") for row in table.rows) and table.estimated and document.stale
        seen.append(number(table.rows[1][1]))

    drag_handle(view, "a1", by=(0, 60), during=watch)
    assert table.estimated and np.all(np.diff(seen) > 0)
    settle(view)
    flux, stripes = table.rows
    assert not table.estimated and stripes[2] == "bright bars" and flux[2].endswith("% by hand")
    assert number(stripes[1]) == pytest.approx(seen[-1], rel=0.35)
    assert number(flux[1]) == pytest.approx(measure_source(document.result, view.effect.source).flux, abs=0.006)
    push(view, view.controls.buttons["automatic"])
    assert table.rows == untuned


def test_a_click_on_the_mosaic_chooses_the_source_and_24_microns_waits_for_the_rerun(open_view):
    view = open_view(tiny(24))
    document = view.document
    table = view.fold.effect
    before = view.fold.effect.rows
    y, x = np.array(document.result.sci.shape) // 2
    click_pixel(view.preview, y, x)
    settle(view)
    ((name, flux, _),) = table.rows
    assert name == "Chosen source" and flux != before[0][1]
    assert number(flux) == pytest.approx(measure_source(document.result, document.source).flux, rel=0.01)
    assert np.nanmean(view.preview.aperture.getData(), axis=1) == pytest.approx((x, y), abs=12)
    drag_handle(view, "a1", by=(0, 20))
    assert table.rows == [("Chosen source", "waits for the rerun", "")]
