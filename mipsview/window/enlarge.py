"""Let any one panel fill the window. A panel is whatever lies between the handles of a splitter."""

from collections.abc import Iterator

from PyQt6.QtCore import QByteArray, QEvent, QObject, pyqtSignal
from PyQt6.QtGui import QAction, QCursor
from PyQt6.QtWidgets import QSplitter, QWidget


def _splitters_around(widget: QWidget | None) -> Iterator[tuple[QSplitter, int]]:
    """From the inside out, each with the place in it that holds the widget."""
    while widget is not None and not widget.isWindow():
        parent = widget.parentWidget()
        if isinstance(parent, QSplitter) and (place := parent.indexOf(widget)) >= 0:
            yield parent, place
        widget = parent


class Enlarger(QObject):
    """The other panels are collapsed rather than hidden, so that their keys go on working."""

    changed = pyqtSignal(bool)

    def __init__(self, root: QWidget, action: QAction) -> None:
        """`action` is the one that calls `toggle`."""
        super().__init__(root)
        self._root = root
        self._by_key = False
        self._before: list[tuple[QSplitter, QByteArray, list[bool]]] = []
        action.installEventFilter(self)

    def eventFilter(self, _: QObject | None, event: QEvent | None) -> bool:
        self._by_key |= event.type() == QEvent.Type.Shortcut
        return False

    def toggle(self) -> None:
        """The key takes the panel under the pointer. From the menu, that would be whichever lies beneath the menu."""
        by_key = self._by_key
        self._by_key = False
        if self._before:
            self.restore()
            return
        pointed = self._root.childAt(self._root.mapFromGlobal(QCursor.pos())) if by_key else None
        for splitter, place in _splitters_around(pointed or self._root.window().focusWidget()):
            places = range(splitter.count())
            self._before.append((splitter, splitter.saveState(), [splitter.isCollapsible(each) for each in places]))
            for each in places:
                splitter.setCollapsible(each, each != place)
            splitter.setSizes([sum(splitter.sizes()) if each == place else 0 for each in places])
        self.changed.emit(bool(self._before))

    def restore(self) -> None:
        if not self._before:
            return
        for splitter, state, collapsible in reversed(self._before):
            for place, may in enumerate(collapsible):
                splitter.setCollapsible(place, may)
            splitter.restoreState(state)
        self._before.clear()
        self.changed.emit(False)
