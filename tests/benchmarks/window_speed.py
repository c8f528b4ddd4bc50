"""How live the window is. `python tests/benchmarks/window_speed.py FOLDER` prints the figures for a Ge scan.

The window runs offscreen at 1280×800, in a process of its own so that its start and its memory are its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MOVES = 200
ROUNDS, MOVES_PER_ROUND = 15, 200
"""For the memory: each round is one drag, and the full rerun that follows it."""
WARM_ROUNDS = 3


def measure(folder) -> dict[str, float]:
    """Kernels that are not yet compiled count toward the first ramp, so reduce something beforehand."""
    with tempfile.TemporaryDirectory() as home:
        env = os.environ | {"QT_QPA_PLATFORM": "offscreen", "MIPSVIEW_HOME": home}
        command = [sys.executable, __file__, str(folder), repr(time.time())]
        return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def resident_mb():
    time.sleep(0.5)  # a thread hands back its memory after it has delivered its result
    with Path("/proc/self/statm").open() as pages:
        return int(pages.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def until_painted(window, is_current, *widgets):
    """Run the event loop until each widget has finished a paint that began once `is_current()` held."""
    from PyQt6.QtCore import QCoreApplication, QEvent, QEventLoop, QObject

    waiting, deadline = set(widgets), time.monotonic() + 300

    class Watcher(QObject):
        def eventFilter(self, watched, event):
            if event.type() == QEvent.Type.Paint and is_current():
                waiting.discard(watched)
            return False

    watcher = Watcher()
    for widget in widgets:
        widget.installEventFilter(watcher)
    while waiting:
        QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        assert not window.document.error, window.document.error
        assert time.monotonic() < deadline, "the picture did not follow"


def until_ramp_painted(window):
    document, view = window.document, window.workspace.views["ramps"]

    def is_current():
        detail = document.detail
        fitted = detail is not None and (detail.dce, document.detail_plan) == (document.dce, document.plan)
        return fitted and view.array.image is detail.slope

    # Qt paints all that changed in one pass. The reads are left alone if a threshold does not touch them.
    until_painted(window, is_current, view.array.canvas.viewport(), view.plots.significance.viewport())


def until_curve_painted(window):
    document, view = window.document, window.workspace.views["stims"]
    until_painted(window, lambda: view.tuner.tunings == document.plan.tunings, view.fold.plot.viewport())


def drag(window, slider, until_drawn, moves):
    """Seconds for a drag to and fro over a tenth of the slider, each move waiting for its picture."""
    first, step = slider.value(), max(slider.maximum() // 200, 1)
    slider.setSliderDown(True)
    start = time.perf_counter()
    for move in range(1, moves + 1):
        slider.setValue(first + step * abs((move + 10) % 40 - 20) - 10 * step)
        until_drawn(window)
    seconds = time.perf_counter() - start
    slider.setValue(first + step)  # or the drag would end where it began, and leave nothing to rerun
    slider.setSliderDown(False)
    window.document.wait_until_idle()
    return seconds


def step_dces(window, moves):
    start = time.perf_counter()
    for move in range(moves):
        window.workspace.timeline.dce_box.setValue(1 + (move + 2) % len(window.document.observation))
        until_ramp_painted(window)
    return time.perf_counter() - start


def open_window(folder, started):
    """As `mipsview FOLDER` does."""
    from mipsview.cli import display
    from mipsview.window.application import application
    from mipsview.window.main_window import MainWindow

    display.check_qt()
    app, window = application(), MainWindow(remember=False)
    window.show()
    until_painted(window, lambda: True, window.start_page)
    figures = {"Window shown (s)": time.time() - started}
    window.session.open([Path(folder)])
    window.prepare()
    while not (window.document.is_open or window.document.error):
        app.processEvents()
        time.sleep(0.001)
    until_ramp_painted(window)
    figures["First ramp drawn (s)"] = time.time() - started
    window.document.wait_until_idle()
    return window, figures


def _measure_here(folder, started):
    from mipsview.window.application import finish

    window, figures = open_window(folder, started)
    workspace = window.workspace
    threshold = workspace.step_panel.step_form.form.fields["threshold"].slider
    a1 = workspace.views["stims"].controls.rows["a1"].slider.slider

    def drag_threshold(moves):
        return drag(window, threshold, until_ramp_painted, moves)

    def drag_a1(moves):
        workspace.show_view("stims")
        window.document.wait_until_idle()
        seconds = drag(window, a1, until_curve_painted, moves)
        workspace.show_view("ramps")
        window.document.wait_until_idle()
        return seconds

    figures["Threshold to ramp and array (redraws/s)"] = MOVES / drag_threshold(MOVES)
    figures["a1 to latent curve (redraws/s)"] = MOVES / drag_a1(MOVES)
    figures["Next DCE (redraws/s)"] = MOVES / step_dces(window, MOVES)
    # The window holds the result before the latest too, so the count starts after a few reruns.
    for turn in range(-WARM_ROUNDS, ROUNDS):
        if turn == 0:
            before = resident_mb()
        (drag_a1 if turn % 3 == 0 else drag_threshold)(MOVES_PER_ROUND if turn >= 0 else 10)
    figures["Resident memory before (MB)"] = before
    figures[f"Growth over {ROUNDS * MOVES_PER_ROUND} moves and {ROUNDS} reruns (MB)"] = resident_mb() - before
    finish(window)
    return figures


def main():
    from common import REFERENCE, heading, row

    import mipscore
    from support.simulated import simulated

    folder = simulated(REFERENCE)
    mipscore.reduce(mipscore.load(folder))
    heading("In the window", "Measured")
    for name, value in measure(folder).items():
        row(name, f"{value:.1f}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(_measure_here(sys.argv[1], float(sys.argv[2]))))
    else:
        for name, value in measure(sys.argv[1]).items():
            print(f"{name}: {value:.2f}")
