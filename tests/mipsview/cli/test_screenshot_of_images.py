import os
import subprocess
import sys

import numpy as np
import pytest
from PyQt6.QtGui import QImage

import mipscore
from support.star_field import star_field


@pytest.mark.parametrize("name", ["out", "out/mips70_mosaic.fits"])
def test_a_picture_is_taken_of_an_export_folder_and_of_a_mosaic(tmp_path, name):
    mipscore.reduce(star_field()).write(tmp_path / "out")
    command = [sys.executable, "-m", "mipsview", tmp_path / name, "--screenshot", tmp_path / "picture.png"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=env, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr
    picture = QImage(str(tmp_path / "picture.png"))
    sky = [picture.pixelColor(x, picture.height() // 2).lightness() for x in range(300, 600)]
    assert np.median(sky) < 150 and len(set(sky)) > 10  # noisy grey sky, where the start page would be blank
