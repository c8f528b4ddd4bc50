"""Labels for text that may come from a file."""

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QPainter, QPaintEvent, QPalette
from PyQt6.QtWidgets import QLabel, QSizePolicy, QWidget

from mipsview.widgets.theme import theme


def make_bold(widget: QWidget, scale: float = 1.0) -> None:
    font = widget.font()
    font.setBold(True)
    font.setPointSizeF(font.pointSizeF() * scale)
    widget.setFont(font)


class Label(QLabel):
    """Always plain text, in a theme colour. With `elide` it is one line that never widens its layout."""

    def __init__(
        self, text: str = "", role: str = "text", *, wrap: bool = False, elide: bool = False, bold: bool = False
    ) -> None:
        super().__init__()
        if bold:
            make_bold(self)
        self._role = role
        self._elide = elide
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setWordWrap(wrap)
        if elide:
            self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        theme().changed.connect(self._recolour)
        self._recolour()

    def text(self) -> str:
        return self.accessibleName() if self._elide else super().text()

    def setText(self, text: str | None) -> None:
        """Qt's own would lay out and repaint the whole window, though an elided label keeps its size."""
        if not self._elide:
            super().setText(text)
        elif text != self.text():
            self.setAccessibleName(text)
            self.update()

    def clear(self) -> None:
        self.setText("")

    def set_role(self, role: str) -> None:
        if role != self._role:
            self._role = role
            self._recolour()

    def minimumSizeHint(self) -> QSize:
        return QSize(0, self.fontMetrics().height()) if self._elide else super().minimumSizeHint()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self._elide:
            super().paintEvent(event)
            return
        area = self.contentsRect()
        with QPainter(self) as painter:
            text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, area.width())
            painter.drawText(area, self.alignment().value, text)

    def _recolour(self) -> None:
        palette = QPalette()
        palette.setColor(QPalette.ColorRole.WindowText, theme().colour(self._role))
        self.setPalette(palette)
