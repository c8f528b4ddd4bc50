"""The ramp plot marks the read that a suspect's reason names."""

import re

import numpy as np

from mipscore.analysis.vetting.reasons import explain
from support.gui import click_pixel, settle
from support.window import keys


def ringed(window):
    return [rings.getData()[0].tolist() for rings in window.workspace.views["ramps"].plots.doubts]


def test_each_suspect_has_a_ring_on_the_read_that_its_reason_names(window):
    table = window.workspace.views["vetting"].table
    seen = 0
    for _ in range(8):
        keys(window, "N")
        named = [int(each) for each in re.findall(r"at read (\d+)", explain(table.row))][:1]
        reads, _, significance = ringed(window)
        assert reads == named
        assert significance == [read - 0.5 for read in named]
        seen += len(named)
    assert seen


def test_the_ring_follows_a_click_on_the_array(window):
    document = window.document
    views = window.workspace.views
    rows = views["vetting"].suspects.rows
    dce, y, x = np.unravel_index(rows["ramp"], (len(document.observation), *document.observation.shape))
    named = np.flatnonzero((rows["read"] >= 0).sum(axis=1) == 1)[0]
    document.select(dce=dce[named])
    click_pixel(views["ramps"].array, y[named], x[named])
    settle(window)
    assert ringed(window)[0] == [rows["read"][named].max() + 1]
    assert "read in doubt" in [name for _, name in views["ramps"].plots.reads.legend.entries()]

    innocent = ~document.observation.dead
    innocent[y[dce == document.dce], x[dce == document.dce]] = False
    click_pixel(views["ramps"].array, *np.argwhere(innocent)[0])
    settle(window)
    assert ringed(window) == [[], [], []]
