"""How live the window is. `python tests/benchmarks/window_speed.py FOLDER` prints the figures for a Ge scan, and
`python tests/benchmarks/window_speed.py --starts [RUNS]` only the times from `mipsview demo` to its first ramp.

The window runs offscreen at 1280×800, in a process of its own so that its start and its memory are its own.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

MOVES = 200
ROUNDS = 15
MOVES_PER_ROUND = 200
"""For the memory: each round is one drag, and the full rerun that follows it."""
WARM_ROUNDS = 3


def _in_new_process(part, folder, **environment):
    with tempfile.TemporaryDirectory() as home:
        env = os.environ | {"QT_QPA_PLATFORM": "offscreen", "MIPSVIEW_HOME": home} | environment
        command = [sys.executable, __file__, part, str(folder), repr(time.time())]
        return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def measure(folder) -> dict[str, float]:
    """Kernels that are not yet compiled count toward the first ramp, so reduce something beforehand."""
    return _in_new_process("sliders", folder)


def measure_starts(runs):
    """Median seconds from `mipsview demo` to the paint of the first fitted ramp.

    The demo is a simulated 70 µm scan of 9 legs of 61 DCEs.
    """

    lacking = {
        "Kernels compiled": (),
        "First start after installing, demo already simulated": ("kernels",),
        "First start after installing, simulating the demo too": ("kernels", "home"),
    }
    with tempfile.TemporaryDirectory() as scratch:
        # An installed package has its bytecode, which a checkout may lack. A start that is not counted writes it.
        installed = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": scratch}
        folders = {name: f"{scratch}/{name}" for name in ("kernels", "home")}
        own = {"NUMBA_CACHE_DIR": folders["kernels"], "MIPSVIEW_HOME": folders["home"]}

        def start(absent=()):
            for name in absent:
                shutil.rmtree(folders[name])
            return _in_new_process("start", "demo", **installed, **own)

        start()
        rounds = [{name: start(absent) for name, absent in lacking.items()} for _ in range(runs)]
    return {name: statistics.median(each[name] for each in rounds) for name in lacking}


def print_starts(runs=5):
    from common import heading, row

    heading("`mipsview demo` to the first ramp", "Time (s)")
    for name, seconds in measure_starts(runs).items():
        row(name, f"{seconds:.2f}")


def resident_mb():
    time.sleep(0.5)  # a thread hands back its memory after it has delivered its result
    with Path("/proc/self/statm").open() as pages:
        return int(pages.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def until_painted(window, is_current, *widgets):
    """Run the event loop until each widget has finished a paint that began once `is_current()` held."""
    from PyQt6.QtCore import QCoreApplication, QEvent, QEventLoop, QObject

    waiting = set(widgets)
    deadline = time.monotonic() + 120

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
        assert not window.document.background.error, window.document.background.error
        assert time.monotonic() < deadline, "the picture did not follow"


def until_ramp_painted(window):
    document = window.document
    view = window.workspace.views["ramps"]

    def is_current():
        detail = document.detail
        fitted = detail is not None and (detail.dce, document.detail_plan) == (document.dce, document.plan)
        return fitted and view.array.image is detail.slope

    # Qt paints all that changed in one pass. The reads are left alone if a threshold does not touch them.
    until_painted(window, is_current, view.array.canvas.viewport(), view.plots.significance.viewport())


def until_curve_painted(window):
    document = window.document
    view = window.workspace.views["stims"]
    until_painted(window, lambda: view.tuner.tunings == document.plan.tunings, view.fold.plot.viewport())


def drag(window, slider, until_drawn, moves):
    """Seconds for a drag to and fro over a tenth of the slider, each move waiting for its picture."""
    first = slider.value()
    step = max(slider.maximum() // 200, 1)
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
    app = application()
    window = MainWindow(remember=False)
    window.show()
    until_painted(window, lambda: True, window.start_page)
    figures = {"Window shown (s)": time.time() - started}
    window.session.open([Path(folder)])
    window.prepare()
    while not (window.document.is_open or window.document.background.error):
        app.processEvents()
        time.sleep(0.001)
    until_ramp_painted(window)
    figures["First ramp drawn (s)"] = time.time() - started
    window.document.wait_until_idle()
    return window, figures


def _start_here(argument, started):
    """Through the command line itself. The process ends with the first ramp."""
    from mipsview import cli
    from mipsview.cli import display
    from mipsview.cli import window as command

    make_window = command._make_window

    def finish(window):
        until_ramp_painted(window)
        print(time.time() - started, flush=True)
        os._exit(0)

    def watched(*arguments, **named):
        from PyQt6.QtCore import QTimer

        window = make_window(*arguments, **named)
        window.document.observation_changed.connect(lambda: QTimer.singleShot(0, partial(finish, window)))
        window.document.background.error_changed.connect(
            lambda: print(window.document.background.error, file=sys.stderr) or os._exit(1)
        )
        return window

    # with none, the demo is reduced to files
    command._make_window = watched
    display.has_display = lambda: True
    cli.main([argument])


def _rerun_here(folder, started):
    """Median seconds from a new threshold to the paint of the preview, and to that of the finished mosaic."""
    from mipsview.window.application import finish

    window = open_window(folder, started)[0]
    times = []
    document = window.document
    pane = window.workspace.views["mosaic"].display.main
    window.workspace.show_view("mosaic")
    for threshold in (5.0, 4.5, 5.5, 4.2, 4.8, 5.2):
        document.wait_until_idle()
        start = time.perf_counter()
        document.change_setting("jumps", "threshold", threshold)
        until_painted(window, lambda: pane.image is document.preview, pane.canvas.viewport())
        preview = time.perf_counter() - start
        until_painted(window, lambda: not document.stale and pane.image is document.result.sci, pane.canvas.viewport())
        times.append((preview, time.perf_counter() - start))
    finish(window)
    return [statistics.median(each) for each in zip(*times[1:], strict=True)]


def _measure_here(folder, started):
    from mipsview.window.application import finish

    window, figures = open_window(folder, started)
    workspace = window.workspace
    a1 = workspace.views["stims"].controls.rows["a1"].slider.slider

    def drag_threshold(moves):
        # The form follows the tab, so it is made anew after each visit to Stims.
        threshold = workspace.step_panel.step_form.form.fields["threshold"].slider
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
    preview, finished = _in_new_process("rerun", folder)
    row("New threshold to the preview of the sky (s)", f"{preview:.2f}")
    row("New threshold to the finished mosaic (s)", f"{finished:.2f}")
    print_starts()


if __name__ == "__main__":
    if sys.argv[1] == "--starts":
        print_starts(*map(int, sys.argv[2:]))
    elif len(sys.argv) == 4:
        part = {"sliders": _measure_here, "start": _start_here, "rerun": _rerun_here}[sys.argv[1]]
        print(json.dumps(part(sys.argv[2], float(sys.argv[3]))))
    else:
        for name, value in measure(sys.argv[1]).items():
            print(f"{name}: {value:.2f}")
