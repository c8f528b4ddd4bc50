import numpy as np
import pytest
from PyQt6.QtWidgets import QFileDialog

import mipscore
from mipscore.instrument.roles import frame_roles
from mipsview.views.spectrum.view import SpectrumView
from support.chopped import power_folder, response_csv, sed_folder
from support.gui import LEFT, click, drag, press, settle, show
from support.simulated import truth


def opened(gui, document, folder):
    document.set_observations([mipscore.load(folder)])
    return show(gui, SpectrumView(document))


@pytest.fixture
def view(gui, empty_document):
    return opened(gui, empty_document, sed_folder())


def test_a_response_table_turns_an_uncalibrated_spectrum_into_jansky(view, gui, tmp_path, monkeypatch):
    plot = view.sed.spectrum
    assert "Uncalibrated" in view.headline.text()
    assert "Uncalibrated" in plot.labels["left"]
    table = response_csv(sed_folder(), tmp_path / "response.csv")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (table, ""))
    gui.mouseClick(view.buttons[view.table], LEFT)
    settle(view)
    assert (plot.labels["left"], view.caution.isVisible()) == ("Flux density (Jy)", False)
    np.testing.assert_allclose(plot.points.getData()[1], truth(sed_folder(), "SPECTRUM")["FLUX"], rtol=0.05)
    np.testing.assert_allclose(plot.bars.opts["height"], 2 * view.document.result.spectrum.flux.error)


def test_dragging_moves_and_widens_the_aperture_in_one_undo_step_each(view, gui):
    document = view.document
    profile = view.sed.slit.profile
    height = float(np.mean(profile.view_box.viewRange()[1]))
    drag(profile, profile.point_at(7.5, height), profile.point_at(8.5, height))
    settle(view)
    drag(profile, profile.point_at(5, height), profile.point_at(6, height))
    settle(view)
    assert document.plan.steps["extraction"].width == pytest.approx(7, abs=0.25)
    assert document.result.spectrum.positions[0].column == pytest.approx(6, abs=0.15)
    assert document.undo_stack.count() == 2
    gui.mouseClick(view.buttons[view.automatic], LEFT)
    settle(view)
    assert [line.value() for line in view.sed.slit.edges] == [2.5, 7.5]


def test_clicks_select_a_dce_with_its_slit_position_and_a_row(view):
    document = view.document
    levels = view.sed.levels
    plot = view.sed.spectrum
    spectrum = document.result.spectrum
    dce = spectrum.positions[1].dces[2]
    click(levels, levels.point_at(document.observation.dces["time"][dce], spectrum.levels.value[dce]))
    settle(view)
    assert (document.dce, view.sed.slit.position_box.currentIndex()) == (dce, 1)
    click(plot, plot.point_at(spectrum.wavelength[14], spectrum.flux.value[14]))
    assert document.pixel == (14, 11)


def test_keys_correct_the_roles(view):
    document = view.document
    document.select(dce=1)
    settle(view)
    press(view, "Y")
    settle(view)
    assert frame_roles(document.observation, document.plan.edits)[1] == "off"
    assert "role set by hand" in [name for _, name in view.sed.levels.legend.entries()]
    press(view, "Shift+Y")
    settle(view)
    assert "swapped" in view.caution.text()


def test_total_power_shows_both_levels_and_the_result(gui, empty_document):
    view = opened(gui, empty_document, power_folder(24))
    assert str(empty_document.result.total_power) in view.headline.text()
    sky, dark = (view.power.levels.points[role].getData()[1] for role in ("on", "dark"))
    assert (sky.mean(), dark.mean()) == pytest.approx((25, 5), abs=0.1)
    assert view.power.mean.getData()[1] == pytest.approx(20, abs=0.1)
    assert not view.buttons[view.table].isVisible()
