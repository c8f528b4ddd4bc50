"""A strip across the window for something that needs attention but need not interrupt."""

from collections.abc import Callable

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QPainter, QPaintEvent
from PyQt6.QtWidgets import QHBoxLayout, QPushButton, QWidget

from mipsview.widgets.label import Label
from mipsview.widgets.theme import theme


class Banner(QWidget):
    """Hidden while it has no text."""

    def __init__(self, role: str, buttons: dict[str, Callable[[], object]]) -> None:
        super().__init__()
        self._role = role
        self.label = Label(wrap=True)
        self.label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.label.setMinimumWidth(200)
        self.buttons = {text: QPushButton(text) for text in buttons}
        layout = QHBoxLayout(self)
        layout.setContentsMargins(14, 2, 6, 2)
        layout.addWidget(self.label, 1)
        for text, slot in buttons.items():
            self.buttons[text].clicked.connect(lambda _, slot=slot: slot())
            layout.addWidget(self.buttons[text])
        self.hide()

    def say(self, text: str) -> None:
        self.label.setText(text)
        self.setVisible(bool(text))

    def paintEvent(self, _: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), theme().colour(self._role, 40))
            painter.fillRect(0, 0, 4, self.height(), theme().colour(self._role))
