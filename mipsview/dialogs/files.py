"""The File menu's dialogs, the recent list, and the questions that keep work from being lost."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from PyQt6.QtCore import QObject, Qt, pyqtSignal
from PyQt6.QtWidgets import QFileDialog, QMessageBox, QWidget

from mipsview.dialogs.export_dialog import ExportDialog
from mipsview.document.folders import Preferences, cache_folder
from mipsview.document.pipeline_rates import is_named_as_rates
from mipsview.document.session import Session, is_recipe

Button: TypeAlias = QMessageBox.StandardButton

_MOST_RECENT = 10
_RECIPES = "Recipes (*.toml)"
_RATES = "The pipeline's rates (*_rate.fits *_rateints.fits *_flt.fits);;All files (*)"
_ENDINGS = "*.fits *.fit *.FITS *.FIT *.fz *.gz *.bz2 *.xz *.zip *.tar *.tgz *.toml"
_INPUTS = f"FITS files, archives and recipes ({_ENDINGS});;All files (*)"


def ask(parent: QWidget, title: str, text: str, buttons: Button, *, default: Button) -> Button:
    box = QMessageBox(QMessageBox.Icon.Question, title, "", buttons, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    box.setDefaultButton(default)
    answer = Button(box.exec())
    box.deleteLater()
    return answer


class Files(QObject):
    recent_changed = pyqtSignal()

    def __init__(self, window: QWidget, session: Session, preferences: Preferences) -> None:
        super().__init__(window)
        self._window = window
        self._session = session
        self._preferences = preferences
        self._export_to: Path | None = None
        session.opened.connect(self._remember)
        session.opened.connect(lambda: setattr(self, "_export_to", None))
        session.document.rates_requested.connect(self.open_rates)
        # Queued, so that the worker is not held up by the question.
        session.export_blocked.connect(self._ask_to_replace, Qt.ConnectionType.QueuedConnection)
        session.open_blocked.connect(self._ask_again, Qt.ConnectionType.QueuedConnection)

    @property
    def recent(self) -> list[list[Path]]:
        try:
            return [
                [Path(path) for path in paths] for paths in json.loads(self._preferences.get("recent", "[]")) if paths
            ]
        except (ValueError, TypeError):
            return []

    def _remember(self, paths: list[Path]) -> None:
        if paths:
            self.set_recent([paths, *(each for each in self.recent if each != paths)])

    def set_recent(self, recent: Sequence[list[Path]]) -> None:
        self._preferences.set("recent", json.dumps([list(map(str, paths)) for paths in recent[:_MOST_RECENT]]))
        self.recent_changed.emit()

    def _near(self) -> Path:
        """Where to suggest a new file: beside the data, unless that is read-only or the demo."""
        job = self._session.job
        recipe = self._session.recipe_path
        beside = recipe or (job.paths[0] if job else self.recent[0][0] if self.recent else None)
        if beside and not beside.is_relative_to(cache_folder()) and os.access(beside.parent, os.W_OK):
            return beside.parent
        return Path.home()

    def _suggest(self, ending: str) -> Path:
        job = self._session.job
        return self._near() / f"{job.paths[0].stem if job else 'mipsview'}{ending}"

    def may_leave(self) -> bool:
        """Whether what is open may be closed. Asks if that would lose anything."""
        if self._session.document.background.is_working("export"):
            text = "An export is under way. Abandon it?"
            if ask(self._window, "Export", text, Button.Yes | Button.No, default=Button.No) != Button.Yes:
                return False
            self._session.document.background.runner.cancel("export")
        if not self._session.unsaved:
            return True
        text = "Your settings and hand edits are not saved. Save them as a recipe?"
        answer = ask(
            self._window, "Unsaved work", text, Button.Save | Button.Discard | Button.Cancel, default=Button.Save
        )
        return answer == Button.Discard or (answer == Button.Save and self.save())

    def open(self, paths: Sequence[Path]) -> None:
        if paths and self.may_leave():
            self._session.open(paths)

    def open_dropped(self, paths: Sequence[Path]) -> None:
        """The pipeline's rates go beside the ramps that are open. Anything else takes their place."""
        if self._session.document.slopes_only and len(paths) == 1 and is_named_as_rates(paths[0]):
            self._session.document.rates.open(paths[0])
        else:
            self.open(paths)

    def open_rates(self) -> None:
        document = self._session.document
        folder = next((path.parent for path in document.observation.inputs), self._near())
        if name := QFileDialog.getOpenFileName(self._window, "Open the pipeline's rates", str(folder), _RATES)[0]:
            document.rates.open(Path(name))

    def _ask_again(self, proceed: Callable[[], None]) -> None:
        if self.may_leave():
            proceed()

    def open_demo(self) -> None:
        if self.may_leave():
            self._session.open_demo()

    def open_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self._window, "Open a folder", str(self._near())):
            self.open([Path(folder)])

    def open_files(self) -> None:
        names = QFileDialog.getOpenFileNames(self._window, "Open files or a recipe", str(self._near()), _INPUTS)[0]
        self.open([Path(name) for name in names])

    def choose_calibration(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self._window, "Calibration files", str(self._near())):
            self._session.read_again(cal=Path(folder))

    def apply_recipe(self) -> None:
        if name := QFileDialog.getOpenFileName(self._window, "Apply a recipe", str(self._near()), _RECIPES)[0]:
            self._session.apply_recipe(Path(name), f"Apply {Path(name).name}")

    def save(self) -> bool:
        if (path := self._session.recipe_path) is None:
            return self.save_as()
        if absent := self._session.only_in_recipe_file:
            text = f"{path.name} also holds work on {' and '.join(absent)}, which is not open. Save without that work?"
            if ask(self._window, "Save the recipe", text, Button.Yes | Button.No, default=Button.No) != Button.Yes:
                return False
        return self._session.save(path)

    def save_as(self) -> bool:
        suggested = self._session.recipe_path or self._suggest("_recipe.toml")
        name = QFileDialog.getSaveFileName(self._window, "Save the recipe", str(suggested), _RECIPES)[0]
        if not name:
            return False
        path = Path(name) if is_recipe(Path(name)) else Path(f"{name}.toml")
        if path != Path(name) and path.exists() and not self._may_replace([path]):  # the dialog asked of another name
            return False
        if saved := self._session.save(path):
            self._remember([path])
        return saved

    def export(self) -> ExportDialog:
        folder = self._export_to or self._suggest("_reduced")
        dialog = ExportDialog(self._window, self._session.document, folder, self._preferences)

        def start() -> None:
            self._export_to = dialog.folder
            self._session.export(dialog.folder, dialog.products, dialog.names)

        dialog.accepted.connect(start)
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()
        return dialog

    def _may_replace(self, paths: list[Path]) -> bool:
        names = [path.name for path in paths[:6]]
        if len(paths) > 6:
            names.append(f"and {len(paths) - 6} more")
        text = f"Replace these files in {paths[0].parent}?\n\n" + "\n".join(names)
        return ask(self._window, "Replace files", text, Button.Yes | Button.No, default=Button.No) == Button.Yes

    def _ask_to_replace(self, paths: list[Path], proceed: Callable[[], None]) -> None:
        if self._may_replace(paths):
            proceed()
        else:
            self._session.document.message.emit("Nothing was exported")
