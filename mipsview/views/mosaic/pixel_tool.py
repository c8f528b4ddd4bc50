"""List the measurements that contribute to a mosaic pixel, and open their ramps."""

from functools import partial

import numpy as np

from mipscore.analysis.sky.trace import History, Stack, difference_history, stack_at
from mipscore.instrument.flags import describe_flags
from mipsview.document.open_observation import Pixel
from mipsview.views.mosaic.display import MosaicDisplay, MosaicLayers
from mipsview.views.mosaic.history_plot import PixelHistoryPlot
from mipsview.views.mosaic.tool import Point, Tool
from mipsview.widgets.figures import dce_name
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.stack_plot import StackPlot


class PixelTool(Tool):
    title = "Pixel"
    hint = "Click the mosaic, then a measurement to see its ramp. With Shift, you stay here."

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(display)
        self.stack_plot = StackPlot()
        self.history_plot = PixelHistoryPlot()
        self.summary = Label(elide=True)
        self._detail = Label(role="muted", elide=True)
        self._heading = Label(elide=True)
        for widget, stretch in (
            (self.summary, 0),
            (self.stack_plot, 1),
            (self._detail, 0),
            (self._heading, 0),
            (self.history_plot, 1),
        ):
            self.column.addWidget(widget, stretch)
        self._asked: dict[str, object] = {}
        self._stack_at: Pixel | None = None
        self._history_at: Pixel | None = None
        self.stack_plot.chosen.connect(self._go_to_measurement)
        self.stack_plot.pointed.connect(self._describe)
        self.history_plot.clicked.connect(self._go_to_dce)

    @property
    def _has_ramps(self) -> bool:
        return self.document.observation.readout != "bcd"

    def refresh(self, shown: MosaicLayers) -> None:
        document = self.document
        result = shown.current.result
        assert result is not None
        self.hint_label.setText(self.hint if self._has_ramps else "Click the mosaic, then a measurement to select it.")
        pixel = self._sky_pixel(shown)
        for pane in self.display.panes:
            pane.set_marker(pixel)
        if pixel is None:
            self._asked["stack"] = self._stack_at = None
            self.summary.clear()
            self.stack_plot.set_placeholder("Click the mosaic to see the measurements there.")
        elif self._asked.get("stack") != (shown.current, pixel):
            self._asked["stack"] = shown.current, pixel
            work = partial(stack_at, result.sky, *pixel)
            document.background.submit("mosaic stack", work, partial(self._show_stack, shown, pixel), live=True)
        if self._asked.get("history") != (shown.current, document.pixel):
            self._asked["history"] = shown.current, document.pixel
            history = partial(difference_history, result.sky, *document.pixel)
            document.background.submit("mosaic history", history, partial(self._show_history, document.pixel))
        self.stack_plot.mark(document.dce, document.pixel)
        self.history_plot.mark(document.observation.dces["time"][document.dce])
        self._describe(None)
        for plot in (self.stack_plot, self.history_plot):
            plot.set_stale(document.stale)

    def deactivate(self) -> None:
        self._asked = {}
        self._stack_at = None
        self._history_at = None
        for pane in self.display.panes:
            pane.set_marker(None)

    def click(self, shown: MosaicLayers, point: Point) -> None:
        """Select the sky pixel, and the measurement that covers most of it."""
        result = shown.current.result
        (x, y) = (round(each) for each in point)
        assert result is not None
        position = self.display.picked = shown.current.position_of(x, y)
        self.document.select(sky_position=position)

        def select(stack: Stack) -> None:
            if len(stack) and self.document.sky_position == position:
                self._select(stack, stack.best(self.document.dce))

        self.document.background.submit("mosaic click", partial(stack_at, result.sky, y, x), select, live=True)

    def _sky_pixel(self, shown: MosaicLayers) -> Pixel | None:
        if self.document.sky_position is None:
            return None
        x, y = np.rint(shown.current.pixel_of(self.document.sky_position))
        rows, columns = shown.current.grid.shape
        return (int(y), int(x)) if 0 <= y < rows and 0 <= x < columns else None

    def _show_stack(self, shown: MosaicLayers, pixel: Pixel, stack: Stack) -> None:
        if self._asked.get("stack") is None:
            return
        moved = self._stack_at != pixel
        self._stack_at = pixel
        plot = self.stack_plot
        outliers = int(stack.outlier.sum())
        plot.show_stack(stack, self.document.observation.dces, shown.current.mosaic.sci[pixel])
        plot.set_placeholder("" if len(stack) else "No measurement falls on this sky pixel.")
        plot.mark(self.document.dce, self.document.pixel)
        if moved:
            plot.zoom_to_fit()
        counts = f"{len(stack)} measurement{'s' * (len(stack) != 1)}, {outliers} outlier{'s' * (outliers != 1)}"
        self.summary.setText(f"Sky x {pixel[1] + 1} y {pixel[0] + 1}: {counts}")
        self._describe(None)

    def _show_history(self, pixel: Pixel, history: History) -> None:
        moved = self._history_at != pixel
        self._history_at = pixel
        plot = self.history_plot
        plot.show_history(history, self.document.observation.dces["time"])
        plot.set_placeholder("" if np.isfinite(history.difference).any() else "This pixel gives the mosaic nothing.")
        if moved:
            plot.zoom_to_fit()
        self._heading.setText(f"Detector x {pixel[1] + 1} y {pixel[0] + 1}: difference history")

    def _describe(self, index: int | None) -> None:
        """The measurement under the pointer, or else the selected one."""
        stack = self.stack_plot.stack
        document = self.document
        if stack is None or self._stack_at is None:
            self._detail.clear()
            return
        if index is None:
            selected = (stack.dce == document.dce) & (stack.y == document.pixel[0]) & (stack.x == document.pixel[1])
            if not selected.any():
                self._detail.clear()
                return
            index = int(selected.argmax())
        row = document.observation.dces[stack.dce[index]]
        parts = [f"DCE {dce_name(row)}  x {stack.x[index] + 1}  y {stack.y[index] + 1}"]
        parts += [f"covers {stack.area[index]:.0%}", *describe_flags(int(stack.mask[index]))]
        self._detail.setText(" · ".join(parts))

    def _select(self, stack: Stack, index: int) -> None:
        self.document.select(stack.dce[index], (stack.y[index], stack.x[index]), self.document.sky_position)

    def _go_to_measurement(self, index: int, stay: bool) -> None:
        if self.stack_plot.stack is not None and self._stack_at is not None:
            self._select(self.stack_plot.stack, index)
            if not stay and self._has_ramps:
                self.document.view_requested.emit("ramps")

    def _go_to_dce(self, time: float, difference: float) -> None:
        plot = self.history_plot
        if (dce := plot.nearest(time, difference, plot.times, plot.differences)) is not None:
            self.document.select(dce)
