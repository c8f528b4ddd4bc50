"""The Self-calibration tab, and the rest of the window at 24 µm, on simulated frames with faults of known size."""

from dataclasses import replace

import numpy as np
import pytest
from PyQt6.QtCore import QPoint
from PyQt6.QtTest import QTest

import mipscore
from mipscore.analysis.self_calibration import SETTINGS_IN_USE, history_of, is_on, maps_of, switched
from mipscore.mosaic.filters import MedianFilterSettings
from mipscore.mosaic.selfcal.findings import TITLES
from mipscore.mosaic.selfcal.model import NEVER
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import ObservingPlan
from mipsview.views.selfcal.term_list import SIZE
from support.gui import LEFT, click, click_pixel, drag, settle
from support.simulated import tiny
from support.stims_view import pick
from support.window import keys, main_window

SKY = 20.0
NOISE = 0.1
PATCH = np.s_[40:46, 80:86]
RAISED = 5
SECOND_AOR = 8


@pytest.fixture(scope="module")
def observation():
    """Two AORs of blank sky. In the second a patch of pixels reads 5% low, and one DCE has 1 MJy/sr added."""
    raw = mipscore.load(tiny(24, plan=ObservingPlan(legs=2, leg_dces=8, dce_seconds=4)))
    frames = Reduction(raw).calibrate(Plan.default(raw)).frames
    sci = np.random.default_rng(0).normal(SKY, NOISE, frames.sci.shape).astype(np.float32)
    sci[SECOND_AOR:, *PATCH] *= 0.95
    sci[RAISED] += 1
    dces = raw.dces.copy()
    dces["aorkey"] = np.where(np.arange(len(dces)) < SECOND_AOR, 11, 22)
    frames = replace(frames, sci=sci, err=np.full_like(sci, NOISE), mask=np.zeros_like(frames.mask))
    return replace(raw, readout="bcd", frames=frames, dces=dces, timed=False)


@pytest.fixture
def window(gui, observation):
    with main_window(gui) as window:
        window.build_workspace()
        window.document.set_observations([observation])
        settle(window)
        keys(window, "Ctrl+5")
        yield window


@pytest.fixture
def view(window):
    assert window.workspace.current == "selfcal"
    return window.workspace.views["selfcal"]


def click_row(tree, row, *, on_box=False):
    area = tree.visualItemRect(row)
    QTest.mouseClick(tree.viewport(), LEFT, pos=QPoint(area.left() + (10 if on_box else 80), area.center().y()))
    settle(tree.window())


def test_each_term_shows_its_size_and_its_map_or_history(window, view):
    terms = view.terms
    picture = view.picture
    assert terms.rows["flat"].text(SIZE).endswith("MJy/sr")
    assert terms.rows["dark_latents"].text(SIZE) == "not seen"
    assert picture.map.isVisible() and abs(picture.map.image[PATCH].mean()) < 0.5
    pick(view, picture.map_box, "AOR 22")
    assert window.document.dce == SECOND_AOR
    assert picture.map.image[PATCH].mean() == pytest.approx(-5, abs=0.5)
    click_pixel(picture.map, 42, 82)
    assert np.abs(np.subtract(window.document.pixel, (42, 82))).max() <= 1

    click_row(terms, terms.rows["offsets"])
    places, offsets = picture.series[0].getData()
    assert picture.plot.isVisible() and picture.plot.labels["left"] == "Offset (MJy/sr)"
    assert places[offsets.argmax()] == RAISED + 1
    assert offsets.max() - np.median(offsets[places <= SECOND_AOR]) == pytest.approx(1, abs=0.05)
    click(picture.plot, picture.plot.point_at(RAISED + 1, offsets.max()))
    assert window.document.dce == RAISED

    click_row(terms, terms.rows["dark_latents"])
    assert "do not show" in picture.plot._placeholder


def test_switching_a_term_off_shows_its_effect_and_can_be_undone(window, view):
    document = window.document
    terms = view.terms
    panes = view.mosaics.panes
    clean = document.result.sci
    limits = panes["after"].limits
    assert f"{document.result.sky.uncertainty.large_scale:.2g} MJy/sr" in view.mosaics.errors.text()
    np.testing.assert_array_equal(panes["removed"].image, panes["before"].image - clean)

    click_row(terms, terms.rows["flat"], on_box=True)
    assert not document.plan.steps["self_calibration"].flat and terms.rows["flat"].text(SIZE) == "off"
    np.testing.assert_array_equal(panes["change"].image, document.result.sci - clean)
    assert np.nanmin(panes["change"].image) < -0.03
    assert panes["before"].limits == panes["after"].limits == limits
    assert "not counting the terms that are switched off" in view.mosaics.errors.text()
    keys(window, "Ctrl+Z")
    np.testing.assert_array_equal(panes["after"].image, clean)
    assert terms.rows["flat"].text(SIZE).endswith("MJy/sr")

    keys(window, *["Down"] * list(TITLES).index("offsets"), "Space")
    assert not document.plan.steps["redundancy"].drift

    canvas = panes["removed"].canvas
    start = panes["removed"].centre
    drag(canvas, canvas.rect().center(), canvas.rect().center() + QPoint(40, 20))
    assert panes["removed"].centre != pytest.approx(start, abs=5)
    for pane in panes.values():
        assert pane.centre == pytest.approx(panes["removed"].centre, abs=0.01)
        assert pane.scale == pytest.approx(panes["removed"].scale, rel=0.01)
    keys(window, "Z")
    assert panes["before"].centre == pytest.approx(start, abs=0.01)


def test_the_rest_of_the_window_offers_only_what_works_at_24_microns(window, view):
    workspace = window.workspace
    steps = workspace.step_list
    assert window.document.step == "self_calibration"
    keys(window, "Ctrl+3")
    mosaic = workspace.views["mosaic"]
    assert "frame offsets" in mosaic.pixel_tool.history_plot.signatures
    click_row(steps, steps.rows["redundancy"])
    assert set(workspace.step_panel.step_form.form.fields) == set(SETTINGS_IN_USE["redundancy"])
    assert mosaic.tool is mosaic.pixel_tool
    click_row(steps, steps.rows["sources"])
    assert mosaic.tool is mosaic.mask_tool and not mosaic.mask_tool.plot.isVisible()
    assert "Redundancy" not in mosaic.tabs.tabText(mosaic.tabs.currentIndex()) + mosaic.mask_tool.mask_note.text()
    keys(window, "Ctrl+5")
    assert window.document.step == "redundancy"


def test_the_settings_that_the_forms_leave_out_change_nothing(observation):
    reduction = Reduction(observation)
    plan = Plan.default(observation).changed(MedianFilterSettings.key, enabled=True, mask_sources=True)
    expected = reduction.run(plan).sci
    for key, in_use in SETTINGS_IN_USE.items():
        for each in plan.steps[key].declarations():
            if each.name not in (*in_use, "enabled"):
                other = not each.default if each.kind is bool else each.choices[-1] if each.choices else each.high
                plan = plan.changed(key, **{each.name: other})
    np.testing.assert_array_equal(reduction.run(plan).sci, expected)


@pytest.mark.parametrize("fault", TITLES)
def test_a_term_that_is_ticked_in_a_step_that_is_off_comes_on_alone(observation, fault):
    plan = Plan.default(observation)
    for key in ("self_calibration", "jailbars", "redundancy"):
        plan = plan.changed(key, enabled=False)
    plan = switched(plan, fault, on=True)
    assert [each for each in TITLES if is_on(plan, each)] == [fault]
    assert not is_on(switched(plan, fault, on=False), fault)


def test_the_pictures_agree_with_what_was_taken_from_a_pixel(observation):
    found = Reduction(observation).run(Plan.default(observation)).sky.self_calibration
    random = np.random.default_rng(1)
    made_up = {
        name: random.normal(0, 0.01, getattr(found, name).shape)
        for name in ("dark_latents", "spots", "gradient", "early_dces", "jailbars")
    }
    onset = np.full_like(found.onset, NEVER)
    onset[1, 9, 7] = SECOND_AOR + 2
    found = replace(found, onset=onset, **made_up)
    taken = found.history(9, 7)
    for fault in ("flat", "spots", "dark_latents"):
        maps = maps_of(found, fault, observation)
        assert len(set(maps.names)) == len(maps.percent)
        assert maps.percent[maps.of_dce[-1], 9, 7] / 100 * found.sky_level == pytest.approx(taken[TITLES[fault]][-1])
    assert np.count_nonzero(maps.percent) == 1
    across = found.history(127, 7)["mirror gradient"] - found.history(0, 7)["mirror gradient"]
    assert history_of(found, "gradient", (9, 7)).series["each DCE"][-1] == pytest.approx(across[-1], rel=0.01)
    column = np.mean([found.history(y, 7)["jailbars"][-1] for y in range(128)])
    assert history_of(found, "jailbars", (9, 7)).series["readout 4"][-1] == pytest.approx(column)
    # A term that has no history of its own falls back on that of the pixel.
    assert history_of(found, "spots", (9, 7)).series["pixel x 8 y 10"][-1] == taken["spots"][-1]
