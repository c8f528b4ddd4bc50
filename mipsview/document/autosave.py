"""Keep unsaved work as a recipe in the user's data folder, and find what a crash left there."""

import contextlib
import datetime
import tomllib
import uuid
from pathlib import Path

from PyQt6.QtCore import QLockFile, QObject, QTimer

from mipsview.document.folders import data_folder
from mipsview.document.session import Session
from mipsview.document.worker import Worker

_DELAY_MS = 1500


def _lock_for(path: Path) -> QLockFile:
    lock = QLockFile(str(path.with_suffix(".lock")))
    lock.setStaleLockTime(0)  # it is freed only when its process ends
    return lock


def find_recoverable() -> list[Path]:
    """Autosaves that no running window owns, the newest first."""
    found = []
    for path in (data_folder() / "autosave").glob("[!.]*.toml"):
        lock = _lock_for(path)
        if lock.tryLock(0):
            with contextlib.suppress(OSError):
                found.append((path.stat().st_mtime, path))
            lock.unlock()
    return [path for _, path in sorted(found, reverse=True)]


def describe(path: Path) -> str:
    """What it holds work on, and when that was."""
    try:
        when = datetime.datetime.fromtimestamp(path.stat().st_mtime)
        return f"on {tomllib.loads(path.read_text('utf-8'))['inputs'][0]}, from {when:%d %b %H:%M}"
    except (OSError, ValueError, LookupError, TypeError):
        return f"in {path}"


class Autosave(QObject):
    """The file exists for as long as there is unsaved work."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session = session
        self.path = data_folder() / "autosave" / f"{uuid.uuid4().hex}.toml"
        self.worker = Worker("autosave", self)
        self._lock = _lock_for(self.path)
        self._timer = QTimer(self, singleShot=True, interval=_DELAY_MS)
        self._timer.timeout.connect(self.save_now)
        for signal in (session.changed, session.document.plan_changed):
            signal.connect(self._schedule)

    def _schedule(self) -> None:
        if not self._timer.isActive():  # not restarted, so that steady work is saved too
            self._timer.start()

    def save_now(self) -> None:
        self._timer.stop()
        recipe = self._session.recipe if self._session.unsaved else None

        def work(_: object) -> None:
            if recipe is None:
                self.path.unlink(missing_ok=True)
                return
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.tryLock(0)
            recipe.save(self.path, overwrite=True)

        self.worker.submit("autosave", work, lambda _: None, self._report_failure, interrupt=False)

    def adopt(self, recovered: Path) -> None:
        """Take over a recovered file, so that it is never both gone and unsaved."""
        self._lock.tryLock(0)
        with contextlib.suppress(OSError):
            recovered.replace(self.path)

    def close(self) -> None:
        """The user has saved or discarded the work."""
        self._timer.stop()
        self.worker.close()
        self.worker.join(5)
        with contextlib.suppress(OSError):
            self.path.unlink(missing_ok=True)
        self._lock.unlock()

    def _report_failure(self, error: Exception) -> None:
        self._session.document.message.emit(f"Autosave failed: {error}")
