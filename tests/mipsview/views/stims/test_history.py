import csv

import numpy as np
import pytest

from mipscore.calibration.germanium.flashes import FlashState
from mipscore.simulate.parameters import GeEffects, ObservingPlan
from support.gui import click_pixel, settle
from support.simulated import simulated
from support.stims_view import click_flash, pick

CORRUPT = 3


@pytest.fixture
def with_a_dim_flash(open_view):
    return open_view(
        simulated(plan=ObservingPlan(legs=1, leg_dces=37, stim_period=6), ge=GeEffects(corrupt_flashes=(CORRUPT,)))
    )


def count(view, kind):
    return len(view.history.plot.points[kind].getData()[0])


def test_a_click_excludes_a_flash_and_another_brings_it_back(view):
    click_flash(view, 1)
    assert view.document.result.calibrated.stims.flashes.state[1] == FlashState.EXCLUDED
    assert count(view, "excluded") == 1
    click_flash(view, 1)
    assert (view.document.plan.edits, count(view, "excluded")) == ((), 0)


def test_for_one_pixel_the_history_is_its_own_and_so_is_the_exclusion(view):
    assert len(view.history.plot.hits.getData()[0]) == 0
    click_pixel(view.map, 20, 5)
    settle(view)
    flashes = view.document.result.calibrated.stims.flashes
    plot = view.history.plot
    good = flashes.good[:, 20, 5]
    assert plot.places[1, good] == pytest.approx(flashes.signal[good, 20, 5])
    assert len(plot.hits.getData()[0]) == 3 * len(plot.review.hit_dces) > 0
    click_flash(view, 1)
    states = view.document.result.calibrated.stims.flashes.pixel_state[1]
    assert np.argwhere(states == FlashState.EXCLUDED).tolist() == [[20, 5]]


def test_a_flash_with_no_background_cannot_be_switched_on(view):
    said = []
    view.document.message.connect(said.append)
    click_flash(view, 0)
    assert said == ["Flash 1 cannot be used: no background DCE."]
    assert view.document.plan.edits == ()


def test_the_curve_drawn_is_the_interpolation_that_is_applied(view):
    click_pixel(view.map, 20, 5)
    curves = []
    for method in ("Cubic spline", "Nearest", "Weighted line"):
        pick(view, view.history.method_box, method)
        curves.append(view.history.plot.curve.getData()[1])
        assert curves[-1] == pytest.approx(view.document.result.calibrated.stims.signal[:, 20, 5])
    assert len(np.unique(curves[1])) <= 4 < len(np.unique(curves[0]))
    assert not np.allclose(curves[0], curves[2])


def test_a_corrupt_flash_is_marked_saved_at_its_true_value_and_can_be_kept(with_a_dim_flash, tmp_path):
    view = with_a_dim_flash
    assert count(view, "corrupt") == 1
    assert view.history.repeatability.text().startswith("Repeatability 0.")
    view.history.plot.save(tmp_path / "flashes.csv")
    rows = list(csv.reader((tmp_path / "flashes.csv").read_text().splitlines()))[1:]
    assert rows[CORRUPT][0] == "flash: corrupt"
    assert float(rows[CORRUPT][2]) == pytest.approx(0.5 * float(rows[CORRUPT - 1][2]), rel=0.05)
    click_flash(view, CORRUPT)
    assert (count(view, "corrupt"), count(view, "kept")) == (0, 1)
    assert view.document.result.calibrated.stims.flashes.state[CORRUPT] == FlashState.GOOD


def test_after_the_last_flash_is_excluded_a_click_still_brings_one_back(view):
    usable = np.flatnonzero(view.history.plot.review.history.state == FlashState.GOOD)
    for flash in usable:
        click_flash(view, flash)
    assert "none of its" in view.document.background.error
    click_flash(view, usable[0])
    assert not view.document.background.error
    assert not view.document.stale
