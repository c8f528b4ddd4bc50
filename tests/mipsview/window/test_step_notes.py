import re

import pytest
from PyQt6.QtCore import QRect, Qt
from PyQt6.QtGui import QFontMetrics
from PyQt6.QtTest import QTest

import mipscore
from mipscore.io.archive.report import describe
from mipsview.window.steps.step_list import NOTE
from support.chopped import sed_folder
from support.gui import LEFT, settle
from support.simulated import tiny


def test_every_note_fits_its_row_and_a_click_shows_the_whole_of_a_long_one(window):
    steps = window.workspace.step_list
    panel = window.workspace.step_panel
    window.workspace.setSizes([260, 1020])
    settle(window)
    heights = set()
    for row in steps.rows.values():
        room = QRect(0, 0, steps.columnWidth(NOTE), 1000)
        needed = QFontMetrics(row.font(NOTE)).boundingRect(room, Qt.TextFlag.TextWordWrap, row.text(NOTE))
        heights.add(height := steps.visualItemRect(row).height())
        assert needed.height() <= height, row.text(NOTE)
    assert len(heights) > 1, "some notes take several lines"
    steps.scrollToItem(row := steps.rows["redundancy"])
    QTest.mouseClick(steps.viewport(), LEFT, pos=steps.visualItemRect(row).center())
    settle(window)
    whole = window.document.result.notes["redundancy"].text
    assert len(row.text(NOTE)) < len(whole) and whole in panel.note.text()
    assert panel.note.visibleRegion().boundingRect() == panel.note.rect()
    assert panel.note.height() >= panel.note.heightForWidth(panel.note.width())


@pytest.mark.parametrize("folder", [lambda: tiny(160), sed_folder], ids=["scan", "sed"])
def test_the_files_that_steps_lack_are_those_listed_as_missing(folder):
    observation = mipscore.load(folder())
    notes = " ".join(note.text for note in mipscore.reduce(observation).notes.values())
    listed = describe([observation]).partition("Missing:")[2].partition("Skipped:")[0]
    lacking = set(re.findall(r"\bno ([A-Z0-9]+) (?:file|table)", notes))
    assert "FLUXNL" in lacking and lacking == set(re.findall(r"MIPS\d+_(\w+)\.fits", listed))
