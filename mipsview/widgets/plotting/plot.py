"""A themed plot."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, Qt, pyqtSignal

from mipsview.widgets.plotting.axes import RoundAxis
from mipsview.widgets.plotting.canvas import Canvas
from mipsview.widgets.plotting.saving import Rows


class DragBox(pg.ViewBox):
    """Reports left drags instead of panning, while `reports` is true. The middle button always pans."""

    dragged = pyqtSignal(QPointF, QPointF, bool)
    """Start and present position in data coordinates, and whether the button was let go."""

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.reports = False

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if self.reports and axis is None and event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            self.dragged.emit(self.mapToView(event.buttonDownPos()), self.mapToView(event.pos()), event.isFinish())
        else:
            super().mouseDragEvent(event, axis)


class Plot(Canvas):
    """See `Canvas` for adding items. The wheel zooms, a drag pans, and a double click zooms to fit.

    `plot_item` and `view_box` are pyqtgraph's. Set `view_box.reports` to get `view_box.dragged` instead of panning.
    """

    clicked = pyqtSignal(float, float)
    """A left click that no item took, in data coordinates. See `nearest`."""

    def __init__(self, x_label: str, y_label: str, y_axis: RoundAxis | None = None) -> None:
        super().__init__(DragBox(), {"left": y_axis or RoundAxis("left"), "bottom": RoundAxis("bottom")})
        self.set_labels(x_label, y_label)

    def nearest(self, x: float, y: float, xs: np.ndarray, ys: np.ndarray, reach: float = 12.0) -> int | None:
        """The index of the point nearest to (x, y) on screen, if one lies within `reach` pixels."""
        width, height = self.view_box.viewPixelSize()
        distance = np.hypot((np.asarray(xs) - x) / width, (np.asarray(ys) - y) / height)
        return int(np.nanargmin(distance)) if (distance <= reach).any() else None

    def rows(self) -> Rows:
        yield "series", self.labels["bottom"] or "x", self.labels["left"] or "y", "error"
        for item, name in self.legend.names.items():
            if not item.isVisible():
                continue
            if isinstance(item, pg.ErrorBarItem) and item.opts["height"] is not None:
                columns = np.broadcast_arrays(item.opts["x"], item.opts["y"], np.divide(item.opts["height"], 2))
                yield from (("error bars", *row) for row in zip(*columns, strict=True))
            elif hasattr(item, "getData") and (data := item.getData())[0] is not None:
                yield from ((name, x, y, "") for x, y in zip(*data, strict=False) if np.isfinite(y))

    def _clicked_at(self, x: float, y: float, event: Any) -> None:
        if event.double():
            self.zoom_to_fit()
        else:
            self.clicked.emit(x, y)


class FramedPlot(Plot):
    """Shows the ranges given to `frame`, unless the user has zoomed. That saves the second paint of auto-ranging."""

    def __init__(self, x_label: str, y_label: str) -> None:
        super().__init__(x_label, y_label)
        self._frame = (0.0, 1.0), (0.0, 1.0)
        self.zoomed = False
        self.view_box.disableAutoRange()
        self.view_box.sigRangeChangedManually.connect(self._note_zoom)

    def frame(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        if (x, y) != self._frame:
            self._frame = x, y
            self.view_box.setRange(xRange=None if self.zoomed else x, yRange=y, padding=0)
            self.view_box.updateMatrix()  # left until the paint, it would ask for another

    def zoom_to_fit(self) -> None:
        self.zoomed = False
        self.view_box.setRange(xRange=self._frame[0], yRange=self._frame[1], padding=0)

    def _note_zoom(self) -> None:
        self.zoomed = True


def span(*series: np.ndarray, below: float = 0.08, above: float = 0.08) -> tuple[float, float]:
    """A range that holds all the finite values, with margins as fractions of it."""
    values = np.concatenate([np.ravel(each) for each in series])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if high - low <= 1e-6 * abs(high):
        low = low - 1
        high = high + 1
    return low - below * (high - low), high + above * (high - low)
