import threading
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from PyQt6 import sip
from PyQt6.QtCore import QTimer
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget

from mipscore.builders.kinds import BUILDERS, Method
from mipscore.simulate.parameters import ObservingPlan, Sky
from mipsview.dialogs.calibrate_dialog import CalibrateDialog
from support.command import contents, succeeds
from support.gui import LEFT, PATIENCE, press, show
from support.simulated import simulated, tiny


def darks():
    return simulated(band=160, mode="dark", plan=ObservingPlan(leg_dces=23, dce_seconds=4))


@pytest.fixture
def dialog(gui):
    made = show(gui, CalibrateDialog(), 1000, 660)
    yield made
    made.reject()
    assert made.worker.join(60)


def choose(dialog, kind, *paths):
    dialog.kind_box.setCurrentIndex(dialog.kind_box.findData(kind))
    dialog.add_paths(list(paths))


def build(gui, dialog):
    QTest.mouseClick(dialog.build_button, LEFT)
    gui.waitUntil(lambda: not dialog.worker.busy, timeout=PATIENCE)


def save(dialog, answer):
    QTimer.singleShot(0, lambda: QTest.mouseClick(QApplication.activeModalWidget().button(answer), LEFT))
    QTest.mouseClick(dialog.save_button, LEFT)


def test_it_shows_and_then_saves_what_the_command_writes(gui, dialog, tmp_path, monkeypatch):
    assert not dialog.build_button.isEnabled()
    choose(dialog, "dark")
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(darks()))
    QTest.mouseClick(dialog.folder_button, LEFT)
    QTest.keyClicks(dialog.output, str(tmp_path / "window"))
    QTest.keyClicks(dialog.changes, "jumps.threshold=5")
    build(gui, dialog)
    assert dialog.summary.text().startswith("MIPS160_DARK.fits: median ")
    assert not (tmp_path / "window").exists()
    with gui.waitSignal(dialog.saved, timeout=PATIENCE):
        QTest.mouseClick(dialog.save_button, LEFT)
    succeeds("calibrate", "dark", darks(), "-o", tmp_path / "command", "--set", "jumps.threshold=5")
    assert contents(tmp_path / "window") == contents(tmp_path / "command")
    np.testing.assert_allclose(dialog.preview.image, fits.getdata(tmp_path / "command/MIPS160_DARK.fits"), rtol=1e-6)


def test_it_asks_before_replacing(gui, dialog, tmp_path):
    choose(dialog, "dark", darks())
    build(gui, dialog)
    (tmp_path / "MIPS160_DARK.fits").write_text("mine")
    QTest.keyClicks(dialog.output, str(tmp_path))
    save(dialog, QMessageBox.StandardButton.No)
    assert contents(tmp_path) == {"MIPS160_DARK.fits": b"mine"}
    save(dialog, QMessageBox.StandardButton.Yes)
    assert fits.getheader(tmp_path / "MIPS160_DARK.fits")["PRODUCT"] == "DARK"


def test_a_typed_flux_counts_and_changing_it_outdates_the_result(gui, dialog):
    sky = Sky(kind="blank", stars=0, sources=((0, 0, 2.0),))
    choose(dialog, "flux", simulated(band=160, mode="photometry", sky=sky))
    spin = dialog.form.fields["flux"].spin
    factors = []
    for typed in ("1.025", "102.5"):
        spin.setFocus()
        spin.selectAll()
        QTest.keyClicks(spin, typed)
        build(gui, dialog)
        factors.append(dialog.products[0].header["FLUXCONV"])
    assert factors[1] == pytest.approx(100 * factors[0])
    spin.setFocus()
    press(dialog, "Up")
    assert not dialog.save_button.isEnabled()
    assert "Out of date" in dialog.status.text()


def test_unsuitable_data_are_explained(gui, dialog):
    choose(dialog, "dark", tiny(160))
    build(gui, dialog)
    assert "is not a dark sequence" in dialog.status.text()
    assert (dialog.build_button.isEnabled(), dialog.save_button.isEnabled()) == (True, False)


@pytest.fixture
def endless(monkeypatch):
    """Makes the dark's builder run until it is cancelled. The list gets the thread that it runs on."""
    threads = []

    def work(context, _):
        threads.append(threading.current_thread())
        while True:
            context.show("Halfway", 0.5)
            threading.Event().wait(0.005)

    monkeypatch.setitem(BUILDERS, "dark", replace(BUILDERS["dark"], methods={160: Method("DARK", work)}))
    return threads


def start(gui, dialog):
    choose(dialog, "dark", darks())
    QTest.mouseClick(dialog.build_button, LEFT)
    gui.waitUntil(lambda: dialog.status.text() == "Halfway", timeout=PATIENCE)


@pytest.mark.parametrize("button", ["cancel_button", "close_button"])
def test_a_build_runs_in_the_background_with_progress_until_cancelled(gui, dialog, endless, button):
    start(gui, dialog)
    assert (dialog.bar.isVisible(), dialog.bar.value()) == (True, 50)
    assert endless[0] is not threading.main_thread()
    QTest.mouseClick(getattr(dialog, button), LEFT)
    gui.waitUntil(lambda: not dialog.worker.busy, timeout=PATIENCE)
    assert dialog.status.text().startswith("Cancelled")
    assert (dialog.build_button.isEnabled(), dialog.save_button.isEnabled()) == (True, False)


def test_deleting_its_parent_ends_a_build(gui, endless):
    parent = QWidget()
    start(gui, CalibrateDialog(parent))
    sip.delete(parent)
    endless[0].join(60)
    assert not endless[0].is_alive()


@pytest.mark.parametrize("kind", BUILDERS)
def test_every_kind_fits_a_small_screen(dialog, kind):
    choose(dialog, kind)
    QApplication.processEvents()
    assert dialog.about.text() == BUILDERS[kind].help
    assert bool(dialog.form.fields) == (kind != "from-bcds")  # the only builder with no parameters
    assert dialog.minimumSizeHint().height() <= 720
    assert dialog.minimumSizeHint().width() <= 1200
