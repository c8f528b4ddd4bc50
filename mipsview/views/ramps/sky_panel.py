"""The sky that the selected ramp saw: a cutout of the mosaic, and the other measurements of that place."""

from functools import partial

import numpy as np
from PyQt6.QtWidgets import QVBoxLayout

from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.trace import Stack, stack_at
from mipscore.analysis.vetting.source import ChosenSource, usual_aperture
from mipscore.pipeline.result import Result
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.plotting.stack_plot import StackPlot

_REACH = 7
"""Detector pixels from the middle of the cutout to its edge."""
_CORNERS = np.array([[-0.5, -0.5, 0.5, 0.5, -0.5], [-0.5, 0.5, 0.5, -0.5, -0.5]])


class SkyPanel(View):
    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.cutout = ImageView("min-max", "asinh")
        self.stack_plot = StackPlot()
        self._corner = 0, 0
        """(y, x) in the mosaic of the cutout's first pixel."""
        self._asked: tuple[Result, int, int] | None = None
        canvas = self.cutout.canvas
        for widget in (self.cutout.limits_box, self.cutout.stretch_box, self.cutout.readout, canvas.bar):
            widget.hide()
        for side in ("left", "bottom"):
            canvas.plot_item.hideAxis(side)
        for item in (canvas.bar, canvas.bar_axis):  # the plot below gives the scale
            canvas.plot_item.layout.removeItem(item)
            item.hide()
        canvas.setToolTip("The mosaic around this ramp. Shift-click a source to rank the suspects by its flux.")
        self.stack_plot.setToolTip("Every measurement of this place. Click one to see its ramp.")
        self._pixel = canvas.add_curve("this pixel", "#00c853", bounds=False)
        self._aperture = canvas.add_curve("source", "#ff5fc4", bounds=False)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 2, 0)
        layout.setSpacing(0)
        layout.addWidget(self.cutout, 9)
        layout.addWidget(self.stack_plot, 11)
        self.stack_plot.chosen.connect(self._go_to_measurement)
        self.cutout.pixel_shift_clicked.connect(self._choose_source)
        self.redraw_on(document.selection_changed, document.result_changed, document.source_changed)
        self.redraw_on(document.stale_changed)

    def redraw(self) -> None:
        document = self.document
        result = self.document.result
        position = self.document.sky_position
        x, y = SkyMap.of(result).pixel_of(position) if result and position else (np.nan, np.nan)
        excuse = ""
        if result is None:
            excuse = "The mosaic is on its way."
        elif document.observation.dces["stim"][document.dce]:
            excuse = "A stim flash is not in the mosaic. The Stims tab compares it with the other flashes."
        elif not (0 <= np.rint(y) < result.sci.shape[0] and 0 <= np.rint(x) < result.sci.shape[1]):
            excuse = "This pixel is off the mosaic."
        for canvas, text in ((self.cutout.canvas, excuse), (self.stack_plot, excuse and " ")):
            canvas.set_placeholder(text)
            canvas.set_stale(document.stale and not excuse)
        if result is None or excuse:
            self._asked = None
            return
        asked = result, round(y), round(x)
        self._draw_cutout(*asked)
        if asked != self._asked:
            self._asked = asked
            work = partial(stack_at, result.sky, *asked[1:])
            document.background.submit("ramp sky", work, partial(self._show_stack, asked), live=True)
        self.stack_plot.mark(document.dce, document.pixel)

    def _draw_cutout(self, result: Result, y: int, x: int) -> None:
        document = self.document
        overlaps = result.sky.overlaps
        grid = result.sky.mosaic.grid
        reach = round(_REACH * overlaps.detector_pixel / grid.pixel_size) + 2
        bottom = y - reach
        left = x - reach
        self._corner = (bottom, left)
        part = result.sci[max(bottom, 0) : y + reach + 1, max(left, 0) : x + reach + 1]
        image = np.full((2 * reach + 1,) * 2, np.nan, np.float32)
        image[max(-bottom, 0) :, max(-left, 0) :][: part.shape[0], : part.shape[1]] = part
        self.cutout.set_image(image, "MJy/sr")
        self.cutout.canvas.set_title(f"Mosaic, {len(image) * grid.pixel_size / 60:.1f}′ wide")
        xs, ys = overlaps.to_grid(document.dce, *(np.array(document.pixel)[:, None] + _CORNERS))
        self._pixel.setData(xs - left + 1, ys - bottom + 1)
        self._aperture.setData([], [])
        if source := document.source:
            at = SkyMap.of(result).pixel_of(source.position)
            turn = np.exp(1j * np.linspace(0, 2 * np.pi, 97))
            if np.isfinite(at).all():
                offsets = np.linalg.solve(grid.scale_at(*at), source.aperture.radius * np.array([turn.real, turn.imag]))
                self._aperture.setData(offsets[0] + at[0] - left + 1, offsets[1] + at[1] - bottom + 1)

    def _show_stack(self, asked: tuple[Result, int, int], stack: Stack) -> None:
        if asked == self._asked:
            result, y, x = asked
            self.stack_plot.show_stack(stack, result.observation.dces, result.sci[y, x])
            self.stack_plot.set_labels(y="MJy/sr")
            self.stack_plot.mark(self.document.dce, self.document.pixel)
            self.stack_plot.zoom_to_fit()

    def _go_to_measurement(self, index: int) -> None:
        if (stack := self.stack_plot.stack) is not None and self._asked:
            self.document.select(stack.dce[index], (stack.y[index], stack.x[index]), self.document.sky_position)

    def _choose_source(self, y: int, x: int) -> None:
        if self._asked:
            result = self._asked[0]
            source = self.document.source
            position = SkyMap.of(result).position_of(x + self._corner[1], y + self._corner[0])
            aperture = source.aperture if source else usual_aperture(result.observation.array)
            self.document.choose_source(ChosenSource(position, aperture))
