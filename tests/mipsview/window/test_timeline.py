import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest

import mipscore
from mipscore.instrument.flags import Flag
from mipscore.instrument.roles import frame_roles
from mipscore.simulate.parameters import ObservingPlan, Simulation
from mipscore.simulate.run import simulate
from mipsview.window.timeline import Timeline
from support.gui import SHIFT, click, drag, press, settle, show


@pytest.fixture
def timeline(gui, document):
    return show(gui, Timeline(document), 950, 120)


def at(timeline, dce):
    return timeline.plot.point_at(dce + 1, np.mean(timeline.plot.view_box.viewRange()[1]))


def dces_of(points):
    return (points.getData()[0] - 1).astype(int).tolist()


def test_it_draws_the_median_or_the_pixel_and_marks_the_stims(timeline):
    document = timeline.document
    stim = document.observation.dces["stim"]
    slope = document.result.calibrated.slopes.slope[~stim]
    assert dces_of(timeline.plot.stims) == np.flatnonzero(stim).tolist()
    np.testing.assert_allclose(timeline.plot.points[""].getData()[1], np.nanmedian(slope, axis=(1, 2)), rtol=1e-6)
    timeline.quantity_box.setCurrentText("Pixel's slope")
    document.select(pixel=(20, 3))
    settle(timeline)
    np.testing.assert_array_equal(timeline.plot.points[""].getData()[1], slope[:, 20, 3])


def test_clicks_drags_and_keys_select_a_dce(timeline):
    document = timeline.document
    seen = []
    click(timeline.plot, at(timeline, 30))
    assert document.dce == 30
    drag(timeline.plot, at(timeline, 4), at(timeline, 12), during=lambda: seen.append(document.dce))
    assert seen == [6, 8, 10, 12]
    for key, dce in (("]", 13), ("PgUp", 12), ("End", 41), ("PgDown", 41), ("Home", 0)):
        press(timeline, key)
        assert document.dce == dce


def test_a_range_is_dropped_across_legs_and_part_of_it_restored(timeline):
    document = timeline.document
    drag(timeline.plot, at(timeline, 17), at(timeline, 24), modifiers=SHIFT)
    press(timeline, "Ctrl+D")
    assert len(document.plan.edits) == 1
    click(timeline.plot, at(timeline, 18))
    timeline.drop_button.click()
    settle(timeline)
    flagged = np.flatnonzero(document.result.sky.frames.mask[:, 20, 3] & Flag.HAND_DROPPED).tolist()
    assert dces_of(timeline.plot.dropped) == flagged == [17, *range(19, 25)]


def test_the_roles_of_a_chopped_observation_are_shown_and_corrected(gui, empty_document, tmp_path):
    document = empty_document
    simulate(tmp_path / "sed", Simulation(mode="sed", plan=ObservingPlan(legs=1, leg_dces=11)))
    document.set_observations([mipscore.load(tmp_path / "sed")])
    timeline = show(gui, Timeline(document), 950, 120)
    on = dces_of(timeline.plot.points["on"])
    assert on == np.flatnonzero(frame_roles(document.observation) == "on").tolist() != []
    click(timeline.plot, at(timeline, on[1]))
    press(timeline, "Ctrl+Shift+F")
    settle(timeline)
    assert on[1] in dces_of(timeline.plot.points["off"])
    assert dces_of(timeline.plot.by_hand) == [on[1]]
    assert not timeline.role_actions["dark"].isVisible()


def test_the_box_and_the_axis_call_a_dce_by_its_name_and_a_typed_name_goes_there(timeline):
    document = timeline.document
    box = timeline.dce_box
    click(timeline.plot, at(timeline, 30))
    settle(timeline)
    assert box.text() == "DCE 1/9"
    (ticks,) = timeline.plot.plot_item.getAxis("bottom")._tickLevels
    assert len(ticks) > 3 and all(name == "{}/{}".format(*divmod(place - 1, 21)) for place, name in ticks)
    for typed, dce in (("0/7", 7), ("5/7", 7), ("12", 7), ("1/20", 41)):
        box.selectAll()
        QTest.keyClicks(box, typed)
        QTest.keyClick(box, Qt.Key.Key_Return)
        assert document.dce == dce
