"""A background thread on which the newest request for each key wins."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from PyQt6.QtCore import QObject, Qt, pyqtSignal

from mipscore.errors import Cancelled
from mipscore.parallel import trim_heap

ShowProgress = Callable[[str, float], None]
"""Tells what is running and the fraction done. It raises `Cancelled` once the work is no longer wanted."""

_REPORT_SECONDS = 0.1
"""Between reports on one step. Each takes the GIL from the work, for a repaint of the status bar."""


@dataclass(eq=False)
class _Request:
    key: str
    work: Callable[[ShowProgress], Any]
    on_done: Callable[[Any], None]
    on_error: Callable[[Exception], None]
    cancelled: bool = False


class Worker(QObject):
    """Call it from the GUI thread only. Its callbacks and signals arrive there too."""

    changed = pyqtSignal()
    """`busy`, `paused` or `progress` may have changed."""
    _posted = pyqtSignal(object)

    def __init__(self, name: str, parent: QObject, *, heavy: bool = False) -> None:
        """A `heavy` one hands freed memory back to the system after each request."""
        super().__init__(parent)
        self._heavy = heavy
        self.progress: tuple[str, float] | None = None
        self._name = name
        self._waiting: dict[str, _Request] = {}
        self._paused: dict[str, _Request] = {}
        self._running: _Request | None = None
        self._thread: threading.Thread | None = None
        self._closed = False
        self._lock = threading.Lock()
        self._posted.connect(self._call, Qt.ConnectionType.QueuedConnection)

    @property
    def busy(self) -> bool:
        return self._running is not None or bool(self._waiting)

    @property
    def paused(self) -> bool:
        return bool(self._paused)

    def has(self, key: str) -> bool:
        running = self._running
        return key in self._waiting or (running is not None and running.key == key and not running.cancelled)

    def submit(
        self,
        key: str,
        work: Callable[[ShowProgress], Any],
        on_done: Callable[[Any], None],
        on_error: Callable[[Exception], None],
        *,
        interrupt: bool = True,
    ) -> None:
        """Replace any request with this key. Without `interrupt`, one that is under way is still delivered."""
        if self._closed:
            return
        if interrupt and self._running and self._running.key == key:
            self._running.cancelled = True
        self._paused.pop(key, None)
        self._waiting[key] = _Request(key, work, on_done, on_error)
        self._start_next()

    def cancel(self, key: str | None = None) -> None:
        """Drop the request with this key, or all."""
        self._paused = {each: request for each, request in self._paused.items() if key not in (None, each)}
        self._stop(key)

    def pause(self) -> None:
        """Stop all requests, and keep them for `resume`, which starts them afresh."""
        if self._running and not self._running.cancelled:
            self._paused[self._running.key] = replace(self._running)
        self._paused |= self._waiting
        self._stop(None)

    def resume(self) -> None:
        self._waiting = self._paused | self._waiting
        self._paused = {}
        self._start_next()

    def forget_paused(self) -> None:
        self._paused = {}

    def _stop(self, key: str | None) -> None:
        self._waiting = {each: request for each, request in self._waiting.items() if key not in (None, each)}
        if self._running and key in (None, self._running.key):
            self._running.cancelled = True
            self.progress = None
        self.changed.emit()

    def close(self) -> None:
        """Drop everything. After this the thread no longer touches Qt, so the worker can be deleted."""
        self.cancel()
        with self._lock:
            self._closed = True
            self._running = None

    def join(self, seconds: float) -> bool:
        """Whether the thread ended in that time."""
        if self._thread:
            self._thread.join(seconds)
        return not (self._thread and self._thread.is_alive())

    def _start_next(self) -> None:
        if self._running is None and self._waiting:
            self._running = self._waiting.pop(next(iter(self._waiting)))
            self._thread = threading.Thread(target=self._run, args=(self._running,), name=self._name, daemon=True)
            self._thread.start()
        self.changed.emit()

    def _run(self, request: _Request) -> None:
        shown = ""
        due = 0.0

        def report(text: str, done: float) -> None:
            nonlocal shown, due
            if request.cancelled:
                raise Cancelled
            if text != shown or time.monotonic() > due:
                shown = text
                due = time.monotonic() + _REPORT_SECONDS
                self._post(self._show, request, (text, done))

        try:
            self._post(self._finish, request, request.on_done, request.work(report))
        except Cancelled:
            self._post(self._finish, request, None, None)
        except Exception as error:
            self._post(self._finish, request, request.on_error, error)
        if self._heavy:
            trim_heap()

    def _post(self, *call: Any) -> None:
        with self._lock:
            if not self._closed:
                self._posted.emit(call)

    def _call(self, call: tuple[Any, ...]) -> None:
        if not self._closed:
            call[0](*call[1:])

    def _show(self, request: _Request, progress: tuple[str, float]) -> None:
        if not request.cancelled:
            self.progress = progress
            self.changed.emit()

    def _finish(self, request: _Request, callback: Callable[[Any], None] | None, value: Any) -> None:
        self._running = self.progress = None
        try:
            if callback and not request.cancelled:
                callback(value)
        finally:
            self._start_next()
