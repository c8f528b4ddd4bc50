"""How live the window is on simulated full frames of JWST, and its peak memory.

Each file opens in a process of its own, offscreen at 1280×800.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from window_speed import drag, until_painted

MOVES = 150
RERUNS = 3
FRAMES = {
    "NIRCam, 2048 × 2048 × 10": {"instrument": "NIRCAM", "shape": (2048, 2048), "groups": 10},
    "MIRI, 1032 × 1024 × 100": {"instrument": "MIRI", "shape": (1024, 1032), "groups": 100},
}


def until_ramp_painted(window):
    document = window.document
    plots = window.workspace.views["ramps"].plots

    def is_current():
        return document.detail_plan == document.plan and plots.significance.ramp is document.ramp

    until_painted(window, is_current, plots.significance.viewport())


def _peak_mb():
    """From /proc, since `ru_maxrss` starts at the size of the parent."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def _measure_here(path):
    """The memory is the peak over the opening, the ranking of suspects, and several drags with their reruns."""
    from mipsview.window.application import application, finish
    from mipsview.window.main_window import MainWindow

    application()
    window = MainWindow(remember=False)
    window.show()
    start = time.perf_counter()
    window.session.open([Path(path)])
    window.document.wait_until_idle()
    assert not window.document.background.error, window.document.background.error
    opening = time.perf_counter() - start
    slider = window.workspace.step_panel.step_form.form.fields["threshold"].slider
    seconds = sum(drag(window, slider, until_ramp_painted, MOVES) for _ in range(RERUNS))
    finish(window)
    return opening, RERUNS * MOVES / seconds, _peak_mb()


def measure(path):
    with tempfile.TemporaryDirectory() as home:
        env = os.environ | {"QT_QPA_PLATFORM": "offscreen", "MIPSVIEW_HOME": home}
        command = [sys.executable, __file__, str(path)]
        return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def main():
    from common import heading, row

    from support.exposures import write_jwst

    with tempfile.TemporaryDirectory() as folder:
        measure(write_jwst(Path(folder) / "small_uncal.fits").path)  # compiles the kernels
        heading("Full frame", "File (MB)", "Opened and ranked (s)", "Redraws/s", "Peak (MB)", "3 × file + 500 (MB)")
        for name, frame in FRAMES.items():
            path = write_jwst(Path(folder) / "full_uncal.fits", integrations=1, hits=20_000, **frame).path
            size = path.stat().st_size / 1e6
            opening, redraws, peak = measure(path)
            row(name, f"{size:.0f}", f"{opening:.1f}", f"{redraws:.0f}", f"{peak:.0f}", f"{3 * size + 500:.0f}")
            path.unlink()


if __name__ == "__main__":
    print(json.dumps(_measure_here(sys.argv[1])))
