"""What the first ramp waits for."""

import os
import subprocess
import sys

from numba.core import event

import mipscore.compiling  # noqa: F401 (it listens to Numba)
from support.gui import PATIENCE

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
from mipsview.widgets.plotting import scaling
ahead.search(), ahead.fit()
modules = [each for name, each in sys.modules.items() if name.startswith("mipscore.")]
kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "nopython_signatures")]
before = [len(each.signatures) for each in kernels]
(scan,) = resolve(Recipe(), [Path(sys.argv[1])]).load(limit=24)
slope = inspect_dce(Reduction(scan), Plan.default(scan), 3).slope
scaling.quantise(slope, scaling.find_limits(slope, "zscale"), "linear")
late = [each.__name__ for each, count in zip(kernels, before) if len(each.signatures) > count]
print(any(before), late, {"astropy", "matplotlib"} & set(sys.modules))
"""


def test_the_first_ramp_needs_no_slow_import_and_uses_the_kernels_that_are_compiled_ahead(small_scan_folder):
    command = [sys.executable, "-c", FIRST_RAMP, small_scan_folder]
    done = subprocess.run(command, env=os.environ | {"PYTHONUTF8": "1"}, capture_output=True, text=True)
    assert done.stdout == "True [] set()\n", done.stderr


def test_the_status_bar_tells_of_a_kernel_that_takes_long(gui, window):
    with event.trigger_event("numba:compile"):
        gui.waitUntil(lambda: "compiling routine" in window.status.activity.text(), timeout=PATIENCE)
        assert window.status.bar.isVisible()
    gui.waitUntil(lambda: not window.status.activity.text(), timeout=PATIENCE)
