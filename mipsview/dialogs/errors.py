"""Errors that nothing expected: each goes to the log, and the first of a burst to a dialog."""

import contextlib
import datetime
import sys
import threading
import traceback
from pathlib import Path
from types import TracebackType

from PyQt6.QtCore import QObject, Qt, pyqtSignal
from PyQt6.QtWidgets import QMessageBox, QWidget

from mipscore import __version__
from mipsview.document.folders import data_folder

_LARGEST_LOG = 1 << 20


def log_path() -> Path:
    return data_folder() / "mipsview.log"


def write_log(details: str) -> None:
    path = log_path()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.stat().st_size > _LARGEST_LOG:
            path.replace(path.with_suffix(".old.log"))
        with path.open("a", encoding="utf-8", errors="replace") as log:
            log.write(f"{datetime.datetime.now():%Y-%m-%d %H:%M:%S} mipsview {__version__}\n{details}\n")


def show_details(parent: QWidget, summary: str, details: str) -> QMessageBox:
    advice = f"Your settings and edits are intact. For a bug report, the details are in {log_path()}."
    box = QMessageBox(QMessageBox.Icon.Warning, "Unexpected error", "", QMessageBox.StandardButton.Close, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(f"{summary[:300]}\n\n{advice}")
    box.setDetailedText(details)
    box.finished.connect(box.deleteLater)
    box.open()
    return box


class UncaughtErrorHandler(QObject):
    """While installed, an uncaught exception on any thread no longer ends the program."""

    _caught = pyqtSignal(str, str)

    def __init__(self, window: QWidget) -> None:
        super().__init__(window)
        self._window = window
        self.box: QMessageBox | None = None
        self._seen: set[str] = set()
        self._hooks = sys.excepthook, threading.excepthook
        # Queued, because the error may have come in the middle of a paint.
        self._caught.connect(self._show, Qt.ConnectionType.QueuedConnection)
        sys.excepthook = self._catch
        threading.excepthook = lambda found: self._catch(found.exc_type, found.exc_value, found.exc_traceback)

    def uninstall(self) -> None:
        sys.excepthook, threading.excepthook = self._hooks

    def _catch(self, kind: type[BaseException], error: BaseException | None, trace: TracebackType | None) -> None:
        details = "".join(traceback.format_exception(kind, error, trace))
        if details not in self._seen:  # one in a paint comes back with every repaint
            self._seen.add(details)
            write_log(details)
            self._caught.emit(f"{kind.__name__}: {error}", details)

    def _show(self, summary: str, details: str) -> None:
        if self.box is None:
            self.box = show_details(self._window, summary, details)
            self.box.finished.connect(lambda: setattr(self, "box", None))
