"""The picture part of an `ImageView`: the image, its axes and its colour bar, and the mouse and keys."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPointF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent

from mipsview.widgets.plotting.axes import IntegerAxis, RoundAxis
from mipsview.widgets.plotting.canvas import Canvas, style_axis
from mipsview.widgets.plotting.plot import DragBox
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

_ARROWS: dict[int, tuple[int, int]] = {
    Qt.Key.Key_Left: (0, -1),
    Qt.Key.Key_Right: (0, 1),
    Qt.Key.Key_Up: (1, 0),
    Qt.Key.Key_Down: (-1, 0),
}


class _ImageBox(DragBox):
    contrast_dragged = pyqtSignal(float, float)
    """The pointer's latest move, as fractions of the width and height."""

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if event.button() == Qt.MouseButton.RightButton:
            event.accept()
            move = event.pos() - event.lastPos()
            self.contrast_dragged.emit(move.x() / self.width(), move.y() / self.height())
        else:
            super().mouseDragEvent(event, axis)


class ImageCanvas(Canvas):
    """Array element [y, x] is centred on the data coordinates (x + 1, y + 1)."""

    clicked = pyqtSignal(float, float, object)
    """Data coordinates and the keyboard modifiers."""
    moved = pyqtSignal(float, float)
    """NaN once the pointer has left."""
    arrow_pressed = pyqtSignal(int, int)

    def __init__(self) -> None:
        super().__init__(_ImageBox(), {side: IntegerAxis(side) for side in ("left", "bottom")})
        self.values: np.ndarray | None = None
        self.unit = ""
        self.view_box.setAspectLocked(True)
        self.view_box.disableAutoRange()
        self.image_item = pg.ImageItem(axisOrder="row-major")
        self.bar_item = pg.ImageItem(axisOrder="row-major")
        self.image_item.setZValue(-10)
        self.view_box.addItem(self.image_item)
        self.bar = pg.ViewBox(enableMouse=False, enableMenu=False, defaultPadding=0)
        self.bar.addItem(self.bar_item)
        self.bar.setFixedHeight(10)
        self.bar_axis = RoundAxis("bottom", linkView=self.bar)
        self.plot_item.layout.addItem(self.bar, 4, 1)
        self.plot_item.layout.addItem(self.bar_axis, 5, 1)
        self.plot_item.layout.setRowSpacing(3, 6)
        self._fitted = True
        self._crop: tuple[slice, slice] = np.s_[0:, 0:]
        self.view_box.sigRangeChangedManually.connect(self._zoomed)
        self.view_box.sigResized.connect(self._keep_fitted)
        self.scene().sigMouseMoved.connect(self._on_move)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.set_labels("x (pixel)", "y (pixel)")
        theme().changed.connect(self._style_bar)

    def set_values(self, values: np.ndarray, unit: str) -> None:
        reshaped = self.values is None or self.values.shape != values.shape
        self.values = values
        if reshaped:
            self.zoom_to_fit()
        if unit != self.unit or reshaped:
            self.unit = unit
            self._style_bar()

    def fit_to(self, wanted: np.ndarray) -> None:
        """Crop to the pixels that are true in this (y, x) mask, such as the live half of the 70 µm array.

        Call it before the image is drawn.
        """
        y = np.flatnonzero(wanted.any(axis=1))
        x = np.flatnonzero(wanted.any(axis=0))
        crop = np.s_[int(y[0]) : int(y[-1]) + 1, int(x[0]) : int(x[-1]) + 1]
        if crop != self._crop:
            self._crop = crop
            self.zoom_to_fit()

    @property
    def extent(self) -> tuple[range, range]:
        """The rows and the columns that are drawn."""
        rows, columns = (0, 0) if self.values is None else self.values.shape
        return range(rows)[self._crop[0]], range(columns)[self._crop[1]]

    def draw(self, indices: np.ndarray, bar: np.ndarray, limits: tuple[float, float]) -> None:
        rows, columns = self._crop
        self.image_item.setImage(indices[rows, columns], autoLevels=False)
        self.image_item.setPos(columns.start + 0.5, rows.start + 0.5)
        if not np.array_equal(bar, self.bar_item.image):
            self.bar_item.setImage(bar, autoLevels=False)
        self.bar_item.setRect(QRectF(limits[0], 0, limits[1] - limits[0], 1))
        self.bar.setRange(xRange=limits, yRange=(0, 1), padding=0)
        self.bar.updateMatrix()  # left until the paint, it would ask for another

    def zoom_to_fit(self) -> None:
        self._fitted = True
        rows, columns = self.extent
        if rows and columns:
            for side, shown in (("left", rows), ("bottom", columns)):
                axis = self.plot_item.getAxis(side)
                axis.first = shown.start + 1
                axis.last = shown.stop
            self.view_box.setRange(QRectF(columns.start + 0.5, rows.start + 0.5, len(columns), len(rows)), padding=0.01)

    @property
    def fitted(self) -> bool:
        """Whether the whole image is kept in view, as it is until the user zooms or pans."""
        return self._fitted

    def look_at(self, x: float, y: float, scale: float) -> None:
        """Centre on data coordinates, with `scale` image pixels to each pixel of the screen."""
        self._fitted = False
        width = scale * max(self.view_box.width(), 1)
        height = scale * max(self.view_box.height(), 1)
        self.view_box.setRange(QRectF(x - width / 2, y - height / 2, width, height), padding=0)

    def centre_on(self, x: float, y: float) -> None:
        """Pan to data coordinates, if the user has zoomed in."""
        if not self._fitted:
            self.view_box.translateBy(QPointF(x, y) - self.view_box.viewRect().center())

    def rows(self) -> Rows:
        yield "x (pixel)", "y (pixel)", self.unit or "value"
        if self.values is None:
            return
        for (y, x), value in np.ndenumerate(self.values):
            yield x + 1, y + 1, value

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in _ARROWS:
            self.arrow_pressed.emit(*_ARROWS[event.key()])
        else:
            event.ignore()

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self.moved.emit(np.nan, np.nan)

    def _zoomed(self) -> None:
        self._fitted = False

    def _keep_fitted(self) -> None:
        if self._fitted:
            self.zoom_to_fit()

    def _style_bar(self) -> None:
        style_axis(self.bar_axis, self.unit)

    def _on_move(self, position: QPointF) -> None:
        point = self.view_box.mapSceneToView(position)
        inside = self.view_box.sceneBoundingRect().contains(position)
        self.moved.emit(*((point.x(), point.y()) if inside else (np.nan, np.nan)))

    def _clicked_at(self, x: float, y: float, event: Any) -> None:
        self.clicked.emit(x, y, event.modifiers())
