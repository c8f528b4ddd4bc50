"""A whole main window for tests."""

import contextlib

from PyQt6.QtCore import QCoreApplication, QEvent, Qt
from PyQt6.QtTest import QTest

from mipsview.dialogs import files
from mipsview.window.main_window import MainWindow
from support.gui import PATIENCE, press, settle


def close(window):
    window.document.undo_stack.setClean()
    window.close()
    assert window.document.close(wait=60)
    window.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@contextlib.contextmanager
def main_window(qtbot, *paths):
    window = MainWindow()
    window.setWindowState(Qt.WindowState.WindowNoState)
    window.resize(1280, 800)
    with qtbot.waitActive(window, timeout=PATIENCE):
        window.show()
        window.activateWindow()
    try:
        if paths:
            window.session.open(paths)
        settle(window)
        yield window
    finally:
        close(window)


def keys(window, *sequence):
    for key in sequence:
        press(window, key)
        settle(window)


def field(window, name):
    """In the selected step's form."""
    return window.workspace.step_panel.step_form.form.fields[name]


def answer(monkeypatch, button):
    """Give this answer to every question, and return the list that their texts go into."""
    asked = []
    monkeypatch.setattr(files, "ask", lambda parent, title, text, *_, **__: asked.append(text) or files.Button[button])
    return asked


def export(window, folder, per_dce=False):
    dialog = window.files.export()
    dialog.folder_edit.setText(str(folder))
    dialog.product_boxes["per_dce"].setChecked(per_dce)
    QTest.keyClick(dialog.folder_edit, Qt.Key.Key_Return)
    settle(window)
    window.activateWindow()
    settle(window)
