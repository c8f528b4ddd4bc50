"""Keep boxes that take input from swallowing the keys and the scrolling that are meant for the window."""

from PyQt6.QtCore import QEvent, QObject, Qt
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QAbstractSpinBox, QLineEdit, QWidget

_EDITING_KEYS = {
    Qt.Key[f"Key_{name}"] for name in ("Control", "Shift", "A", "C", "V", "X", "Left", "Right", "Backspace")
}
"""With Ctrl."""


class ShortcutsFirst(QObject):
    """Leaves a box only the keys that it needs. Before any other acts, what was typed is entered."""

    def __init__(self, box: QAbstractSpinBox | QLineEdit) -> None:
        super().__init__(box)
        box.installEventFilter(self)

    def eventFilter(self, box: QObject | None, event: QEvent | None) -> bool:
        if not isinstance(event, QKeyEvent) or event.type() != QEvent.Type.ShortcutOverride:
            return False
        if _is_for_box(event, takes_words=isinstance(box, QLineEdit)):
            return False
        if isinstance(box, QAbstractSpinBox):
            box.interpretText()
        elif isinstance(box, QLineEdit) and box.isModified():
            box.setModified(False)
            box.editingFinished.emit()
        return True


def _is_for_box(event: QKeyEvent, *, takes_words: bool) -> bool:
    """Ctrl with Alt is how some keyboards type a backslash."""
    held = event.modifiers()
    if held & Qt.KeyboardModifier.ControlModifier and not held & Qt.KeyboardModifier.AltModifier:
        return event.key() in _EDITING_KEYS
    return takes_words or not (event.text().isalpha() or event.text() in ("[", "]", ">"))


class WheelNeedsFocus(QObject):
    """Scrolling a form must not change the values that pass under the pointer."""

    def __init__(self, field: QWidget) -> None:
        super().__init__(field)
        field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        field.installEventFilter(self)

    def eventFilter(self, field: QObject | None, event: QEvent | None) -> bool:
        if event.type() == QEvent.Type.Wheel and isinstance(field, QWidget) and not field.hasFocus():
            event.ignore()
            return True
        return False
