"""What the first ramp waits for."""

import os
import subprocess
import sys
import threading

from numba.core import event

import mipscore.compiling  # noqa: F401 (it listens to Numba)
from mipsview.document import late_imports
from mipsview.views.ramps.array_panel import ArrayPanel
from support.gui import PATIENCE, settle

FIRST_RAMP = """
import sys
from pathlib import Path
from mipscore.ramps import compile_ahead as ahead
from mipsview.window.preload import import_first_view
import_first_view()
import mipscore.simulate.demo
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import Recipe
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.job import resolve
ahead.search(), ahead.fit()
modules = [each for name, each in sys.modules.items() if name.startswith("mipscore.")]
kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "nopython_signatures")]
before = [len(each.signatures) for each in kernels]
(scan,) = resolve(Recipe(), [Path(sys.argv[1])]).load(limit=24)
inspect_dce(Reduction(scan), Plan.default(scan), 3)
late = [each.__name__ for each, count in zip(kernels, before) if len(each.signatures) > count]
print(any(before), late, {"astropy", "matplotlib"} & set(sys.modules))
"""


def test_the_first_ramp_needs_no_slow_import_and_uses_the_kernels_that_are_compiled_ahead(small_scan_folder):
    command = [sys.executable, "-c", FIRST_RAMP, small_scan_folder]
    done = subprocess.run(command, env=os.environ | {"PYTHONUTF8": "1"}, capture_output=True, text=True)
    assert done.stdout == "True [] set()\n", done.stderr


def test_the_array_and_the_position_come_after_the_first_ramp(gui, window, small_scan_folder, monkeypatch):
    may_import = threading.Event()
    load = late_imports.load
    monkeypatch.setattr(late_imports, "_imported", set())
    monkeypatch.setattr(late_imports, "load", lambda module: may_import.wait(PATIENCE / 1000) and load(module))
    array = next(each for each in window.findChildren(ArrayPanel) if each.isVisible())
    window.session.open([small_scan_folder])
    try:
        gui.waitUntil(lambda: array.image is None and "DN/s" in window.status.readout.text(), timeout=PATIENCE)
        assert ":" not in window.status.readout.text()
    finally:
        may_import.set()
    settle(window)
    assert array.image is not None and ":" in window.status.readout.text()


def test_the_status_bar_tells_of_a_kernel_that_takes_long(gui, window):
    with event.trigger_event("numba:compile"):
        gui.waitUntil(lambda: "compiling routine" in window.status.activity.text(), timeout=PATIENCE)
        assert window.status.bar.isVisible()
    gui.waitUntil(lambda: not window.status.activity.text(), timeout=PATIENCE)
