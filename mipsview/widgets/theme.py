"""Light and dark colours, by role."""

from functools import cache

from PyQt6.QtCore import QObject, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QPalette, QPen
from PyQt6.QtWidgets import QAbstractButton, QApplication, QPushButton, QToolButton, QWidget

# (light, dark). The hues follow Okabe and Ito's, which stay apart under colour blindness.
ROLES = {
    "window": ("#f3f4f6", "#23262b"),
    "background": ("#ffffff", "#181a1e"),
    "button": ("#fbfbfc", "#31353c"),
    "border": ("#d3d7dd", "#3d424a"),
    "text": ("#1f2329", "#e2e5e9"),
    "muted": ("#68707c", "#98a0ab"),
    "faint": ("#b4bac3", "#5b626c"),
    "missing": ("#d9cfc3", "#4a4038"),
    "accent": ("#0b6bb5", "#5cb0ee"),
    "blue": ("#0b6bb5", "#5cb0ee"),
    "orange": ("#c97c00", "#f0ad3d"),
    "green": ("#008a65", "#3cc79f"),
    "red": ("#cf3f16", "#ff7b57"),
    "purple": ("#7a55c7", "#b197f0"),
    "cyan": ("#1499ad", "#63d6e6"),
    "hand": ("#c2258f", "#f573c8"),
    "warning": ("#9a6100", "#f0ad3d"),
    "error": ("#b92d12", "#ff8a6b"),
}
"""Keep "hand" for what the user has set or edited, in every view."""

SERIES = (("orange", "t1"), ("green", "s"), ("purple", "d"), ("cyan", "p"), ("red", "t"), ("muted", "h"))
"""A role and a pyqtgraph symbol for each of several like series, such as pinned pixels."""

_PALETTE = {
    "Window": "window",
    "WindowText": "text",
    "Base": "background",
    "AlternateBase": "window",
    "Text": "text",
    "Button": "button",
    "ButtonText": "text",
    "ToolTipBase": "background",
    "ToolTipText": "text",
    "PlaceholderText": "muted",
    "Highlight": "accent",
    "HighlightedText": "background",
    "Link": "accent",
    "Mid": "border",
}


class Theme(QObject):
    changed = pyqtSignal()
    """Connect a method of a widget, not a lambda, so that the connection ends with the widget."""

    def __init__(self) -> None:
        super().__init__()
        self.dark = False

    def colour(self, role: str, alpha: int = 255) -> QColor:
        """A key of `ROLES`, or a fixed colour such as "#00ff00"."""
        colour = QColor(ROLES[role][self.dark] if role in ROLES else role)
        colour.setAlpha(alpha)
        return colour

    def pen(self, role: str, width: float = 1.0, *, dashed: bool = False) -> QPen:
        if width > 1 and (screen := QApplication.primaryScreen()):  # a cosmetic pen counts in the screen's own pixels
            width *= screen.devicePixelRatio()
        pen = QPen(self.colour(role), width, Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)
        pen.setCosmetic(True)
        return pen

    def set_dark(self, dark: bool) -> None:
        """Recolour the whole application."""
        self.dark = dark
        palette = QPalette(self.colour("button"), self.colour("window"))
        for name, role in _PALETTE.items():
            palette.setColor(QPalette.ColorRole[name], self.colour(role))
        disabled = self.colour("faint").darker(80 if dark else 110)
        for name in ("WindowText", "Text", "ButtonText", "Highlight"):
            palette.setColor(QPalette.ColorGroup.Disabled, QPalette.ColorRole[name], disabled)
        QApplication.setPalette(palette)
        # Fusion outlines a check box in a darker shade of the window, which on a dark one cannot be seen.
        palette.setColor(QPalette.ColorRole.Window, self.colour("muted" if dark else "window"))
        for kind in ("QCheckBox", "QRadioButton", "StepList"):
            QApplication.setPalette(palette, kind)
        self.changed.emit()


class _ToggleStyle(QObject):
    def __init__(self, button: QAbstractButton) -> None:
        super().__init__(button)
        self._button = button
        theme().changed.connect(self._restyle)
        self._restyle()

    def _restyle(self) -> None:
        fill = theme().colour("accent").name()
        text = theme().colour("background").name()
        on = f"background: {fill}; color: {text}; border: 1px solid {fill}; border-radius: 3px"
        self._button.setStyleSheet(f"QAbstractButton:checked {{ {on} }}")


def mark_toggles(parent: QWidget) -> None:
    """Fill every button under `parent` with the accent colour while it is on.

    Fusion only shades it, which cannot be seen in the dark. A style sheet for the whole application would slow every
    repaint.
    """
    for button in parent.findChildren(QAbstractButton):
        if isinstance(button, QToolButton | QPushButton) and button.isCheckable() and not button.styleSheet():
            _ToggleStyle(button)


@cache
def theme() -> Theme:
    return Theme()
