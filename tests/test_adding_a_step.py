"""Follow "Adding a step" in the architecture page, in a process of its own."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.command import succeeds
from support.simulated import tiny

ROOT = Path(__file__).resolve().parents[1]
SCRIPT = """
import importlib.util, sys
import mipscore.pipeline

new_file, steps_file, data, out = sys.argv[1:]
for name, path in (("mipscore.calibration.pedestal", new_file), ("mipscore.pipeline.steps", steps_file)):
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])

from mipsview.cli import main
assert main(["reduce", data, "-o", out, "--set", "pedestal.level=2.5", "redundancy.enabled=false"]) == 0

from mipsview.document.document import Document
from mipsview.window.application import application
from mipsview.window.steps.step_list import StepList
from mipsview.window.steps.step_panel import StepPanel

application()
document = Document()
rows, panel = StepList(document), StepPanel(document)
document.set_observations([mipscore.load(data)], partly_read=True)
document.select_step("pedestal")
print("window:", *list(rows.rows)[10:13], *panel.step_form.form.fields)
document.close(wait=60)
"""


def test_a_new_file_and_a_line_in_a_list_put_a_step_in_the_run_the_form_the_recipe_and_the_header(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## Adding a step")[2]
    (tmp_path / "pedestal.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], "utf-8")
    steps = (ROOT / "core/mipscore/pipeline/steps.py").read_text("utf-8")
    last = "    flux.convert_to_surface_brightness,\n"
    steps = "from mipscore.calibration import pedestal\n" + steps.replace(
        last, f"{last}    pedestal.subtract_pedestal,\n", 1
    )
    (tmp_path / "steps.py").write_text(steps, "utf-8")
    command = [
        sys.executable,
        "-c",
        SCRIPT,
        tmp_path / "pedestal.py",
        tmp_path / "steps.py",
        tiny(160),
        tmp_path / "new",
    ]
    environment = os.environ | {"MIPSVIEW_HOME": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    succeeds("reduce", tiny(160), "-o", tmp_path / "old", "--set", "redundancy.enabled=false")
    new, old = (fits.getdata(tmp_path / each / "mips160_mosaic.fits", "SCI") for each in ("new", "old"))
    assert np.nanmedian(old - new) == pytest.approx(2.5, abs=1e-4)
    assert "window: flux pedestal astrometry level" in done.stdout
    assert (
        tomllib.loads((tmp_path / "new/mips160_recipe.toml").read_text("utf-8"))["mips160"]["pedestal"]["level"] == 2.5
    )
    header = fits.getheader(tmp_path / "new/mips160_mosaic.fits")
    assert header["PEDESTAL LEVEL"] == 2.5 and "pedestal: done: 2.5 MJy/sr" in header["HISTORY"]
