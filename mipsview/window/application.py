"""The Qt application: its look, its handling of uncaught errors, and how it ends."""

import gc
import os
import sys
from functools import cache
from importlib import resources

from PyQt6.QtCore import QCoreApplication, QEvent, Qt, QTimer, qInstallMessageHandler
from PyQt6.QtGui import QIcon
from PyQt6.QtWidgets import QApplication

from mipsview.widgets.theme import theme
from mipsview.window.main_window import MainWindow

_COLLECT_MS = 1000
_FIRST_COLLECT_MS = 3000
"""The first collection goes through all that has been imported, so it waits until the first ramp is likely drawn."""
_SWITCH_INTERVAL = 0.0002
"""Seconds. Every call from Qt into Python waits this long for a busy thread, and a repaint makes hundreds."""
_WAIT_AT_EXIT = 2.0


@cache
def application() -> QApplication:
    running: QCoreApplication | None = QApplication.instance()
    app = running if isinstance(running, QApplication) else QApplication(["mipsview"])
    app.setApplicationName("mipsview")
    app.setDesktopFileName("mipsview")
    app.setStyle("Fusion")
    app.setWindowIcon(QIcon(str(resources.files("mipsview_resources") / "mipsview.svg")))
    if app.platformName() == "offscreen":
        font = app.font()
        font.setPointSize(9)
        app.setFont(font)
        qInstallMessageHandler(_print_unless_noise)
    theme().set_dark(app.styleHints().colorScheme() == Qt.ColorScheme.Dark)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    # A Qt object that is collected on a worker thread crashes the program, so only the GUI thread collects.
    gc.disable()
    timer = QTimer(app, interval=_COLLECT_MS)
    timer.timeout.connect(_collect)
    QTimer.singleShot(_FIRST_COLLECT_MS, timer.start)
    return app


def _print_unless_noise(_kind: object, _context: object, text: str | None) -> None:
    if text and not text.startswith("This plugin does not support"):
        print(text, file=sys.stderr)


def _collect() -> None:
    young, middle, old = gc.get_count()
    if young > 700:
        gc.collect(0 if middle < 10 else 1 if old < 30 else 2)


def finish(window: MainWindow, status: int = 0) -> int:
    """Delete the window before Qt shuts down. A kernel that is compiling cannot be stopped, so it is not awaited."""
    if not window.document.close(wait=_WAIT_AT_EXIT):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    window.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    return status
