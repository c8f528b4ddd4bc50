"""The main window. It imports nothing heavy, so that it appears at once; the workspace is built when needed."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import QByteArray, QSize, Qt, QTimer
from PyQt6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PyQt6.QtWidgets import QDialog, QMainWindow, QStackedWidget, QVBoxLayout, QWidget

from mipsview.dialogs import errors
from mipsview.dialogs.files import Files
from mipsview.document import autosave
from mipsview.document.document import Document
from mipsview.document.folders import Preferences
from mipsview.document.session import Session
from mipsview.widgets.theme import theme
from mipsview.window.banner import Banner
from mipsview.window.demo_hints import DemoHints
from mipsview.window.menus import Menus
from mipsview.window.preload import import_everything, import_first_view
from mipsview.window.start_page import StartPage
from mipsview.window.status_bar import StatusBar

if TYPE_CHECKING:
    from mipsview.dialogs.edit_list import EditList
    from mipsview.dialogs.inspect_panel import InspectPanel
    from mipsview.window.workspace import Workspace

_SMALL = QSize(1280, 800)
_ROOMY = QSize(1560, 980)
_FRAME = QSize(10, 40)
"""Allowed for the window manager's title bar and borders, whose size is unknown until the window shows."""


class MainWindow(QMainWindow):
    def __init__(self, *, remember: bool = True) -> None:
        """Without `remember` it neither reads nor changes the user's preferences and autosaves."""
        super().__init__(acceptDrops=True)
        self.preferences = Preferences(remember)
        self.document = Document(self)
        self.session = Session(self.document, import_first_view, import_everything, self.build_workspace)
        self.files = Files(self, self.session, self.preferences)
        self.autosave = autosave.Autosave(self.session) if remember else None
        self.workspace: Workspace | None = None
        self.demo_hints: DemoHints | None = None
        self.inspect_panel: InspectPanel | None = None
        self.edit_list: EditList | None = None
        self.menus = Menus(
            self,
            self.session,
            self.files,
            self.preferences,
            show_inspection=self.show_inspection,
            show_edits=self.show_edits,
        )
        self._recoverable = autosave.find_recoverable() if remember else []
        self._dismissed: set[str] = set()
        self._lay_out()
        self.session.changed.connect(self._show_title)
        self.session.recovered.connect(self._adopt)
        self.session.recipe_noticed.connect(self.notice_banner.say)
        self.document.observation_changed.connect(self._show_workspace)
        self.document.images.changed.connect(self._show_image)
        self.document.background.error_changed.connect(self._show_error)
        self.document.result_changed.connect(self._show_warnings)
        self.session.opened.connect(self._forget_dismissed)
        self.files.recent_changed.connect(self._show_recent)
        self.start_page.recent_chosen.connect(self.files.open)
        for show in (self._show_title, self._show_recent, self._offer_recovery):
            show()
        if choice := self.preferences.get("theme", ""):
            theme().set_dark(choice == "dark")
        self.resize(_SMALL)
        if remember and not self.restoreGeometry(self.preferences.get("geometry", QByteArray())):
            self._fit_screen()

    def _fit_screen(self) -> None:
        """A window as large as the screen would have its status bar pushed off it by the title bar."""
        room = self.screen().availableSize() - _FRAME
        self.resize(_ROOMY.boundedTo(room))
        if self.size() != _ROOMY:
            self.setWindowState(Qt.WindowState.WindowMaximized)

    def _lay_out(self) -> None:
        names = "open_folder", "open_files", "open_demo"
        self.start_page = StartPage([self.menus.actions[name] for name in names])
        remedies = {"Import settings…": self.show_inspection, "Details": self._show_details}
        self.error_banner = Banner("error", remedies | {"Dismiss": self.document.background.clear_error})
        self._settings_button, self._details_button, _ = self.error_banner.buttons.values()
        self.recovery_banner = Banner("accent", {"Recover": self._recover, "Discard": self._discard})
        self.notice_banner: Banner = Banner("accent", {"Dismiss": lambda: self.notice_banner.say("")})
        self.warning_banner = Banner("warning", {"Inspect…": self.show_inspection, "Dismiss": self._dismiss_warnings})
        self.pages = QStackedWidget()
        self.status = StatusBar(self.session)
        self.pages.addWidget(self.start_page)
        centre = QWidget()
        layout = self._column = QVBoxLayout(centre)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.recovery_banner)
        layout.addWidget(self.notice_banner)
        layout.addWidget(self.error_banner)
        layout.addWidget(self.warning_banner)
        layout.addWidget(self.pages, 1)
        self.setCentralWidget(centre)
        self.setStatusBar(self.status)

    def prepare(self) -> None:
        """Load the heavy modules in the background while the user chooses what to open."""
        self.document.background.submit("import", import_first_view, lambda _: self.build_workspace())

    def build_workspace(self) -> Workspace:
        if self.workspace is None:
            from mipsview.window.workspace import Workspace

            self.workspace = Workspace(self.document, self.preferences, self.menus.actions)
            self.pages.addWidget(self.workspace)
            self.demo_hints = DemoHints(self.session, self.workspace)
            if self.menuBar().isNativeMenuBar():
                self._column.insertWidget(0, self.demo_hints)
            else:  # where it takes no room from the views
                self.menuBar().setCornerWidget(self.demo_hints)
            self.workspace.enlarger.changed.connect(self.status.way_back.setVisible)
            self.menus.add_views(self.workspace)
            self.session.ramp_shown.connect(self.workspace.build_panels)
        return self.workspace

    def _show_workspace(self) -> None:
        workspace = self.build_workspace()
        if self.pages.currentWidget() is not workspace:
            self.pages.setCurrentWidget(workspace)
            QTimer.singleShot(0, workspace.focus_view)

    def _show_image(self) -> None:
        for dialog in filter(None, (self.inspect_panel, self.edit_list)):
            dialog.close()
        self._show_workspace()

    def _show_title(self) -> None:
        session = self.session
        name = session.recipe_path.name if session.recipe_path else session.title
        self.setWindowTitle(f"{name.replace('[*]', '')}[*] — mipsview" if name else "mipsview[*]")
        self.setWindowModified(session.unsaved)

    def _show_recent(self) -> None:
        self.start_page.show_recent(self.files.recent)

    # Dialogs

    def show_inspection(self) -> None:
        from mipsview.dialogs.inspect_panel import InspectPanel

        self.inspect_panel = self.inspect_panel or InspectPanel(self, self.session)
        _show_in_front(self.inspect_panel)

    def show_edits(self) -> None:
        from mipsview.dialogs.edit_list import EditList

        if self.edit_list is None:
            self.edit_list = EditList(self, self.document)
            self.edit_list.addActions([self.menus.actions["undo"], self.menus.actions["redo"]])
        _show_in_front(self.edit_list)

    # Errors and recovery

    def _show_error(self) -> None:
        document = self.document
        kept = (
            " The last good result and your edits are kept." if document.background.error and document.outcome else ""
        )
        self.error_banner.say(document.background.error.rstrip(".") + "." + kept if kept else document.background.error)
        never_reduced = document.is_open and document.outcome is None and not document.background.error_details
        self._settings_button.setVisible(bool(self.session.unread) or never_reduced)
        self._details_button.setVisible(bool(document.background.error_details))
        if document.background.error_details:
            errors.write_log(document.background.error_details)

    @property
    def _warnings(self) -> list[str]:
        document = self.document
        if not document.is_open:
            return []
        found = document.outcome.warnings if document.outcome else document.observation.report.warnings
        return [each for each in found if each not in self._dismissed]

    def _show_warnings(self) -> None:
        self.warning_banner.say("\n".join(f"{each}." for each in self._warnings))

    def _dismiss_warnings(self) -> None:
        self._dismissed.update(self._warnings)
        self._show_warnings()

    def _forget_dismissed(self) -> None:
        self._dismissed.clear()
        self._show_warnings()

    def _show_details(self) -> None:
        errors.show_details(self, self.document.background.error, self.document.background.error_details)

    def _offer_recovery(self) -> None:
        work = autosave.describe(self._recoverable[0]) if self._recoverable else ""
        self.recovery_banner.say(work and f"mipsview did not close properly. There is unsaved work {work}.")

    def _recover(self) -> None:
        if self.files.may_leave():
            self.session.open(self._recoverable[:1], recovered=True)

    def _adopt(self, recovered: Path) -> None:
        if self.autosave:
            self.autosave.adopt(recovered)
        self._recoverable = [each for each in self._recoverable if each != recovered]
        self._offer_recovery()

    def _discard(self) -> None:
        with contextlib.suppress(OSError):
            self._recoverable.pop(0).unlink()
        self._offer_recovery()

    # Events

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        event.acceptProposedAction()
        QTimer.singleShot(0, lambda: self.files.open_dropped(paths))  # a question must not hold up the file manager

    def closeEvent(self, event: QCloseEvent | None) -> None:
        if not self.files.may_leave():
            event.ignore()
            return
        self.preferences.set("geometry", self.saveGeometry())
        if self.workspace and self.document.is_open:
            self.workspace.save_layout()
        if self.autosave:
            self.autosave.close()
        self.document.close()
        for dialog in self.findChildren(QDialog):
            dialog.close()


def _show_in_front(dialog: QDialog) -> None:
    dialog.show()
    dialog.raise_()
    dialog.activateWindow()
