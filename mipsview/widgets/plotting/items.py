"""pyqtgraph's points and curves, made cheap to repaint: a plot holds dozens, and most are empty at any one time."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF
from PyQt6.QtWidgets import QGraphicsItem


def _extent(item: Any, count: int) -> QRectF:
    """The whole view. pyqtgraph's exact box, which Qt asks for several times a paint, costs more than it saves."""
    box = item.getViewBox()
    return box.viewRect() if count and isinstance(box, pg.ViewBox) else QRectF()


def _already_shows(item: Any, data: tuple[Any, ...]) -> bool:
    """In a drag, most items are given what they show already, and need no repaint."""
    old = item.getData()
    new = data or ((), ())
    count = 0 if old[0] is None else len(old[0])
    if count != len(new[0]):
        return False
    return not count or all(np.array_equal(*pair, equal_nan=True) for pair in zip(old, new, strict=True))


class Points(pg.ScatterPlotItem):
    def setData(self, *args: Any, **options: Any) -> None:
        if options or not _already_shows(self, args):
            super().setData(*args, **options)
            self.setFlag(QGraphicsItem.GraphicsItemFlag.ItemHasNoContents, not len(self.data))

    def boundingRect(self) -> QRectF:
        return _extent(self, len(self.data))

    def pixelVectors(self, direction: Any = None) -> tuple[Any, Any]:
        """A view box never rotates, so its scale says it all."""
        box = self.getViewBox()
        if direction is not None or not isinstance(box, pg.ViewBox):
            return super().pixelVectors(direction)
        view = box.viewRect()
        return pg.Point(view.width() / max(box.width(), 1), 0), pg.Point(0, view.height() / max(box.height(), 1))

    def mouseClickEvent(self, event: Any) -> None:
        """pyqtgraph swallows a click that hits a point; the canvas should get it."""


class Curve(pg.PlotCurveItem):
    _count = 0

    def setData(self, *args: Any, **options: Any) -> None:
        if options or not _already_shows(self, args):
            self._count = len(args[0]) if args else 0
            super().setData(*(np.array(each, float) for each in args), **options)
            self.setFlag(QGraphicsItem.GraphicsItemFlag.ItemHasNoContents, not self._count)

    def boundingRect(self) -> QRectF:
        return _extent(self, self._count)
