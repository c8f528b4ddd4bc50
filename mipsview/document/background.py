"""The document's threads, and the errors that come back from them."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from PyQt6.QtCore import QObject, pyqtSignal

from mipscore.errors import InputError
from mipsview.document.worker import ShowProgress, Worker

if TYPE_CHECKING:
    from mipscore.parallel import Progress

T = TypeVar("T")


class Background(QObject):
    """Runs work off the GUI thread, and keeps its progress and its latest error."""

    error_changed = pyqtSignal()
    progress_changed = pyqtSignal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.error = ""
        """The latest failure, in one line. The next change of plan or observation clears it."""
        self.error_details = ""
        self.runner = Worker("run", self, heavy=True)
        """Reads, reduces and exports: the only thread that may call `Reduction.run`."""
        self.inspector = Worker("inspect", self)
        """Fits the DCE on screen."""
        self._quick = Worker("live", self)
        self._tasks = Worker("tasks", self)
        self.long = Worker("long", self, heavy=True)
        """Runs what is given to `submit_long`."""
        self._task_workers = (self.long, self.inspector, self._quick, self._tasks)
        self._workers = (self.runner, *self._task_workers)
        for worker in (self.runner, self.long):
            worker.changed.connect(self.progress_changed)

    def submit(self, key: str, function: Callable[[], T], on_done: Callable[[T], Any], *, live: bool = False) -> None:
        """Call `function()` in the background, then `on_done(value)` on the GUI thread.

        `function` must not touch widgets or the document: take `plan`, `result` and so on beforehand. A newer
        request with the same key replaces this one, an exception is shown in the window, and a change of
        observation drops it. `live` is for work of milliseconds that follows a drag: it has a thread of its own,
        and a call that is under way is still delivered, so that the picture keeps moving.
        """
        worker = self._quick if live else self._tasks
        worker.submit(key, lambda _: function(), on_done, self.report_error, interrupt=not live)

    def submit_long(
        self, key: str, label: str, function: Callable[[Progress], T], on_done: Callable[[T], None]
    ) -> None:
        """As `submit`, with `label`, a progress bar and Cancel in the status bar. `function` takes a `Progress`.

        `on_done` is not called after a failure, or a cancel that is not resumed; `is_working(key)` tells, after
        `progress_changed`.
        """

        def work(report: ShowProgress) -> T:
            report(label, 0.0)
            return function(partial(report, label))

        self.long.submit(key, work, on_done, self.report_error)

    def drop_tasks(self) -> None:
        """Abandon all but `runner`'s work, because it was about what is no longer on screen."""
        for worker in self._task_workers:
            worker.cancel()

    def is_working(self, key: str) -> bool:
        return any(worker.has(key) for worker in self._workers)

    @property
    def progress(self) -> tuple[str, float] | None:
        """What is running, and the fraction done."""
        return self.runner.progress or self.long.progress

    @property
    def busy(self) -> bool:
        return any(worker.busy for worker in self._workers)

    def close(self, wait: float = 0.0) -> bool:
        """Abandon all work for good. Returns whether the threads ended within `wait` seconds each."""
        for worker in self._workers:
            worker.close()
        return all(worker.join(wait) for worker in self._workers)

    def report_error(self, error: BaseException) -> None:
        """Show a failure in the window. Results and edits stay as they are."""
        expected = isinstance(error, InputError)
        self.error = str(error) if expected else f"Unexpected error: {type(error).__name__}: {error}".split("\n")[0]
        self.error_details = "" if expected else "".join(traceback.format_exception(error))
        self.error_changed.emit()

    def clear_error(self) -> None:
        if self.error:
            self.error = self.error_details = ""
            self.error_changed.emit()
