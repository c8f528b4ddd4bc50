"""Many small ramps, drawn as cells of one plot so that it saves and themes like any other."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QFontMetrics, QPainter

from mipscore.analysis.ramp_detail import RampDetail
from mipscore.instrument.flags import READ_FLAG_LABELS, JumpKind, ReadFlag
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

_AXES = "DN against time, each on its own scale"
_MARGIN = 0.05
_SERIES = ("used", "rejected", "fit", "jumps", "doubts")


class CellStyle(Enum):
    """What is subtracted from the reads: nothing, the slope, or the whole fit."""

    READS = "Reads"
    SLOPE_REMOVED = "Slope removed"
    RESIDUALS = "Residuals"


@dataclass(frozen=True)
class Cell:
    name: str
    mark: str
    """The verdict, if there is one."""
    why: str
    ramp: RampDetail
    doubtful_read: int | None


def _values(ramp: RampDetail, style: CellStyle) -> tuple[np.ndarray, np.ndarray]:
    """The reads and the fit, less what the style takes out."""
    if style == CellStyle.RESIDUALS and np.isfinite(ramp.model).any():
        return ramp.residual, 0 * ramp.model
    if style == CellStyle.READS:
        return ramp.corrected, ramp.model
    trend = ramp.time * np.nan_to_num(ramp.slope)
    return ramp.corrected - trend, ramp.model - trend


class _Captions(pg.GraphicsObject):
    """The cells' frames and text, in screen pixels."""

    def __init__(self, plot: "SheetPlot") -> None:
        super().__init__()
        self._plot = plot

    def boundingRect(self) -> QRectF:
        return QRectF(0, 0, 1000, 1000)

    def paint(self, painter: QPainter, *_: Any) -> None:
        plot = self._plot
        metrics = QFontMetrics(small_font())
        box = self._plot.view_box
        painter.setTransform(self.sceneTransform().inverted()[0], combine=True)
        painter.setFont(small_font())
        for index, cell in enumerate(plot.cells):
            corner = QPointF(*plot.corner(index))
            frame = QRectF(box.mapViewToScene(corner), box.mapViewToScene(corner + QPointF(1, 1))).normalized()
            painter.setPen(theme().pen("accent", 2) if index == plot.current else theme().pen("border"))
            painter.drawRect(frame.adjusted(2, 2, -2, -2))
            line = QRectF(frame.left() + 6, frame.top() + 3, frame.width() - 12, metrics.height())
            for text, role, down, side in (
                (cell.name, "text", 0, Qt.AlignmentFlag.AlignLeft),
                (cell.mark, "hand", 0, Qt.AlignmentFlag.AlignRight),
                (cell.why, "muted", metrics.height(), Qt.AlignmentFlag.AlignLeft),
            ):
                painter.setPen(theme().colour(role))
                elided = metrics.elidedText(text, Qt.TextElideMode.ElideRight, int(line.width()))
                painter.drawText(line.translated(0, down), side.value, elided)


class SheetPlot(Plot):
    """Each cell is one unit square, filled from the top left."""

    resized = pyqtSignal()
    cell_clicked = pyqtSignal(int)

    def __init__(self) -> None:
        self.cells: list[Cell] = []
        self.current: int | None = None
        self.grid = (1, 1)
        """Rows and columns."""
        super().__init__("", "")
        for side in ("left", "bottom"):
            self.plot_item.hideAxis(side)
        self.view_box.setMouseEnabled(False, False)
        self.set_title(_AXES)
        self.captions = self.add_item(_Captions(self), bounds=False)
        self.series = {
            "used": self.add_points("used", "accent", size=3.5),
            "rejected": self.add_points("not used", "muted", "x", size=5),
            "fit": self.add_curve("slope", "text", 1.0),
            "jumps": self.add_curve("jump", "red", 1.0),
            "doubts": self.add_points("read in doubt", "orange", "t1", size=8),
        }
        self.view_box.sigResized.connect(self.resized)
        self.clicked.connect(self._pick)

    def grid_that_fits(self) -> tuple[int, int]:
        line = QFontMetrics(small_font()).height()
        area = self.view_box.size()
        return max(int(area.height() / (7.5 * line)), 1), max(int(area.width() / (10 * line)), 1)

    def corner(self, index: int) -> tuple[int, int]:
        """x and y of a cell's lower left."""
        row, column = divmod(index, self.grid[1])
        return column, self.grid[0] - 1 - row

    def show_cells(self, cells: list[Cell], grid: tuple[int, int], style: CellStyle) -> None:
        self.cells = cells
        self.grid = grid
        implied = any(cell.ramp.implied for cell in cells)
        self.set_title(f"{_AXES}; the reads are only implied" if implied else _AXES)
        self.zoom_to_fit()
        captions = (2 * QFontMetrics(small_font()).height() + 8) * grid[0] / max(self.view_box.height(), 1)
        parts: dict[str, list[np.ndarray]] = {name: [np.empty((2, 0))] for name in _SERIES}
        for index, cell in enumerate(cells):
            size = np.array([[1 - 2 * _MARGIN], [max(1 - captions - 2 * _MARGIN, 0.1)]])
            for name, points in _outline(cell, style).items():
                parts[name].append(np.add(self.corner(index), (_MARGIN, 2 * _MARGIN))[:, None] + size * points)
        for name, item in self.series.items():
            item.setData(*np.hstack(parts[name]))
        self.captions.update()

    def zoom_to_fit(self) -> None:
        self.view_box.setRange(xRange=(0, self.grid[1]), yRange=(0, self.grid[0]), padding=0)

    def rows(self) -> Rows:
        yield "suspect", "why", "time (s)", "corrected (DN)", "fit (DN)", "read"
        for cell in self.cells:
            for *values, read_flag in zip(
                cell.ramp.time, cell.ramp.corrected, cell.ramp.model, cell.ramp.read_flags, strict=True
            ):
                yield cell.name, cell.why, *values, READ_FLAG_LABELS[read_flag]

    def _pick(self, x: float, y: float) -> None:
        index = (self.grid[0] - 1 - int(y)) * self.grid[1] + int(x)
        if 0 <= index < len(self.cells):
            self.cell_clicked.emit(index)


def _outline(cell: Cell, style: CellStyle) -> dict[str, np.ndarray]:
    """(2, n) points of each series in a unit square, scaled to the reads in use. Others are held at its edge."""
    ramp = cell.ramp
    (values, model) = _values(cell.ramp, style)
    used = ramp.read_flags == ReadFlag.USED
    known = np.isfinite(values)
    if not known.any():
        return {}
    scaled = values[used & known] if np.count_nonzero(used & known) > 2 else values[known]
    x = ramp.time / ramp.time[-1]
    y, fit = np.clip((np.array([values, model]) - scaled.min()) / max(np.ptp(scaled), 1), 0, 1)
    just_before = x - np.diff(x, prepend=x[0]) / 2
    starts = [segment.start for segment in ramp.segments]
    steps = just_before[ramp.jumps["read"][ramp.jumps["kind"] != JumpKind.SPIKE]]
    doubts = just_before[[] if cell.doubtful_read is None else [cell.doubtful_read]]
    return {
        "used": np.array([x, y])[:, used & known],
        "rejected": np.array([x, y])[:, ~used & known],
        "fit": np.insert(np.array([x, fit]), starts, np.nan, axis=1),
        "jumps": np.array([np.repeat(steps, 3), np.tile([0, 1, np.nan], len(steps))]),
        "doubts": np.array([doubts, np.full(len(doubts), -0.05)]),
    }
