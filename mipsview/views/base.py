"""The base class of the window's tabs and panels."""

from collections.abc import Callable
from typing import ClassVar

from PyQt6.QtCore import QTimer, pyqtBoundSignal
from PyQt6.QtGui import QAction, QHideEvent, QShowEvent
from PyQt6.QtWidgets import QWidget

from mipsview.document.document import Document
from mipsview.document.words import worded
from mipsview.views.registry import VIEWS


class View(QWidget):
    """Build widgets in `__init__`, name the signals to follow with `redraw_on`, and draw in `redraw`.

    A view is made when it is first needed, which may be before or after something is open. Its module is imported on
    a background thread, so it may import the core freely but must make no Qt object at import.
    """

    name: ClassVar[str] = ""
    """Its key in the registry, if it has one, for `--view` and `Document.view_requested`."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document = document
        self.menu_actions: list[tuple[str, QAction]] = []
        """Each with the title of its menu."""
        self._texts: dict[QAction, str] = {}
        self._sky_actions: list[QAction] = []
        self._due = True
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._redraw_if_due)
        self.redraw_on(document.observation_changed)
        document.observation_changed.connect(self._offer_actions)

    def applies(self) -> bool:
        """Whether there is anything to show for `document.observation`. If not, the view is hidden."""
        return not (self.name in VIEWS and self.document.is_open) or VIEWS[self.name].applies(self.document)

    def has_data(self) -> bool:
        """Whether something is open that the view can act on."""
        return self.document.is_open

    def redraw(self) -> None:
        """Bring the widgets up to date. Called only while the view shows, something is open and `applies`."""

    def redraw_on(self, *signals: pyqtBoundSignal) -> None:
        for signal in signals:
            signal.connect(self.request_redraw)

    def request_redraw(self, *_: object) -> None:
        """Redraw once, soon; or, if hidden, when next shown."""
        self._due = True
        if self.isVisible() and not self._timer.isActive():
            self._timer.start(0)

    def add_action(
        self,
        text: str,
        slot: Callable[[], object],
        shortcut: str = "",
        menu: str = "View",
        *,
        checkable: bool = False,
        needs_sky: bool = False,
    ) -> QAction:
        """Call it in `__init__`. The action is in `menu` (File, Edit, View or Reduce) and on the Help page.

        It and its shortcut work only while the view shows. A key means the same in every tab, so take one that the
        Help page does not list; tests/mipsview/window/test_keys.py checks that. One that `needs_sky` is hidden
        for ramps that are only fitted.
        """
        action = QAction(text, self)
        action.setShortcut(shortcut)
        action.setCheckable(checkable)
        action.setVisible(self.isVisible())
        action.triggered.connect(lambda: self.has_data() and slot())
        self.addAction(action)
        self.menu_actions.append((menu, action))
        self._texts[action] = text
        if needs_sky:
            self._sky_actions.append(action)
        return action

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._offer_actions()
        self._timer.start(0)

    def hideEvent(self, event: QHideEvent | None) -> None:
        super().hideEvent(event)
        for _, action in self.menu_actions:
            action.setVisible(False)

    def _offer_actions(self) -> None:
        document = self.document
        for action, text in self._texts.items():
            action.setVisible(self.isVisible() and not (document.slopes_only and action in self._sky_actions))
            if document.is_open and "DCE" in text:
                action.setText(worded(text, document.observation))

    def _redraw_if_due(self) -> None:
        if self._due and self.isVisible() and self.has_data() and self.applies():
            self._due = False
            self.redraw()
