"""What plots and images share: themed axes and items, a legend, an out-of-date look, and saving."""

from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import pyqtgraph as pg
from PyQt6.QtCore import QPoint, QPointF, QRectF, Qt
from PyQt6.QtGui import QPainter, QPaintEvent
from PyQt6.QtWidgets import QMenu

from mipsview.widgets.plotting import saving
from mipsview.widgets.plotting.items import Curve, Points
from mipsview.widgets.plotting.legend import Legend, small_font
from mipsview.widgets.theme import theme

T = TypeVar("T")


class Canvas(pg.GraphicsView):
    """Make items once with the `add_…` methods, then call their `setData`: they follow the theme by themselves.

    A `name` puts an item in the legend for as long as it is visible and has data. A `role` is a theme colour.
    """

    def __init__(self, view_box: Any, axes: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.view_box = view_box
        self.plot_item = pg.PlotItem(viewBox=view_box, axisItems=axes, enableMenu=False)
        self.plot_item.hideButtons()
        self.plot_item.layout.setContentsMargins(2, 4, 8, 2)
        self.setCentralItem(self.plot_item)
        self.legend = Legend()
        self.plot_item.layout.removeItem(self.plot_item.titleLabel)
        self.plot_item.layout.addItem(self.legend, 0, 1)
        self.plot_item.layout.setRowMaximumHeight(0, 200)
        self.menu = QMenu(self)
        """The context menu; add to it freely."""
        self.menu.addAction("Zoom to fit", self.zoom_to_fit)
        saving.add_save_actions(self.menu, self, self.save)
        self.labels = {"bottom": "", "left": ""}
        self._stylers: dict[Any, Callable[[], None]] = {}
        self._stale = False
        self._placeholder = ""
        self._badge = ""
        self.setMinimumSize(120, 60)
        self.scene().sigMouseClicked.connect(self._on_click)
        theme().changed.connect(self._restyle)
        self._restyle()

    def set_labels(self, x: str | None = None, y: str | None = None) -> None:
        """Plain text with the unit, such as "Time (s)". An empty label takes no room."""
        for side, text in (("bottom", x), ("left", y)):
            if text is not None and text != self.labels[side]:
                self.labels[side] = text
                style_axis(self.plot_item.getAxis(side), text)

    def set_title(self, text: str) -> None:
        if text != self.legend.title:
            was = self.legend.title
            self.legend.title = text
            self.legend.refresh(force=not (was and text))
            self.legend.update()

    def set_stale(self, stale: bool) -> None:
        """Fade the picture and mark it as out of date. Connect `Document.stale_changed` to it."""
        if stale != self._stale:
            self._stale = stale
            self.viewport().update()

    def set_badge(self, text: str) -> None:
        """A warning in the corner, in place of the fading and the mark of `set_stale`."""
        if text != self._badge:
            self._badge = text
            self.viewport().update()

    def set_placeholder(self, text: str) -> None:
        """Cover the picture with a sentence that says why there is none; an empty one uncovers it."""
        if text != self._placeholder:
            self._placeholder = text
            self.viewport().update()

    def add_item(self, item: T, name: str = "", style: Callable[[], None] | None = None, *, bounds: bool = True) -> T:
        """Any pyqtgraph item. `style` is called now and at each change of theme. `bounds`: include it in the zoom."""
        self.view_box.addItem(item, ignoreBounds=not bounds)
        self.legend.names[item] = name
        if style:
            self._stylers[item] = style
            style()
        return item

    def rename(self, item: Any, name: str) -> None:
        self.legend.names[item] = name
        self.legend.refresh()

    def add_curve(
        self, name: str = "", role: str = "accent", width: float = 1.5, *, dashed: bool = False, bounds: bool = True
    ) -> Any:
        """A `PlotCurveItem`, broken at NaN. For thousands of points keep `width` at 1, which draws much faster."""
        curve = Curve(connect="finite", antialias=True)
        return self.add_item(curve, name, lambda: curve.setPen(theme().pen(role, width, dashed=dashed)), bounds=bounds)

    def add_points(
        self,
        name: str = "",
        role: str = "accent",
        symbol: Any = "o",
        size: float = 6,
        *,
        filled: bool = True,
        bounds: bool = True,
    ) -> Any:
        """A `ScatterPlotItem`. Symbols are pyqtgraph's: o s t t1 t2 t3 d + x p h star arrow_up."""
        points = Points(symbol=symbol, size=size, antialias=True)

        def style() -> None:
            points.setPen(pg.mkPen(None) if filled else theme().pen(role, 1.3))
            points.setBrush(theme().colour(role, 255 if filled else 0))

        return self.add_item(points, name, style, bounds=bounds)

    def add_error_bars(self, role: str = "faint") -> Any:
        """An `ErrorBarItem`: `setData(x=…, y=…, height=2 * error)`."""
        bars = pg.ErrorBarItem()
        return self.add_item(bars, "", lambda: bars.setData(pen=theme().pen(role)))

    def add_line(self, name: str = "", role: str = "faint", *, vertical: bool = False, movable: bool = False) -> Any:
        """An `InfiniteLine`: `setValue`, and if movable, `sigDragged` and `sigPositionChangeFinished`."""
        line = pg.InfiniteLine(0, 90 if vertical else 0, movable=movable)
        if movable:
            line.setCursor(Qt.CursorShape.SizeHorCursor if vertical else Qt.CursorShape.SizeVerCursor)
            line.setZValue(20)

        def style() -> None:
            line.setPen(theme().pen(role, 1.5 if movable else 1, dashed=movable))
            line.setHoverPen(theme().pen(role, 3))

        return self.add_item(line, name, style, bounds=False)

    def zoom_to_fit(self) -> None:
        self.view_box.enableAutoRange()

    def point_at(self, x: float, y: float) -> QPoint:
        """Where data coordinates lie in `viewport()`, for placing things and for clicks in tests."""
        return self.mapFromScene(self.view_box.mapViewToScene(QPointF(x, y)))

    def rows(self) -> saving.Rows:
        """What goes into the CSV file, heading first."""
        raise NotImplementedError

    def save(self, path: Path, kind: str = "") -> None:
        """As "png", "svg" or "csv"; by default, as the suffix says."""
        self.legend.refresh()
        saving.save(path, self, self.rows, kind or path.suffix.lower().lstrip("."))

    def paintEvent(self, event: QPaintEvent) -> None:
        self.legend.refresh()
        super().paintEvent(event)

    def drawForeground(self, painter: QPainter, _: QRectF) -> None:
        if self._placeholder:
            painter.fillRect(self.sceneRect(), theme().colour("background"))
            painter.setPen(theme().colour("muted"))
            flags = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value
            painter.drawText(self.sceneRect().adjusted(12, 0, -12, 0), flags, self._placeholder)
        elif text := self._badge or ("out of date" if self._stale else ""):
            area = self.view_box.sceneBoundingRect()
            if not self._badge:
                painter.fillRect(area, theme().colour("background", 90))
            painter.setFont(small_font())
            # A sky's scale bar is at the top.
            corner = Qt.AlignmentFlag.AlignRight | (
                Qt.AlignmentFlag.AlignBottom if self._badge else Qt.AlignmentFlag.AlignTop
            )
            badge = painter.boundingRect(area.adjusted(0, 3, -6, -3), corner.value, text)
            painter.fillRect(badge.adjusted(-4, -1, 4, 1), theme().colour("background", 220))
            painter.setPen(theme().colour("warning"))
            painter.drawText(badge, text)

    def _restyle(self) -> None:
        self.setBackground(theme().colour("background"))
        for side, text in self.labels.items():
            style_axis(self.plot_item.getAxis(side), text)
        for style in self._stylers.values():
            style()

    def _on_click(self, event: Any) -> None:
        if event.isAccepted():
            return
        if event.button() == Qt.MouseButton.RightButton:
            self.menu.popup(event.screenPos().toPoint())
        elif event.button() == Qt.MouseButton.LeftButton and self.view_box.sceneBoundingRect().contains(
            event.scenePos()
        ):
            point = self.view_box.mapSceneToView(event.scenePos())
            self._clicked_at(point.x(), point.y(), event)

    def _clicked_at(self, x: float, y: float, event: Any) -> None:
        raise NotImplementedError


def style_axis(axis: Any, label: str) -> None:
    font = small_font()
    if axis.autoSIPrefix:  # on a labelled axis, a second call would scale the ticks by 1000 without saying so
        axis.enableAutoSIPrefix(False)
    axis.setPen(theme().pen("faint"))
    axis.setTextPen(theme().colour("muted"))
    axis.setStyle(tickFont=font, tickLength=4, maxTickLevel=1, maxTextLevel=1)
    axis.setLabel(escape(label), color=theme().colour("text").name(), **{"font-size": f"{font.pointSizeF()}pt"})
    axis.showLabel(bool(label))
    axis.resizeEvent()  # centres the new label
