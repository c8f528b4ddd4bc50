"""Small parts of layouts."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QAbstractButton, QComboBox, QHBoxLayout, QMenu, QSplitter, QToolButton, QWidget


def tip_for(action: QAction) -> str:
    keys = action.shortcut().toString()
    return action.text().rstrip("…") + (f" ({keys})" if keys else "")


def bind(button: QAbstractButton, action: QAction) -> None:
    """Unlike a default action, it leaves the button its own text, and enabled while the action's menu entry hides."""
    button.setToolTip(tip_for(action))
    button.clicked.connect(action.trigger)


def action_button(action: QAction, text: str = "") -> QToolButton:
    button = QToolButton(text=text or action.text())
    bind(button, action)
    return button


def menu_button(text: str, *actions: QAction) -> QToolButton:
    button = QToolButton(text=f"{text}  ", popupMode=QToolButton.ToolButtonPopupMode.InstantPopup)
    menu = QMenu(button)
    menu.addActions(actions)
    button.setMenu(menu)
    return button


def holder() -> QWidget:
    """An empty row without margins, which keeps the place of what is built later."""
    made = QWidget()
    QHBoxLayout(made).setContentsMargins(0, 0, 0, 0)
    return made


def splitter(*parts: tuple[QWidget, int], vertical: bool = False, name: str = "") -> QSplitter:
    """Each part comes with its size in the smallest window. `name` is the key under which the sizes are kept."""
    made = QSplitter(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal, objectName=name)
    for widget, _ in parts:
        made.addWidget(widget)
    made.setSizes([size for _, size in parts])
    return made


def add_choices(box: QComboBox, choices: Iterable[Enum], tips: Mapping[Any, str] | None = None) -> None:
    """Each member's value is its text, and `box.currentData()` gives the member."""
    for choice in choices:
        box.addItem(choice.value, choice)
        box.setItemData(box.count() - 1, (tips or {}).get(choice), Qt.ItemDataRole.ToolTipRole)


def select_data(box: QComboBox, data: object) -> None:
    """Select the item that holds this data, if there is one."""
    for index in range(box.count()):
        if box.itemData(index) == data:
            box.setCurrentIndex(index)
