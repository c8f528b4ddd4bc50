"""A labelled knob on a curve."""

from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QFontMetrics, QPainter, QPainterPath, QPolygonF, QTransform

from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.theme import theme

_RADIUS = 7.0
_REACH = 11.0


class Handle(pg.GraphicsObject):
    """It reports drags and stays where it is put, so that it never leaves its curve. Its arrows show its way."""

    grabbed = pyqtSignal()
    dragged = pyqtSignal(QPointF)
    """The move since it was grabbed, in data coordinates."""
    released = pyqtSignal()

    def __init__(self, upright: bool, tip: str) -> None:
        super().__init__()
        self.text = ""
        self.role = "orange"
        self._upright = upright
        self._hovered = False
        self._start = QPointF()
        self._font = small_font()
        self._label = QRectF()
        self.setCursor(Qt.CursorShape.SizeVerCursor if upright else Qt.CursorShape.SizeHorCursor)
        self.setToolTip(tip)
        self.setZValue(30)

    def place(self, x: float, y: float, text: str, role: str, *, left: bool = False) -> None:
        """The label lies above and to the right, or with `left`, below and to the left."""
        self.prepareGeometryChange()
        size = QFontMetrics(self._font).size(0, text)
        width = size.width() + 6
        height = size.height()
        self._label = QRectF(*((1 - _REACH - width, 1) if left else (_REACH - 1, -height - 1)), width, height)
        self.text = text
        self.role = role
        self.setPos(x, y)
        self.update()

    def viewTransformChanged(self) -> None:
        """Keep to screen pixels. With `ItemIgnoresTransformations`, Qt would clip the grip to the data's range."""
        super().viewTransformChanged()
        if (parent := self.parentItem()) and (scale := parent.sceneTransform()).isInvertible():
            self.setTransform(QTransform.fromScale(1 / scale.m11(), 1 / scale.m22()))

    def boundingRect(self) -> QRectF:
        return self.shape().boundingRect().united(self._label)

    def shape(self) -> QPainterPath:
        path = QPainterPath()
        path.addEllipse(QPointF(), _REACH, _REACH)
        return path

    def paint(self, painter: QPainter, *_: Any) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(self._label, theme().colour("background", 120))
        painter.setFont(self._font)
        painter.setPen(theme().colour("hand" if self.role == "hand" else "text"))
        painter.drawText(self._label, Qt.AlignmentFlag.AlignCenter.value, self.text)
        radius = _RADIUS + 2 * self._hovered
        painter.setPen(theme().pen("background", 1.5))
        painter.setBrush(theme().colour(self.role))
        painter.drawEllipse(QPointF(), radius + 1, radius + 1)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(theme().colour("background"))
        painter.rotate(0 if self._upright else 90)
        for way in (1, -1):
            painter.drawPolygon(QPolygonF([QPointF(-3, 1.3 * way), QPointF(3, 1.3 * way), QPointF(0, 5.3 * way)]))

    def hoverEvent(self, event: Any) -> None:
        self._hovered = not event.isExit() and event.acceptDrags(Qt.MouseButton.LeftButton)
        self.update()

    def mouseDragEvent(self, event: Any) -> None:
        if event.button() != Qt.MouseButton.LeftButton:
            return
        event.accept()
        to_data = self.getViewBox().mapSceneToView
        if event.isStart():
            self._start = to_data(event.buttonDownScenePos())
            self.grabbed.emit()
        self.dragged.emit(to_data(event.scenePos()) - self._start)
        if event.isFinish():
            self.released.emit()
