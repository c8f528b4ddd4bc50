"""A legend that runs above a plot, so that it never hides data."""

from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QLineF, QPointF
from PyQt6.QtGui import QFont, QFontMetrics, QPainter
from pyqtgraph.graphicsItems.ScatterPlotItem import drawSymbol

from mipsview.widgets.theme import theme

_SAMPLE = 18
_GAP = 10


def small_font() -> QFont:
    font = QFont()
    font.setPointSizeF(max(font.pointSizeF() - 1, 8))
    return font


def has_data(item: Any) -> bool:
    if isinstance(item, pg.PlotCurveItem | pg.ScatterPlotItem | pg.PlotDataItem):
        x = item.getData()[0]
        return x is not None and len(x) > 0
    return True


class Legend(pg.GraphicsWidget):
    """Lists the named items that are visible and hold data, after an optional title."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[Any, str] = {}
        self.title = ""
        self._font = small_font()
        self._metrics = QFontMetrics(self._font)
        self._shown: list[tuple[Any, str]] = []
        self._rows = 0
        self.setMaximumHeight(0)
        self.setMinimumHeight(0)

    def entries(self) -> list[tuple[Any, str]]:
        return [(item, name) for item, name in self.names.items() if name and item.isVisible() and has_data(item)]

    def refresh(self, *, force: bool = False) -> None:
        """Catch up with the items. The height only grows, so that the plot holds still as entries come and go."""
        entries = self.entries()
        if entries != self._shown or force:
            self._shown = entries
            places = self._places()
            rows = max(places[-1][1] + 1 if places else bool(self.title), 0 if force else self._rows)
            if rows != self._rows:
                self._rows = rows
                self.setMinimumHeight(rows * self._metrics.height() + 2)
                self.setMaximumHeight(rows * self._metrics.height() + 2)
            self.update()

    def resizeEvent(self, event: Any) -> None:
        if event.newSize().width() != event.oldSize().width():
            self.refresh(force=True)

    def _places(self) -> list[tuple[float, int]]:
        x = self._metrics.horizontalAdvance(self.title) + 2 * _GAP if self.title else 0
        row = 0
        places = []
        for _, name in self._shown:
            width = _SAMPLE + self._metrics.horizontalAdvance(name)
            if x and x + width > max(self.size().width(), 150):
                x = 0
                row = row + 1
            places.append((float(x), row))
            x += width + _GAP
        return places

    def paint(self, painter: QPainter, *_: Any) -> None:
        height = self._metrics.height()
        ascent = self._metrics.ascent()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setFont(self._font)
        painter.setPen(theme().colour("text"))
        painter.drawText(QPointF(0, ascent), self.title)
        for (item, name), (x, row) in zip(self._shown, self._places(), strict=True):
            painter.setPen(theme().colour("muted"))
            painter.drawText(QPointF(x + _SAMPLE, row * height + ascent), name)
            painter.save()
            painter.translate(x + _SAMPLE / 2 - 2, (row + 0.5) * height)
            _draw_sample(painter, item)
            painter.restore()


def _draw_sample(painter: QPainter, item: Any) -> None:
    opts = getattr(item, "opts", {})
    if isinstance(item, pg.ScatterPlotItem):
        drawSymbol(painter, opts["symbol"], min(opts["size"] + 1, 10), pg.mkPen(opts["pen"]), pg.mkBrush(opts["brush"]))
    elif isinstance(item, pg.BarGraphItem | pg.LinearRegionItem):
        drawSymbol(painter, "s", 10, pg.mkPen(None), pg.mkBrush(opts.get("brush") or getattr(item, "brush", None)))
    else:
        painter.setPen(pg.mkPen(opts.get("pen") or getattr(item, "pen", None)))
        painter.drawLine(QLineF(-7, 0, 7, 0))
