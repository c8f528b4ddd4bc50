"""The menus. Every action of the window and of its views is in one, with its shortcut."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QMainWindow, QMenu

from mipsview.dialogs import help as pages
from mipsview.dialogs.files import Files
from mipsview.document.folders import Preferences
from mipsview.document.session import Session
from mipsview.document.words import worded
from mipsview.views.base import View
from mipsview.views.registry import VIEWS
from mipsview.widgets.theme import theme
from mipsview.window.preload import import_everything

if TYPE_CHECKING:
    from mipsview.window.workspace import Workspace

_MANUAL_PAGES = {
    "window": "Manual",
    "tutorial-download": "Tutorial: from a download to a mosaic",
    "tutorial-vetting": "Tutorial: vet ramps",
    "tutorial-latents": "Tutorial: tune latents",
    "tutorial-export": "Tutorial: check the mosaic and export",
    "tutorial-other-ramps": "Tutorial: ramps from JWST and WFC3",
    "glossary": "Glossary",
}


class Menus(QObject):
    def __init__(
        self,
        window: QMainWindow,
        session: Session,
        files: Files,
        preferences: Preferences,
        *,
        show_inspection: Callable[[], None],
        show_edits: Callable[[], None],
    ) -> None:
        super().__init__(window)
        self._window = window
        self._session = session
        self._document = session.document
        self._files = files
        self._preferences = preferences
        self._workspace: Workspace | None = None
        titles = ("File", "Edit", "View", "Reduce", "Help")
        self.menus = {title: QMenu(f"&{title}", window) for title in titles}
        for menu in self.menus.values():
            window.menuBar().addMenu(menu)
        self.actions: dict[str, QAction] = {}
        """The window's own, by key."""
        self._need_data: list[QAction] = []
        self._tabs: dict[str, QAction] = {}
        self._file(show_inspection)
        self._edit(show_edits)
        for build in (self._view, self._reduce, self._help):
            build()
        for signal in (
            self._document.observation_changed,
            self._document.background.progress_changed,
            session.unread_changed,
        ):
            signal.connect(self._enable)
        self._document.images.changed.connect(self._enable)
        self._enable()

    def _add(
        self, menu: str, key: str, text: str, slot: Callable[[], Any], keys: str = "", *, needs_data: bool = True
    ) -> QAction:
        action = self.actions[key] = QAction(text, self)
        self.menus[menu].addAction(action)
        action.setShortcut(keys)
        action.triggered.connect(lambda: slot())
        if needs_data:
            self._need_data.append(action)
        return action

    def _submenu(self, menu: str, text: str, fill: Callable[[QMenu], None], *, needs_data: bool = True) -> QMenu:
        """Filled afresh each time that it opens."""
        submenu = QMenu(text, self.menus[menu])
        action = self.menus[menu].addMenu(submenu)

        def refill() -> None:
            for child in submenu.findChildren(QMenu):
                child.deleteLater()
            submenu.clear()
            fill(submenu)

        submenu.aboutToShow.connect(refill)
        if action and needs_data:
            self._need_data.append(action)
        return submenu

    def _file(self, show_inspection: Callable[[], None]) -> None:
        files = self._files
        add = partial(self._add, "File")
        add("open_folder", "Open a folder…", files.open_folder, "Ctrl+O", needs_data=False)
        add("open_files", "Open files or a recipe…", files.open_files, "Ctrl+Shift+O", needs_data=False)
        self.recent = self._submenu("File", "Open recent", self._fill_recent, needs_data=False)
        add("open_demo", "Open the demo", files.open_demo, needs_data=False)
        self.menus["File"].addSeparator()
        add("inspect", "Inspect the files…", show_inspection, "Ctrl+I")
        add("calibration_folder", "Use calibration files from…", files.choose_calibration)
        add("open_rates", "Compare with the pipeline's rates…", files.open_rates)
        add("read_again", "Read the files again", self._session.read_again, "Ctrl+F5")
        self.menus["File"].addSeparator()
        add("save", "Save the recipe", files.save, "Ctrl+S")
        add("save_as", "Save the recipe as…", files.save_as, "Ctrl+Shift+S")
        add("apply_recipe", "Apply a recipe…", files.apply_recipe)
        self.menus["File"].addSeparator()
        add("export", "Export…", files.export, "Ctrl+E")
        self.plots = self._submenu("File", "Save a plot", self._fill_plots)
        self._file_end = self.menus["File"].addSeparator()
        add("quit", "Quit", self._window.close, "Ctrl+Q", needs_data=False).setMenuRole(QAction.MenuRole.QuitRole)

    def _edit(self, show_edits: Callable[[], None]) -> None:
        stack = self._document.undo_stack
        undo = stack.createUndoAction(self)
        redo = stack.createRedoAction(self)
        assert undo and redo
        undo.setShortcut(QKeySequence.StandardKey.Undo)
        redo.setShortcuts(["Ctrl+Shift+Z", "Ctrl+Y"])
        self.actions |= {"undo": undo, "redo": redo}
        self.menus["Edit"].addActions([undo, redo])
        self.menus["Edit"].addSeparator()
        self._add("Edit", "edits", "List the hand edits…", show_edits, "Ctrl+L")

    def _view(self) -> None:
        add = partial(self._add, "View")
        self._view_start = self.menus["View"].addSeparator()
        add("next_band", "Next band", self._next_band, "Ctrl+B")
        dark = add("dark", "Dark theme", self._toggle_theme, "Ctrl+T", needs_data=False)
        dark.setCheckable(True)
        self.menus["View"].aboutToShow.connect(lambda: dark.setChecked(theme().dark))
        add("enlarge", "Enlarge a panel, or put it back", lambda: self._workspace.enlarger.toggle(), "F11")
        add("reset_layout", "Reset the layout", lambda: self._workspace.reset_layout())

    def _reduce(self) -> None:
        add = partial(self._add, "Reduce")
        add("resume", "Resume", self._session.resume, "F5")
        add("cancel", "Cancel", self._document.cancel, "Ctrl+.", needs_data=False)
        self.menus["Reduce"].addSeparator()
        add("next_step", "Next step", lambda: self._workspace.step_list.move_by(1), "Ctrl+Down")
        add("previous_step", "Previous step", lambda: self._workspace.step_list.move_by(-1), "Ctrl+Up")
        add("switch_step", "Switch this step on or off", lambda: self._workspace.step_list.toggle(), "Ctrl+K")
        add("reset_step", "Give this step its defaults", lambda: self._workspace.step_panel.reset_step())
        self.presets = self._submenu("Reduce", "Presets", self._fill_presets)
        self.menus["Reduce"].addSeparator()
        add("calibrate", "Build calibration files…", self._calibrate, needs_data=False)

    def _help(self) -> None:
        def page(key: str, title: str, html: Callable[[], str], size: tuple[int, int], keys: str = "") -> QAction:
            return self._add(
                "Help", key, title, lambda: pages.Page(self._window, title, html(), size), keys, needs_data=False
            )

        for name, title in _MANUAL_PAGES.items():
            self._add("Help", name, title, partial(self._show_manual, name), needs_data=False)
        self.actions["window"].setShortcut("Shift+F1")
        self.menus["Help"].addSeparator()
        page("keys", "Keys and mouse", self._shortcuts, (680, 660), "F1")
        page("about", "About mipsview", lambda: pages.ABOUT, (520, 300)).setMenuRole(QAction.MenuRole.AboutRole)

    def _show_manual(self, page: str) -> None:
        from mipsview.dialogs.manual import show_manual

        show_manual(self._window, page)

    def add_views(self, workspace: Workspace) -> None:
        self._workspace = workspace
        for number, name in enumerate(workspace.tab_names, 1):
            title = VIEWS[name].title
            show = partial(workspace.show_view, name)
            self._tabs[name] = self._add("View", name, title, show, f"Ctrl+{number}")
            self.menus["View"].insertAction(self._view_start, self._tabs[name])
        for view in (workspace.timeline, *workspace.views.built.values()):
            self._add_actions_of(view)
        workspace.view_built.connect(self._add_actions_of)
        self._enable()

    def _add_actions_of(self, view: View) -> None:
        for title, menu in self.menus.items():
            if actions := [action for where, action in view.menu_actions if where == title]:
                before = self._file_end if title == "File" else None
                menu.insertSeparator(before)
                menu.insertActions(before, actions)

    def _enable(self) -> None:
        document = self._document
        special = {
            self.actions["export"]: not document.partly_read,
            self.actions["next_band"]: len(document.by_name) > 1,
            self.actions["resume"]: document.stopped,
        }
        for action in self._need_data:
            action.setEnabled(document.is_open and special.get(action, True))
        if document.images.shown:
            self.plots.menuAction().setEnabled(True)
            self.actions["enlarge"].setEnabled(True)
            self.actions["next_band"].setEnabled(len(document.images.files) > 1)
        if self._session.unread:
            for name in ("inspect", "calibration_folder", "read_again"):
                self.actions[name].setEnabled(True)
        for name in ("calibration_folder", "calibrate"):
            self.actions[name].setVisible(not document.slopes_only)
        self.presets.menuAction().setVisible(not document.slopes_only)
        self.actions["open_rates"].setVisible(document.slopes_only)
        self.actions["next_band"].setText("Next exposure" if document.slopes_only else "Next band")
        self.actions["cancel"].setEnabled(document.background.progress is not None)
        for name, action in self._tabs.items():
            action.setVisible(document.is_open and VIEWS[name].applies(document))
            if document.is_open:
                action.setText(VIEWS[name].title_for(document))

    def _next_band(self) -> None:
        if files := self._document.images.files:
            self._document.images.switch_to((self._document.images.index + 1) % len(files))
            return
        names = list(self._document.by_name)
        self._document.switch_to(names[(names.index(self._document.observation.name) + 1) % len(names)])

    def _toggle_theme(self) -> None:
        theme().set_dark(not theme().dark)
        self._preferences.set("theme", "dark" if theme().dark else "light")

    def _fill_recent(self, menu: QMenu) -> None:
        files = self._files
        for paths in files.recent:
            text = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
            menu.addAction(text.replace("&", "&&"), partial(files.open, paths))
        menu.addSeparator()
        menu.addAction("Clear the list", partial(files.set_recent, [])).setEnabled(bool(files.recent))

    def _fill_presets(self, menu: QMenu) -> None:
        from mipscore.pipeline.recipe_file import PRESETS

        for name, title in ((None, "Defaults"), *PRESETS.items()):
            menu.addAction(title, partial(self._session.apply_recipe, name, f"Preset: {title}"))

    def _fill_plots(self, menu: QMenu) -> None:
        from mipsview.widgets.plotting.canvas import Canvas
        from mipsview.widgets.plotting.saving import add_save_actions

        for canvas in self._window.findChildren(Canvas):
            if canvas.isVisible():
                name = canvas.accessibleName() or getattr(canvas, "unit", "") or canvas.labels["left"] or "Plot"
                if submenu := menu.addMenu(name):
                    add_save_actions(submenu, self._window, canvas.save)

    def _shortcuts(self) -> str:
        workspace = self._workspace
        groups = {"Window": list(self.actions.values())}
        if workspace:
            titled = {"Timeline": workspace.timeline} | {
                VIEWS[name].title: view for name, view in workspace.views.items()
            }
            groups |= {title: [action for _, action in view.menu_actions] for title, view in titled.items()}
        if not self._document.slopes_only:
            return pages.shortcuts_page(groups)
        offered = {title: [action for action in actions if action.isVisible()] for title, actions in groups.items()}
        return worded(pages.shortcuts_page(offered), self._document.observation)

    def _calibrate(self) -> None:
        import_everything()
        from mipsview.dialogs.calibrate_dialog import CalibrateDialog

        dialog = CalibrateDialog(self._window)
        dialog.finished.connect(dialog.deleteLater)
        dialog.show()
