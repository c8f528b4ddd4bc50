"""Every measurement on one sky pixel, against time."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, Qt, pyqtSignal

from mipscore.analysis.sky.trace import Stack
from mipscore.instrument.flags import describe_flags
from mipscore.instrument.observation import DCE_DTYPE
from mipsview.widgets.plotting.canvas import Canvas
from mipsview.widgets.plotting.plot import DragBox, Plot
from mipsview.widgets.plotting.saving import Rows

_GAP = 4
"""A wait of more than this many DCEs is drawn as this many."""


class _VisitAxis(pg.AxisItem):
    """Time with the waits between visits cut out. Each visit has round ticks of its own, or one at its start."""

    visits: tuple[tuple[float, float, float], ...] = ()
    """The start and end on the axis, and the time cut out before."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        room = (high - low) / max(size, 1) * 48
        decade = 10 ** np.floor(np.log10(max(room, 1)))
        step = next(each * decade for each in (1, 2, 5, 10) if each * decade >= room)
        ticks: list[float] = []
        for start, end, cut in self.visits:
            inside = np.arange(np.ceil((max(start, low) + cut) / step) * step - cut, min(end, high) + 1e-6, step)
            for tick in inside.tolist() or [start]:
                if not ticks or tick - ticks[-1] >= 0.9 * room:
                    ticks.append(tick)
        return [(step, ticks)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [f"{at + max(cut for start, _, cut in self.visits if start <= at + 1e-6):.0f}" for at in values]


class StackPlot(Plot):
    chosen = pyqtSignal(int, bool)
    """An index into `stack`, and whether Shift or Ctrl was held."""
    pointed = pyqtSignal(object)
    """The index under the pointer, or None."""

    def __init__(self) -> None:
        self._axis = _VisitAxis("bottom")
        Canvas.__init__(self, DragBox(), {"bottom": self._axis})
        self.set_labels("Time (s)", "Brightness (MJy/sr)")
        self.stack: Stack | None = None
        self.times = self.xs = self.ys = np.empty(0)
        self._dces: np.ndarray = np.empty(0, DCE_DTYPE)
        self._breaks = self.add_curve("", "faint", 1, dashed=True, bounds=False)
        self._bars = self.add_error_bars()
        self.level = self.add_line("mosaic", "green")
        self.used = self.add_points("used", "accent", "o", 6)
        self.outliers = self.add_points("outlier", "red", "x", 10)
        self._missing = self.add_points("no value", "muted", "t", 8, filled=False)
        self._ring = self.add_points("selected", "text", "s", 13, filled=False, bounds=False)
        self.scene().sigMouseMoved.connect(self._on_move)
        self.view_box.sigYRangeChanged.connect(self._draw_breaks)

    def show_stack(self, stack: Stack, dces: np.ndarray, level: float) -> None:
        """`dces` is the observation's table."""
        times = dces["time"]
        self.stack = stack
        self.times = times[stack.dce]
        self._dces = dces[stack.dce]
        longest = _GAP * max(float(np.median(np.diff(times))) if len(times) > 1 else 0, 1)
        cut = np.cumsum(np.maximum(np.diff(self.times, prepend=self.times[:1]) - longest, 0))
        self.xs = self.times - cut
        known = np.isfinite(stack.value)
        self.ys = np.where(known, stack.value, stack.value[known].min() if known.any() else 0)
        self._axis.visits = tuple((self.xs[cut == each][0], self.xs[cut == each][-1], each) for each in np.unique(cut))
        self._axis.picture = None
        self.set_labels("Time (s), gaps shortened" if cut.any() else "Time (s)")
        for points, which in ((self.used, stack.used), (self.outliers, stack.outlier), (self._missing, ~known)):
            points.setData(self.xs[which], self.ys[which])
        self._bars.setData(x=self.xs[known], y=self.ys[known], height=2 * np.nan_to_num(stack.error[known]))
        self.level.setVisible(bool(np.isfinite(level)))
        self.level.setValue(float(np.nan_to_num(level)))
        self._draw_breaks()

    def mark(self, dce: int, pixel: tuple[int, int]) -> None:
        if (stack := self.stack) is not None:
            which = (stack.dce == dce) & (stack.y == pixel[0]) & (stack.x == pixel[1])
            self._ring.setData(self.xs[which], self.ys[which])

    def rows(self) -> Rows:
        yield "time (s)", "EXPID", "DCENUM", "x", "y", "overlap", "brightness (MJy/sr)", "error (MJy/sr)", "flags"
        if (stack := self.stack) is not None:
            flags = ["; ".join(describe_flags(int(mask))) for mask in stack.mask]
            columns = self.times, self._dces["expid"], self._dces["dcenum"], stack.x + 1, stack.y + 1
            yield from zip(*columns, stack.area, stack.value, stack.error, flags, strict=True)

    def _draw_breaks(self) -> None:
        visits = np.reshape(self._axis.visits, (-1, 3))
        between = (visits[1:, 0] + visits[:-1, 1]) / 2
        self._breaks.setData(np.repeat(between, 3), np.tile([*self.view_box.viewRange()[1], np.nan], len(between)))

    def _on_move(self, position: QPointF) -> None:
        point = self.view_box.mapSceneToView(position)
        index = self.nearest(point.x(), point.y(), self.xs, self.ys)
        self.viewport().setCursor(Qt.CursorShape.ArrowCursor if index is None else Qt.CursorShape.PointingHandCursor)
        self.pointed.emit(index)

    def _clicked_at(self, x: float, y: float, event: Any) -> None:
        if (index := self.nearest(x, y, self.xs, self.ys)) is None:
            super()._clicked_at(x, y, event)
        else:
            self.chosen.emit(index, event.modifiers() != Qt.KeyboardModifier.NoModifier)
