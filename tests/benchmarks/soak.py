"""Whether an hour of slider moves grows the window's memory. It runs only when it is named."""

import os
import tempfile
import time

from common import REFERENCE, heading, row
from window_speed import MOVES_PER_ROUND, drag, open_window, resident_mb, until_curve_painted, until_ramp_painted

from support.simulated import simulated

MINUTES = 60
REPORT_EVERY = 10


def soak(window):
    workspace = window.workspace
    drags = {
        "ramps": (workspace.step_panel.step_form.form.fields["threshold"].slider, until_ramp_painted),
        "stims": (workspace.views["stims"].controls.rows["a1"].slider.slider, until_curve_painted),
    }
    origins = {}
    heading("Minutes", "Moves", "Drags", "Resident memory, least and most (MB)")
    start = time.monotonic()
    count = 0
    for minutes in range(REPORT_EVERY, MINUTES + 1, REPORT_EVERY):
        memory = []
        while time.monotonic() - start < 60 * minutes:
            for view, (slider, until_drawn) in drags.items():
                workspace.show_view(view)
                window.document.wait_until_idle()
                # Each drag ends a step further on, and so would reach the slider's end.
                slider.setValue(origins.setdefault(view, slider.value()))
                window.document.wait_until_idle()
                drag(window, slider, until_drawn, MOVES_PER_ROUND)
                memory.append(resident_mb())
                count += 1
        row(minutes, count * MOVES_PER_ROUND, count, f"{min(memory):.0f} to {max(memory):.0f}")


def main():
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(QT_QPA_PLATFORM="offscreen", MIPSVIEW_HOME=home)
        from mipsview.window.application import finish

        window, _ = open_window(simulated(REFERENCE), time.time())
        soak(window)
        finish(window)
