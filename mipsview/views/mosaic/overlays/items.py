"""One overlay's lines, symbols and names on one pane."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter

from mipsview.views.mosaic.overlays.layers import Drawing
from mipsview.widgets.plotting.canvas import Canvas
from mipsview.widgets.plotting.items import Curve, Points
from mipsview.widgets.plotting.legend import small_font

MOST_NAMES = 40
"""With more in view none is written, until the user zooms in."""
_LONG_LINE = 20_000
"""Points beyond which a line is drawn thin, which is much faster."""


def _colour(name: str, own: str) -> QColor:
    """DS9's green is the bright one."""
    colour = QColor({"green": "#00ff00", "": own}.get(name, name))
    return colour if colour.isValid() else QColor(own)


class Names(pg.GraphicsObject):
    """Drawn in the view box's own coordinates, so that they keep their size. None overprints another."""

    def __init__(self, view_box: Any, pixels: np.ndarray, names: list[str]) -> None:
        super().__init__()
        named = [index for index, name in enumerate(names) if name]
        self._box = view_box
        self._at = pixels[:, named] + 1
        self._names = [names[index][:40] for index in named]
        self.written: list[str] = []
        self.setParentItem(view_box)
        self.setZValue(90)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        view_box.sigResized.connect(self._resized)

    def boundingRect(self) -> QRectF:
        return self._box.rect()

    def paint(self, painter: QPainter, *_: Any) -> None:
        (left, right), (bottom, top) = self._box.viewRange()
        x, y = self._at
        seen = np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))
        painter.setFont(small_font())
        painter.setPen(QColor("white"))
        painter.setClipRect(self._box.rect())
        taken: list[QRectF] = []
        self.written = []
        if len(seen) > MOST_NAMES:
            return
        for index in seen:
            area = QRectF(painter.fontMetrics().boundingRect(self._names[index])).adjusted(-3, 0, 3, 0)
            above = QPointF(0, area.height() / 2 + 7)
            area.moveCenter(self._box.childTransform().map(QPointF(x[index], y[index])) - above)
            if not any(map(area.intersects, taken)):
                taken.append(area)
                self.written.append(self._names[index])
                painter.fillRect(area, QColor(0, 0, 0, 150))
                painter.drawText(area, Qt.AlignmentFlag.AlignCenter.value, self._names[index])

    def _resized(self) -> None:
        self.prepareGeometryChange()


class OverlayItems:
    def __init__(self, canvas: Canvas, drawing: Drawing, name: str, own_colour: str) -> None:
        self._canvas = canvas
        self.items: list[Any] = []
        for (colour, dashed), pixels in drawing.lines.items():
            is_short = pixels.shape[1] < _LONG_LINE
            style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
            pen = pg.mkPen(_colour(colour, own_colour), width=1.3 if is_short else 1, style=style)
            self._add(Curve(pen=pen, connect="finite", antialias=is_short), pixels, name)
        for colour, pixels in drawing.points.items():
            pen = pg.mkPen(_colour(colour, own_colour), width=1.3)
            symbols = Points(symbol="o", size=11, pen=pen, brush=pg.mkBrush(None), antialias=True)
            self._add(symbols, pixels[:, np.isfinite(pixels).all(axis=0)], name)
        self.names = Names(canvas.view_box, *drawing.labels)

    def remove(self) -> None:
        for item in self.items:
            self._canvas.view_box.removeItem(item)
            del self._canvas.legend.names[item]
        self._canvas.scene().removeItem(self.names)
        self.names.deleteLater()

    def _add(self, item: Any, pixels: np.ndarray, name: str) -> None:
        """The first stands for all in the legend."""
        item.setZValue(-1)  # under the tools' marks
        self.items.append(self._canvas.add_item(item, "" if self.items else name, bounds=False))
        item.setData(*(pixels + 1))
