"""Typing and scrolling in the window's boxes, and what the window's own keys do meanwhile."""

import pytest
from PyQt6.QtCore import QEvent, QPoint, QPointF, Qt
from PyQt6.QtGui import QKeyEvent, QWheelEvent
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QAbstractSpinBox, QApplication

from mipscore.pipeline.recipe import Recipe, plan_for
from support.gui import LEFT, NO_BUTTON, PLAIN, settle
from support.vetting import usual_scan
from support.window import field, keys

CONTROL = Qt.KeyboardModifier.ControlModifier


def type_into(box, text):
    box.setFocus()
    box.selectAll()
    QTest.keyClicks(box, text)


def keeps(box, key, modifiers=PLAIN, text=""):
    """Whether a box holds a key back from the window's shortcuts."""
    event = QKeyEvent(QEvent.Type.ShortcutOverride, key, modifiers, text)
    event.ignore()
    QApplication.sendEvent(box, event)
    return event.isAccepted()


def test_a_number_still_being_typed_goes_to_the_band_and_the_step_that_it_was_typed_for(window, small_scan):
    document = window.document
    document.set_observations([small_scan, usual_scan(160)])
    type_into(field(window, "threshold").spin, "7")
    keys(window, "Ctrl+B")
    type_into(field(window, "threshold").spin, "6")
    keys(window, "Ctrl+Down")
    assert [band.plan.steps["jumps"].threshold for band in document.by_name.values()] == [7, 6]


def test_what_is_still_being_typed_is_saved(window, tmp_path):
    window.session.save(tmp_path / "work.toml")
    type_into(field(window, "threshold").spin, "7")
    keys(window, "Ctrl+S")
    window.document.select_step("latents")
    type_into(field(window, "file"), "other.fits")
    keys(window, "Ctrl+S")
    saved = plan_for(Recipe.load(tmp_path / "work.toml"), window.document.observation)
    assert saved.steps["jumps"].threshold == 7 and saved.steps["latents"].file.endswith("other.fits")


def test_half_a_number_changes_nothing_when_the_files_arrive(window, small_scan):
    type_into(field(window, "threshold").spin, "3")
    window.document.replace_observations([small_scan])
    settle(window)
    assert window.document.undo_stack.count() == 0


def test_every_number_box_keeps_only_the_keys_that_a_number_needs(window):
    for box in window.workspace.findChildren(QAbstractSpinBox):
        box.setEnabled(True)
        if box.isEnabled():
            assert keeps(box, Qt.Key.Key_1, text="1") and keeps(box, Qt.Key.Key_Period, text=".")
            assert not keeps(box, Qt.Key.Key_N, text="n") and not keeps(box, Qt.Key.Key_BracketRight, text="]")
            assert not keeps(box, Qt.Key.Key_Z, CONTROL) and not keeps(box, Qt.Key.Key_E, CONTROL)


@pytest.mark.parametrize("by_mouse", [False, True])
def test_the_digits_of_a_view_do_not_go_to_a_box_that_was_used_before_it(window, by_mouse):
    type_into(field(window, "threshold").spin, "5\r")
    bar = window.workspace.tabs.tabBar()
    if by_mouse:
        QTest.mouseClick(bar, LEFT, pos=bar.tabRect(2).center())
    else:
        keys(window, "Ctrl+3")
    keys(window, "3")
    assert window.workspace.views["mosaic"].display.layer == "coverage"


@pytest.mark.parametrize("name", ["source", "stim_length"])
def test_scrolling_over_a_form_changes_nothing(window, name):
    window.document.select_step("latents")
    box = getattr(field(window, name), "spin", field(window, name))
    turn = QPoint(), QPoint(0, -120), NO_BUTTON, PLAIN, Qt.ScrollPhase.NoScrollPhase, False
    QApplication.sendEvent(box, QWheelEvent(QPointF(5, 5), QPointF(5, 5), *turn))
    assert window.document.undo_stack.count() == 0
