"""The mosaic's values along a line that the user draws."""

import math

import numpy as np
from PyQt6.QtCore import Qt

from mipscore.analysis.sky.photometry import cut
from mipscore.analysis.sky.profiles import brightest
from mipsview.views.mosaic.display import CompareMode, MosaicDisplay, MosaicLayers, layer_label
from mipsview.views.mosaic.pane import Outline
from mipsview.views.mosaic.tool import Point, Tool
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot

_COLOUR = "#ff5fc4"
_PLOT_HEIGHT = 420


class CutTool(Tool):
    title = "Cut"
    hint = "Drag to draw a cut, or move its line or ends. The middle button pans."

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(display)
        self.ends: list[tuple[float, float]] = []
        """RA and Dec of the start and the end, which all bands share."""
        self._held: np.ndarray | None = None
        self._line = Outline(display.panes, "cut", _COLOUR)
        self._start = Outline(display.panes, "start", _COLOUR, symbol="o", size=10)
        self._end = Outline(display.panes, "end", _COLOUR, symbol="s", size=9)
        self.summary = Label(elide=True)
        self.plot = Plot("", "")
        self.then = self.plot.add_curve("A", "orange", dashed=True)
        self.now = self.plot.add_curve("now")
        self.column.addWidget(self.summary)
        self.plot.setMaximumHeight(_PLOT_HEIGHT)
        self.column.addWidget(self.plot, 1)
        self.column.addStretch()
        display.opened.connect(self._forget)

    def refresh(self, shown: MosaicLayers) -> None:
        current = shown.current
        grid = shown.current.grid
        if not (self.ends and all(map(current.is_near, self.ends))):
            picked = self.display.picked
            y = (current.pixel_of(picked) if picked and current.is_near(picked) else brightest(current.mosaic))[1]
            self.ends = [current.position_of(share * (grid.shape[1] - 1), y) for share in (0.1, 0.9)]
        start, end = (current.pixel_of(each) for each in self.ends)
        self._line.set(*zip(start, end, strict=True))
        self._start.set(start[:1], start[1:])
        self._end.set(end[:1], end[1:])
        image = shown.now
        other = shown.then if shown.comparable else None
        label = layer_label(current, shown.layer)
        subtracted = self.display.mode == CompareMode.DIFFERENCE and other is not None
        if subtracted and shown.difference is not None:
            image = shown.difference
            other = None
            label = shown.difference_label
        self.plot.rename(self.now, "now − A" if subtracted else "now")
        self.plot.set_labels(f"Distance from the start ({'arcsec' if current.on_sky else 'pixels'})", label)
        self.now.setData(*cut(image, grid, start, end))
        self.then.setData(*(([], []) if other is None else cut(other, grid, start, end)))
        self.plot.set_stale(self.document.stale)
        self.summary.setText(f"Length {float(grid.separation(start, end)):.1f}{'″' if current.on_sky else ' pixels'}")

    def deactivate(self) -> None:
        for outline in (self._line, self._start, self._end):
            outline.set()

    def click(self, shown: MosaicLayers, point: Point) -> None:
        ends = self._pixels(shown)
        self._place(shown, ends - ends.mean(axis=0) + point)

    def handle_at(self, shown: MosaicLayers, point: Point, reach: float) -> str:
        if not self.ends:
            return ""
        start, end = self._pixels(shown)
        for name, at in (("end", end), ("start", start)):
            if math.dist(at, point) < 2 * reach:
                return name
        along = np.clip((point - start) @ (end - start) / max((end - start) @ (end - start), 1e-9), 0, 1)
        return "line" if math.dist(start + along * (end - start), point) < 1.5 * reach else "new"

    def cursor_for(self, handle: str) -> Qt.CursorShape:
        return Qt.CursorShape.CrossCursor if handle == "new" else super().cursor_for(handle)

    def drag(self, shown: MosaicLayers, handle: str, start: Point, now: Point, finished: bool) -> None:
        if handle == "new":
            self._place(shown, np.array([start, now]))
            return
        held = self._pixels(shown) if self._held is None else self._held
        self._held = None if finished else held
        self._place(shown, held + np.outer([handle != "end", handle != "start"], np.subtract(now, start)))

    def _forget(self) -> None:
        self.ends = []

    def _pixels(self, shown: MosaicLayers) -> np.ndarray:
        return np.array([shown.current.pixel_of(each) for each in self.ends])

    def _place(self, shown: MosaicLayers, ends: np.ndarray) -> None:
        """Held on the image, so that a handle is never lost."""
        rows, columns = shown.current.grid.shape
        self.ends = [shown.current.position_of(x, y) for x, y in np.clip(ends, 0, [columns - 1, rows - 1])]
        self.plot.zoom_to_fit()
        self.refresh_if_visible()
