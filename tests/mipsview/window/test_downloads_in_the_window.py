import numpy as np
import pytest
from PyQt6.QtCore import Qt

from mipscore.simulate.parameters import Sky
from support.download import as_two_zips, write_download
from support.simulated import tiny
from support.window import main_window


@pytest.fixture
def window(gui):
    with main_window(gui) as window:
        yield window


def opened(window, *paths):
    window.session.open(paths)
    window.document.wait_until_idle()
    return window.document


def test_a_download_opens_from_its_zips_and_shows_its_agreement(window, gui, tmp_path):
    zips = as_two_zips(write_download(tiny(160), tmp_path / "in", mirror=True), tmp_path / "zips")
    document = opened(window, *zips.iterdir())
    assert document.result.notes["illumination"].text == "recovered from the BCDs"
    gui.mouseClick(window.workspace.observation_bar.files_button, Qt.MouseButton.LeftButton)
    panel = window.inspect_panel
    gui.mouseClick(panel.tabs.tabBar(), Qt.MouseButton.LeftButton, pos=panel.tabs.tabBar().tabRect(1).center())
    assert panel.agreement.isVisible() and "agree with" in panel.agreement.verdict.text()
    np.testing.assert_array_equal(panel.agreement.maps[1].image, document.observation.agreement.pixel_offset)


def test_a_disagreement_shows_in_a_banner_until_it_is_dismissed(window, gui, tmp_path):
    write_download(tiny(160), tmp_path, alter=lambda sci, _: np.roll(sci, 7, axis=0))
    document = opened(window, tmp_path)
    banner = window.warning_banner
    assert banner.isVisible() and "disagree with the archive's BCDs" in banner.label.text()
    gui.mouseClick(banner.buttons["Dismiss"], Qt.MouseButton.LeftButton)
    document.change_setting("grid", "pixel_size", 9.0)
    document.wait_until_idle()
    assert not banner.isVisible()


def test_fields_are_listed_by_target_date_band_and_mode(window, gui):
    document = opened(window, tiny(160), tiny(160, aorkey=91000003, sky=Sky(radius=70.0, stars=2, centre=(10, 40))))
    box = window.workspace.observation_bar.band_box
    assert [box.itemText(row) for row in range(box.count())] == [
        f"simulated field · 2004-11-0{day} · 160 µm scan" for day in (3, 5)
    ]
    gui.keyClick(box, Qt.Key.Key_Down)
    document.wait_until_idle()
    assert abs(document.result.wcs.wcs.crval[0] - 10) < 0.1


def test_the_latents_of_bcds_are_tuned_in_the_stims_view(window, gui, tmp_path):
    document = opened(window, write_download(tiny(), tmp_path, raw=False))
    window.workspace.show_view("stims")
    document.wait_until_idle()
    view = window.workspace.views["stims"]
    before = document.result.sci
    assert view.isVisible() and len(view.tuner.curve.time) > 3
    gui.mouseClick(view.controls.buttons["match"], Qt.MouseButton.LeftButton)
    document.wait_until_idle()
    assert document.plan.tunings and not np.array_equal(document.result.sci, before, equal_nan=True)
