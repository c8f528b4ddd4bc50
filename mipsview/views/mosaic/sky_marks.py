"""Orientation marks on a sky image: a compass, a scale bar, and lines of RA and Dec."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import QPainter

from mipscore.analysis.sky.graticule import GridLine, grid_lines
from mipscore.instrument.pointing import sky_angles, tangent_axes
from mipscore.mosaic.geometry.grid import Grid
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.theme import theme

_ARROW = 22.0
_MARGIN = 8.0
_BAR_LENGTHS = np.array([1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 18000])
"""Arcsec."""
_LINE_COLOUR = "#8fd3ff"


def angle_text(arcsec: float) -> str:
    return f"{arcsec / 3600:g}°" if arcsec >= 3600 else f"{arcsec / 60:g}′" if arcsec >= 60 else f"{arcsec:g}″"


class SkyMarks(pg.GraphicsObject):
    """Drawn in the view box's own coordinates, so that it keeps its size at any zoom."""

    def __init__(self, view_box: Any) -> None:
        super().__init__()
        self.grid: Grid | None = None
        self.shows_lines = False
        self._box = view_box
        self._lines: tuple[object, list[GridLine]] = None, []
        self.setParentItem(view_box)
        self.setZValue(100)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        view_box.sigResized.connect(self._resized)

    def boundingRect(self) -> QRectF:
        return self._box.rect()

    def lines(self) -> list[GridLine]:
        """Those in view, out to twice the image's size beyond its edges."""
        if self.grid is None or not self.shows_lines:
            return []
        (left, right), (bottom, top) = np.subtract(self._box.viewRange(), 1)
        size = max(self.grid.shape)
        region = max(left, -2 * size), min(right, 3 * size), max(bottom, -2 * size), min(top, 3 * size)
        if self._lines[0] != (self.grid, region):
            seen = region[0] < region[1] and region[2] < region[3]
            self._lines = (self.grid, region), grid_lines(self.grid, 4, region) if seen else []
        return self._lines[1]

    def directions(self) -> dict[str, QPointF]:
        """North and east at the image's centre, as unit vectors on the screen."""
        if self.grid is None:
            return {}
        x = (self.grid.shape[1] - 1) / 2
        y = (self.grid.shape[0] - 1) / 2
        east, north, outward = tangent_axes(np.array(self.grid.to_sky(x, y)))
        found = {}
        for name, axis in (("N", north), ("E", east)):
            to_x, to_y = self.grid.to_pixel(*sky_angles(outward + 1e-5 * axis))
            if (length := math.hypot(to_x - x, to_y - y)) > 0:
                found[name] = QPointF((to_x - x) / length, (y - to_y) / length)
        return found

    def paint(self, painter: QPainter, *_: Any) -> None:
        if self.grid is None:
            return
        painter.setFont(small_font())
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        self._paint_lines(painter)
        self._paint_compass(painter)
        # The bar lies along x, and the width of a pixel can change across the image.
        view = self._box.viewRect()
        x, y = np.clip([view.center().x() - 1, view.center().y() - 1], 0, np.subtract(self.grid.shape[::-1], 1))
        if (width := math.hypot(*self.grid.scale_at(x, y)[:, 0])) > 0:
            self._paint_scale(painter, width * view.width() / max(self._box.width(), 1))

    def _resized(self) -> None:
        self.prepareGeometryChange()

    def _paint_lines(self, painter: QPainter) -> None:
        to_screen = self._box.childTransform()
        area = self._box.rect()
        lines = self.lines()
        pen = theme().pen(_LINE_COLOUR)
        pen.setColor(theme().colour(_LINE_COLOUR, 150))
        painter.setPen(pen)
        for line in lines:
            painter.drawPath(to_screen.map(pg.arrayToQPath(line.x + 1, line.y + 1, connect="finite")))
        taken = [QRectF(0, 0, 60, 60)]  # the compass
        for line in lines:
            label = QRectF(painter.fontMetrics().boundingRect(line.label)).adjusted(-3, 0, 3, 0)
            label.moveCenter(to_screen.map(QPointF(line.anchor[0] + 1, line.anchor[1] + 1)))
            label.moveLeft(min(max(label.left(), 0), area.width() - label.width()))
            label.moveTop(min(max(label.top(), 0), area.height() - label.height()))
            if not any(label.intersects(other) for other in taken):
                taken.append(label)
                _paint_backing(painter, label)
                painter.drawText(label, Qt.AlignmentFlag.AlignCenter.value, line.label)

    def _paint_compass(self, painter: QPainter) -> None:
        directions = self.directions()
        tips = [QPointF(), *(direction * (_ARROW + 8) for direction in directions.values())]
        xs = [tip.x() for tip in tips]
        ys = [tip.y() for tip in tips]
        backing = QRectF(4, 4, max(xs) - min(xs) + 2 * _MARGIN, max(ys) - min(ys) + 2 * _MARGIN)
        origin = backing.topLeft() + QPointF(_MARGIN - min(xs), _MARGIN - min(ys))
        _paint_backing(painter, backing)
        for name, direction in directions.items():
            tip = origin + direction * _ARROW
            side = QPointF(direction.y(), -direction.x()) * 2.5
            for start in (origin, tip - direction * 5 + side, tip - direction * 5 - side):
                painter.drawLine(QLineF(start, tip))
            letter = QRectF(0, 0, 16, 16)
            letter.moveCenter(tip + direction * 8)
            painter.drawText(letter, Qt.AlignmentFlag.AlignCenter.value, name)

    def _paint_scale(self, painter: QPainter, arcsec_per_pixel: float) -> None:
        arcsec = float(_BAR_LENGTHS[np.abs(np.log(_BAR_LENGTHS / (45 * arcsec_per_pixel))).argmin()])
        length = arcsec / arcsec_per_pixel
        if 15 < length < 150:
            backing = QRectF(self._box.width() - length - 16, 4, length + 12, painter.fontMetrics().height() + 8)
            _paint_backing(painter, backing)
            painter.drawText(backing, Qt.AlignmentFlag.AlignHCenter.value, angle_text(arcsec))
            painter.drawLine(QLineF(backing.bottomLeft() + QPointF(6, -5), backing.bottomRight() + QPointF(-6, -5)))


def _paint_backing(painter: QPainter, area: QRectF) -> None:
    """A backing on which marks can be read over any part of the image; it leaves the pen ready for them."""
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(theme().colour("background", 200))
    painter.drawRoundedRect(area, 3, 3)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.setPen(theme().pen("text", 1.2))
