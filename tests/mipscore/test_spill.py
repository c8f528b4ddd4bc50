"""Cubes in temporary files, and work that goes through them a few frames at a time."""

import numpy as np
import pytest

import mipscore
from mipscore import spill
from support.download import recipe_with
from support.simulated import tiny


def test_products_do_not_depend_on_where_cubes_are_kept_or_how_they_are_cut(monkeypatch):
    observation = mipscore.load([tiny(24), tiny(24, aorkey=91000002)])
    recipe = recipe_with(jailbars__enabled=True, self_calibration__enabled=True)
    whole = mipscore.reduce(observation, recipe)
    monkeypatch.setattr(spill, "SPILL_ABOVE", 1000)
    monkeypatch.setattr(spill, "_PIXELS_AT_ONCE", 2 * 128**2)
    monkeypatch.setenv("MIPSVIEW_THREADS", "3")
    cut = mipscore.reduce(observation, recipe)
    assert cut.notes["self_calibration"].state == "done"
    np.testing.assert_array_equal(cut.sci, whole.sci)
    for name in ("sci", "err", "mask"):
        np.testing.assert_array_equal(getattr(cut.sky.frames, name), getattr(whole.sky.frames, name))


def test_frames_are_taken_and_copied_across_the_cuts(monkeypatch):
    monkeypatch.setattr(spill, "SPILL_ABOVE", 10)
    monkeypatch.setattr(spill, "_PIXELS_AT_ONCE", 8)
    cube = np.arange(80.0).reshape(20, 2, 2)
    frames = np.array([0, 2, 3, 17, 19])
    np.testing.assert_array_equal(spill.take_frames(spill.copy_of(cube), frames), cube[frames])


@pytest.mark.parametrize("stated", ["", "lots", "-1", "nan"])
def test_a_container_limits_the_memory_unless_a_number_is_stated(tmp_path, monkeypatch, stated):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "limit").write_text("123456\n")
    monkeypatch.setattr(spill, "_GROUP_LIMITS", [tmp_path / name for name in ("none", "absent", "limit")])
    monkeypatch.setenv("MIPSVIEW_MEMORY_GB", stated)
    assert spill.machine_memory() == 123456
    monkeypatch.setenv("MIPSVIEW_MEMORY_GB", "1.5")
    assert spill.machine_memory() == 1.5e9
