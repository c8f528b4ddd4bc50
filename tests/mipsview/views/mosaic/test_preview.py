"""The picture that stands in for the mosaic during a rerun."""

import threading

import numpy as np
import pytest

from mipscore.pipeline.reduction import Reduction
from support.gui import PATIENCE, press, settle


@pytest.fixture
def finish(monkeypatch):
    """Full runs wait until it is called."""
    go = threading.Event()
    run = Reduction.run
    monkeypatch.setattr(Reduction, "run", lambda *arguments: go.wait() and run(*arguments))
    yield go.set
    go.set()


@pytest.mark.parametrize("change", [("jumps", "threshold", 12.0), ("reject", "first_reads", 8)])
def test_a_marked_preview_comes_first_and_leaves_no_trace_in_the_result(gui, scan_view, document, finish, change):
    pane = scan_view.display.main
    last = document.result
    document.change_setting(*change)
    gui.waitUntil(lambda: pane.image is document.preview, timeout=PATIENCE)
    preview = pane.image
    assert pane.canvas._badge.startswith("preview") and next(iter(pane.canvas.rows()))[2] == "Preview (MJy/sr)"
    assert document.stale and document.result is last and scan_view.display.shown.now is last.sci
    press(scan_view, "K")
    assert scan_view.display.reference.result is last
    finish()
    settle(scan_view)
    final = document.result.sci
    assert pane.image is final and not pane.canvas._badge and document.preview is None
    assert np.array_equal(final, Reduction(document.observation).run(document.plan).sci, equal_nan=True)
    assert np.nanmean(np.abs(preview - final)) < np.nanmean(np.abs(last.sci - final))


def test_a_preview_goes_with_its_plan(gui, scan_view, document, finish):
    pane = scan_view.display.main
    last = document.result
    document.change_setting("jumps", "threshold", 12.0)
    gui.waitUntil(lambda: pane.image is document.preview, timeout=PATIENCE)
    document.undo_stack.undo()
    gui.waitUntil(lambda: pane.image is last.sci, timeout=PATIENCE)
    assert not pane.canvas._badge
    finish()


def test_there_is_no_preview_of_a_change_to_the_mosaic_stage_or_for_a_hidden_tab(gui, scan_view, document):
    with gui.assertNotEmitted(document.preview_changed):
        plan = document.plan.changed("jumps", threshold=12.0).changed("coadd", weighting="equal")
        document.apply(plan, "Both")
        settle(scan_view)
        scan_view.hide()
        document.change_setting("jumps", "threshold", 6.0)
        settle(scan_view)
