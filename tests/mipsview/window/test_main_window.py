import threading
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtCore import QEvent, QMimeData, QObject, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent
from PyQt6.QtWidgets import QApplication, QFileDialog, QSplitter

from mipscore.analysis.sky.graticule import format_position
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.mosaic import products
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.recipe import Recipe, plan_for
from mipscore.simulate.parameters import ObservingPlan, Simulation
from mipscore.simulate.run import simulate
from mipsview.cli import main
from mipsview.dialogs import errors
from mipsview.dialogs.help import Page
from mipsview.document import autosave, session
from mipsview.views.registry import PANELS
from mipsview.widgets.figures import with_error
from mipsview.widgets.plotting.canvas import Canvas
from mipsview.widgets.theme import theme
from mipsview.window.main_window import MainWindow
from mipsview.window.steps.step_list import NOTE, TITLE
from support.gui import LEFT, PATIENCE, PLAIN, click_pixel, drag_slider, press, settle
from support.window import answer, close, export, field, keys, main_window


@pytest.fixture
def fresh_window(gui, small_scan_folder):
    """It reads and reduces for itself."""
    with main_window(gui, small_scan_folder) as window:
        yield window


def threshold_slider(window):
    return field(window, "threshold")


def threshold(window):
    return window.document.plan.steps["jumps"].threshold


def test_the_slope_drawn_is_the_slope_written_and_the_recipe_reproduces_the_export(fresh_window, tmp_path):
    window = fresh_window
    document = window.document
    view = window.workspace.views["ramps"]
    assert len(document.ramp.jumps), "it opens on a ramp with a jump"
    before = view.array.image
    click_pixel(view.array, 21, 6)
    drag_slider(threshold_slider(window), 0.4)
    assert document.undo_stack.count() == 1
    keys(window, ".", ".", ".", ">", "M", "]", "Ctrl+D", "[")
    export(window, tmp_path / "out")
    with fits.open(tmp_path / "out/mips70_frames.fits", memmap=False) as hdus:
        written = hdus["SLOPE"].data[document.dce]
    assert not np.array_equal(before, written, equal_nan=True)
    np.testing.assert_array_equal(view.array.image, written)
    x, y = view.plots.model.getData()
    assert (y[1] - y[0]) / (x[1] - x[0]) / document.ramp.time[1] == pytest.approx(written[21, 6], rel=1e-6)
    assert (
        f"x 7  y 22  ·  {format_position(*document.sky_position)}  ·  {written[21, 6]:.0f} ±"
        in window.status.readout.text()
    )
    assert len(document.plan.edits) == 2
    assert main(["reduce", "--recipe", str(tmp_path / "out/mips70_recipe.toml"), "-o", str(tmp_path / "again")]) == 0
    for name in ("mosaic", "frames", "latent"):
        first, second = (tmp_path / folder / f"mips70_{name}.fits" for folder in ("out", "again"))
        assert first.read_bytes() == second.read_bytes()


def test_each_band_keeps_its_settings_and_all_are_exported(gui, small_scan_folder, tmp_path):
    simulate(tmp_path / "scan", Simulation(band=160, aorkey=7, plan=ObservingPlan(legs=1, leg_dces=12, stim_period=5)))
    with main_window(gui, small_scan_folder, tmp_path / "scan") as window:
        threshold_slider(window).spin.setValue(7)
        keys(window, "Ctrl+B")
        assert window.workspace.observation_bar.band_box.currentText() == "160 µm scan"
        assert window.workspace.views["ramps"].array.image.shape == (3, 20)
        assert threshold_slider(window).value() == 4
        export(window, tmp_path / "out")
        assert not window.session.unsaved
    written = [fits.getheader(tmp_path / f"out/mips{band}_mosaic.fits")["JUMPS THRESHOLD"] for band in (70, 160)]
    assert written == [7, 4]


def test_an_export_replaces_nothing_unasked(window, tmp_path, monkeypatch):
    old = tmp_path / "mips70_mosaic.fits"
    old.write_text("mine")
    asked = answer(monkeypatch, "No")
    export(window, tmp_path)
    assert "mips70_mosaic.fits" in asked[0]
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "mine"
    answer(monkeypatch, "Yes")
    export(window, tmp_path, per_dce=True)
    assert old.read_bytes().startswith(b"SIMPLE") and (tmp_path / "mips70_dces/images.txt").exists()


def test_of_a_hundred_quick_edits_the_last_wins_and_only_the_gui_thread_draws(window, monkeypatch):
    document = window.document
    threads = set()
    paint = Canvas.drawForeground
    monkeypatch.setattr(Canvas, "drawForeground", lambda *args: threads.add(threading.get_ident()) or paint(*args))
    for signal in (document.detail_changed, document.result_changed):
        signal.connect(lambda: threads.add(threading.get_ident()), Qt.ConnectionType.DirectConnection)
    for step in range(1, 101):
        threshold_slider(window).spin.setValue(4 + step / 20)
        if step % 5 == 0:
            QApplication.processEvents()
    settle(window)
    assert threads == {threading.get_ident()}
    assert document.result.plan.steps["jumps"].threshold == document.detail.threshold == 9
    assert window.workspace.views["ramps"].plots.downward_line.value() == -9


def test_undoing_a_change_in_mid_run_leaves_the_picture_as_exported(window, gui, monkeypatch):
    document = window.document
    reached = threading.Event()
    release = threading.Event()
    coadd = products.coadd_weighted
    slope = document.detail.slope
    monkeypatch.setattr(
        products, "coadd_weighted", lambda *args, **named: (reached.set(), release.wait(), coadd(*args, **named))[2]
    )
    document.change_setting("reject", "first_reads", 8)
    gui.waitUntil(reached.is_set, timeout=PATIENCE)
    document.undo_stack.undo()
    release.set()
    settle(window)
    np.testing.assert_array_equal(document.detail.slope, slope)


def test_an_error_in_a_step_shows_and_leaves_the_last_result_and_the_edits(window, tmp_path):
    document = window.document
    good = window.document.result
    document.add_edits(Edit.at("drop_ramp", document.observation, 3, (20, 3)))
    document.apply(document.plan.changed("latents", source="file", file=str(tmp_path / "absent.fits")), "Latents")
    settle(window)
    assert window.error_banner.isVisible() and "absent.fits" in window.error_banner.label.text()
    assert document.result is good and document.stale and len(document.plan.edits) == 1
    keys(window, "Ctrl+Z")
    assert not window.error_banner.isVisible() and not document.stale


def test_a_bad_path_leaves_what_was_open_and_a_cancelled_run_resumes(window, tmp_path):
    window.document.change_setting("jumps", "threshold", 6)
    window.session.open([tmp_path])
    settle(window)
    assert str(tmp_path) in window.error_banner.label.text()
    assert threshold(window) == 6 and not window.document.stale
    window.document.change_setting("jumps", "threshold", 7)
    window.document.cancel()
    settle(window)
    assert window.document.stale and window.status.resume_button.isVisible()
    window.status.resume_button.click()
    settle(window)
    assert not window.document.stale


def test_a_step_is_switched_in_the_list_and_a_skipped_one_says_why(window):
    rows = window.workspace.step_list.rows
    assert rows["flux_nonlinearity"].text(NOTE) == "skipped: no FLUXNL table"
    assert "skipped: no FLUXNL table" in rows["flux_nonlinearity"].toolTip(NOTE)
    rows["dark"].setCheckState(TITLE, Qt.CheckState.Unchecked)
    settle(window)
    assert window.document.result.notes["dark"].state == "off"
    assert window.workspace.step_panel.heading.text() == "Dark"
    keys(window, "Ctrl+Z")
    assert rows["dark"].checkState(TITLE) == Qt.CheckState.Checked


def test_closing_asks_about_unsaved_work_and_the_recipe_reopens_it(window, tmp_path, monkeypatch):
    document = window.document
    window.menus.presets.aboutToShow.emit()
    window.menus.presets.actions()[-1].trigger()
    keys(window, "D")
    plan = document.plan
    asked = answer(monkeypatch, "Cancel")
    assert plan.steps["slopes"].method == "paper" and len(plan.edits) == 1
    assert window.isWindowModified() and not window.close() and len(asked) == 1
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "work"), ""))
    keys(window, "Ctrl+S", "Ctrl+Z", "Ctrl+Z")
    answer(monkeypatch, "Discard")
    window.files.open(window.files.recent[0])
    settle(window)
    assert document.plan == plan and not window.isWindowModified()
    assert window.windowTitle().startswith("work.toml")


def test_work_that_a_crash_left_is_recovered_but_not_that_of_a_running_window(window, gui):
    window.document.change_setting("jumps", "threshold", 6.5)
    keys(window, "D")
    gui.waitUntil(window.autosave.path.exists, timeout=PATIENCE)
    assert autosave.find_recoverable() == []
    crashed = window.autosave.path.with_name("crashed.toml")
    window.autosave.save_now()
    gui.waitUntil(lambda: not window.autosave.worker.busy, timeout=PATIENCE)
    crashed.write_bytes(window.autosave.path.read_bytes())
    with main_window(gui) as second:
        assert second.recovery_banner.isVisible()
        second.recovery_banner.buttons["Recover"].click()
        settle(second)
        assert second.document.plan == window.document.plan
        assert second.session.unsaved and not second.recovery_banner.isVisible()
    assert list(crashed.parent.glob("*.toml")) == [window.autosave.path]


def test_the_first_dce_is_vetted_while_the_rest_are_read(gui, small_scan_folder, monkeypatch):
    release = threading.Event()
    job_for = session.job_for
    load = type(job_for([small_scan_folder])).load

    def held(job, progress, limit=None):
        assert limit or release.wait(PATIENCE / 1000)
        return load(job, progress, limit)

    monkeypatch.setattr("mipscore.pipeline.job.Job.load", held)
    with main_window(gui) as window:
        document = window.document
        dropped = QMimeData()
        dropped.setUrls([QUrl.fromLocalFile(str(small_scan_folder))])
        window.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, dropped, LEFT, PLAIN))
        gui.waitUntil(lambda: document.detail is not None, timeout=PATIENCE)
        assert len(document.observation) == session.FIRST_DCES and not window.menus.actions["export"].isEnabled()
        settle(window.workspace.tabs)
        press(window, "V")
        release.set()
        settle(window)
        assert len(document.observation) == 42 and document.ramp.vetoed.any() and not document.stale
        assert window.files.recent == [[small_scan_folder]]


def test_the_files_are_read_again_with_new_import_settings_and_the_work_is_kept(window):
    keys(window, "D", "Ctrl+I")
    panel = window.inspect_panel
    panel.form.changed.emit("distortion", "none", False)
    panel.read_button.click()
    settle(window)
    panel.copy_button.click()
    assert "import.distortion = none" in QApplication.clipboard().text()
    assert not window.document.observation.pointing.sip.any() and len(window.document.plan.edits) == 1


def test_the_list_of_edits_goes_to_one_and_removes_it(window):
    document = window.document
    edits = [Edit.at("drop_ramp", document.observation, dce, (20, 3)) for dce in (5, 33)]
    document.add_edits(*edits)
    keys(window, "Ctrl+L")
    panel = window.edit_list
    panel.list.setCurrentIndex(panel.model.index(1))
    panel.go_button.click()
    assert (document.dce, document.pixel) == (33, (20, 3))
    panel.remove_button.click()
    assert document.plan.edits == (edits[0],) and panel.model.stringList() == [edits[0].describe()]


def test_accepting_reruns_nothing_and_is_no_hand_edit_yet_is_exported(window, tmp_path):
    document = window.document
    result = window.document.result
    stale = []
    document.stale_changed.connect(stale.append)
    keys(window, "N", "A", "A", "Ctrl+Z")
    assert document.result is result and stale == [] and window.session.unsaved
    assert window.workspace.observation_bar.edits_button.text() == "Hand edits: 0"
    export(window, tmp_path)
    exported = plan_for(Recipe.load(tmp_path / "mips70_recipe.toml"), document.observation)
    assert [edit.action for edit in exported.edits] == ["accept"]


def test_latent_values_and_strokes_on_the_mask_are_hand_edits(window):
    document = window.document
    (ra, dec) = window.document.sky_position
    stroke = tuple(SkyRegion(kind="source", ra=ra, dec=dec + step / 3600, radius=20) for step in (0, 12, 24))
    tuning = LatentTuning(parameter="a1", value=0.02, pixels=((4, 21),))
    document.apply(replace(document.plan, tunings=(tuning,), regions=stroke), "By hand")
    assert window.workspace.observation_bar.edits_button.text() == "Hand edits: 2"
    window.show_edits()
    panel = window.edit_list
    latent, mark = panel.model.stringList()
    assert latent == "Latent a1 = 2.00 % for pixel (4, 21)" and mark.startswith("Source drawn on the mask")
    for view in ("stims", "mosaic"):
        panel.list.setCurrentIndex(panel.model.index(0))
        panel.go_button.click()
        assert (window.workspace.current, document.pixel) == (view, (20, 3))
        panel.remove_button.click()
    assert document.plan.tunings == document.plan.regions == ()


def test_files_that_fail_to_open_are_read_again_with_other_import_settings(gui, small_scan_folder, tmp_path):
    paths = [tmp_path / "other_aor.toml", small_scan_folder]
    Recipe().set("import.aorkeys", "123").save(paths[0])
    with main_window(gui, *paths) as window:
        assert not window.document.is_open and window.menus.actions["inspect"].isEnabled()
        assert window.error_banner.buttons["Import settings…"].isVisible()
        window.error_banner.buttons["Import settings…"].click()
        panel = window.inspect_panel
        assert window.document.background.error in panel.report.toPlainText()
        assert panel.form.fields["aorkeys"].text() == "123"
        panel.form.changed.emit("aorkeys", "", False)
        panel.read_button.click()
        settle(window)
        assert len(window.document.observation) == 42 and not window.error_banner.isVisible()
        assert "42 DCEs" in panel.report.toPlainText() and window.files.recent == [paths]


def test_no_shortcut_is_taken_twice_and_each_is_in_a_menu_and_on_the_help_page(window):
    # which builds them
    workspace = window.workspace
    every_view = dict(window.workspace.views)
    in_menus = [each for menu in window.menus.menus.values() for each in menu.actions()]
    for tab in workspace.tab_names:
        views = [workspace.timeline, *(view for name, view in every_view.items() if PANELS.get(name, name) == tab)]
        actions = [*window.menus.actions.values(), *(action for view in views for _, action in view.menu_actions)]
        assert all(action in in_menus for action in actions)
        taken = Counter(key.toString() for action in actions for key in action.shortcuts())
        assert [key for key, count in taken.items() if count > 1] == [], tab
    for tab in ("mosaic", "stims", "ramps"):  # another tab's keys must be out of the way
        workspace.show_view(tab)
        live = [key.toString() for action in in_menus if action.isVisible() for key in action.shortcuts()]
        assert len(live) == len(set(live)), tab
    keys(window, "F1")
    text = window.findChild(Page).text.toPlainText()
    assert all(words in text for words in ("Ctrl+E", "Veto the jump", "Next suspect"))


def test_the_layout_and_the_theme_persist(gui, small_scan_folder, head_start):
    with main_window(gui, small_scan_folder) as window:
        window.workspace.setSizes([450, 826])
        stims = window.workspace.views["stims"].findChild(QSplitter)
        keys(window, "Ctrl+T", "Ctrl+2")
        stims.setSizes([400, 420])
        in_stims = stims.sizes()
        sizes = window.workspace.sizes()
        colour = window.palette().window().color()
        assert colour.lightness() < 80
    theme().set_dark(False)
    with main_window(gui, small_scan_folder) as window:
        assert window.workspace.sizes() == sizes and window.palette().window().color() == colour
        assert list(window.workspace.views.built) == ["ramps", "vetting"]
        keys(window, "Ctrl+2")
        assert window.workspace.views["stims"].findChild(QSplitter).sizes() == in_stims
        window.menus.actions["reset_layout"].trigger()
        assert window.workspace.sizes()[0] < 400


@pytest.mark.qt_no_exception_capture
def test_an_uncaught_exception_becomes_a_log_entry_and_a_dialog(gui):
    with main_window(gui) as window:
        handler = errors.UncaughtErrorHandler(window)
        try:
            window.document.message.connect(lambda: 1 / 0)
            window.document.message.emit("")
            settle(window)
        finally:
            handler.uninstall()
        assert "ZeroDivisionError" in handler.box.text()
        assert "1 / 0" in errors.log_path().read_text()


def test_readouts_round_as_an_astronomer_would():
    assert format_position(337.41058, -20.83694) == "22:29:38.5 −20:50:13"
    assert format_position(359.99999, 9.99999) == "00:00:00.0 +10:00:00"
    assert [with_error(214.3, error) for error in (18.2, 0.456, np.nan)] == ["214 ± 18", "214.30 ± 0.46", "214.3"]


def test_on_a_small_screen_the_first_window_is_maximised_so_that_its_frame_fits(gui):
    window = MainWindow()
    try:
        assert window.screen().availableSize().height() <= 800 and window.isMaximized()
    finally:
        close(window)


def test_a_scan_offers_no_roles_after_the_window_was_hidden(window, gui):
    window.hide()
    with gui.waitActive(window, timeout=PATIENCE):
        window.show()
        window.activateWindow()
    settle(window)
    keys(window, "Ctrl+Shift+N")
    assert window.document.plan.edits == ()


def test_stepping_through_dces_repaints_nothing_that_stays_the_same(window):
    painted = []

    class Watcher(QObject):
        def eventFilter(self, watched, event):
            painted.extend([watched] * (event.type() == QEvent.Type.Paint))
            return False

    keys(window, "]")
    watcher = Watcher()
    before = window.status.readout.text()
    window.workspace.observation_bar.export_button.installEventFilter(watcher)
    keys(window, "]", "]")
    assert window.status.readout.text() != before and painted == []
