"""The folded latent with its model and handles, above the residual."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, pyqtSignal
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from mipscore.analysis.latent_tuning import LatentTuner
from mipscore.calibration.latents.model import Parameter
from mipscore.calibration.latents.quantities import QUANTITIES
from mipsview.views.stims.effect import EffectTable
from mipsview.views.stims.handle import Handle
from mipsview.views.stims.quantities import latent_cause
from mipsview.views.stims.scale import LatentAxis
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

_AXIS_WIDTH = 54
_SHAPE = np.linspace(0, 1, 70) ** 2
"""Times at which curves are drawn, as fractions of the span: close together where the latent falls fast."""
_HALF_BIN = 1.0
"""s: the first point holds data from about this long before it."""
_ROOM_FOR_LABEL = 0.2
"""Of the plot's width. With this much to its left, a1's label goes there, clear of the figures in the corner."""
_HANDLES: dict[Parameter, str] = {
    "a1": "Drag up or down to scale the curve.",
    "tau1": "Drag sideways. The curve turns about the a1 handle, so a1 changes too.",
    "a2": "Drag down to add or deepen it.",
    "tau2": "Drag sideways. The term turns about the a2 handle, so a2 changes too.",
}


class _FixedRangePlot(Plot):
    """Its owner sets the range: one that followed the model would pull a handle from under the pointer."""

    fit_requested = pyqtSignal()

    def zoom_to_fit(self) -> None:
        self.fit_requested.emit()


class _LatentPlot(_FixedRangePlot):
    def __init__(self) -> None:
        self.axis = LatentAxis("left")
        super().__init__("", "", self.axis)

    def rows(self) -> Rows:
        """In percent, whatever the axis."""
        heading, *rows = super().rows()
        yield heading
        for name, x, y, error in rows:
            low, high = self.axis.to_value(np.array([y - (error or 0), y + (error or 0)]))
            yield name, x, (low + high) / 2, error and (high - low) / 2


class FoldPlots(QWidget):
    dragged = pyqtSignal(object, str, float)
    """The `LatentTuner` when a handle was grabbed, its parameter, and its move in s or as a fraction of the flash."""
    drag_finished = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.plot = plot = _LatentPlot()
        self.residual_plot = below = _FixedRangePlot("", "Residual (%)")
        self.unobserved = [self._add_shading(plot, "not observed"), self._add_shading(below, "")]
        for each in (plot, below):
            each.add_line()
            each.plot_item.getAxis("left").setWidth(_AXIS_WIDTH)
            each.view_box.disableAutoRange()
            each.view_box.sigRangeChangedManually.connect(self._zoomed)
            each.fit_requested.connect(self.zoom_to_fit)
        below.view_box.setXLink(plot.view_box)
        plot.plot_item.getAxis("bottom").setStyle(showValues=False)
        self._bars = plot.add_error_bars()
        self._residual_bars = below.add_error_bars()
        self.observed = plot.add_points("measured", "accent")
        self.model = plot.add_curve("model", "orange", 2)
        self.by_hand = plot.add_curve("by hand", "hand", 2)
        self.unchanged = plot.add_curve("as fitted", "orange", 1)
        self.residual = below.add_points("", "accent", "s", 5)
        self.observed.setZValue(5)
        self.by_hand.setZValue(1)
        self.handles = {name: self._add_handle(name) for name in _HANDLES}
        self.effect = EffectTable(plot.view_box)
        self._tuner: LatentTuner | None = None
        self._band = 70
        self._span = 60.0
        self._end = 60.0
        self._log = False
        self._grabbed: tuple[LatentTuner, float] | None = None
        self._automatic = True
        self._reach = 0.0
        self._fit_curve = np.empty(0)
        self._points = np.empty(0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(plot, 5)
        layout.addWidget(below, 2)
        below.setMinimumHeight(112)

    def show_data(self, tuner: LatentTuner, band: int) -> None:
        """For new pixels or a new fit."""
        self._tuner = tuner
        self._band = band
        self._automatic = True
        self._points = np.empty(0)
        light = latent_cause(band)
        plain = LatentTuner(tuner.fitted, tuner.folded, (), tuner.region)
        curve = plain.curve
        self.plot.set_labels(y=f"Latent (% of {light})")
        self.residual_plot.set_labels(x=f"Time since the {light} (s)")
        self._span = max(curve.time.max(initial=0), 30)
        self._end = min(self._span, max(curve.time.min(initial=self._span) + 6 * tuner.fit("tau1"), 45))
        self.plot.rename(self.unchanged, "as fitted" if tuner.fitted.source == "fit" else "as given")
        self._fit_curve = 100 * plain.smooth(self._span * _SHAPE)
        for each in self.unobserved:
            each.setRegion((0, max(curve.time.min(initial=self._span) - _HALF_BIN, 0)))
        self.plot.axis.set_knee(200 * float(np.median(curve.error)) if self._log and len(curve.time) else None)

    def set_log(self, log: bool) -> None:
        self._log = log
        if self._tuner:
            self.show_data(self._tuner, self._band)
            self.show_model(self._tuner, dragging=False)

    def show_model(self, tuner: LatentTuner, *, dragging: bool) -> None:
        """The axes hold still while `dragging`, unless the residual outgrows its own."""
        self._tuner = tuner
        curve = tuner.curve
        times = self._span * _SHAPE
        height = self.plot.axis.to_height
        self._show_points(tuner)
        places = tuner.handle_times()
        model = height(100 * tuner.smooth(np.append(times, list(places.values()))))
        touched = bool(tuner.by_hand()[tuner.region].any())
        line = (times, model[: len(times)])
        self.model.setData(*(() if touched else line))
        self.by_hand.setData(*(line if touched else ()))
        self.unchanged.setData(*((times, height(self._fit_curve)) if touched else ()))
        self.residual.setData(curve.time, 100 * curve.residual)
        self._residual_bars.setData(x=curve.time, y=100 * curve.residual, height=200 * curve.error)
        has_second = tuner.value("a2") != 0
        wanted = {"a2": has_second or self._band == 160, "tau2": has_second}
        for (name, time), y in zip(places.items(), model[len(times) :], strict=True):
            quantity = QUANTITIES[name]
            handle = self.handles[name]
            text = f"{quantity.symbol} {quantity.text(tuner.value(name), tuner.error(name))}"
            # An amplitude is not the height of its handle, which sits among the points.
            left = name == "a1" and time > _ROOM_FOR_LABEL * self._end
            if name in ("a1", "a2") and tuner.value(name):
                text += "\nat 0 s" if left else " at 0 s"
            role = "hand" if tuner.own(name) else "green" if name in wanted else "orange"
            handle.place(time, y, text, role, left=left)
            handle.setVisible(len(curve.time) > 0 and (wanted.get(name, True) or (dragging and handle.isVisible())))
        if self._automatic:
            self._frame(tuner, dragging=dragging)

    def zoom_to_fit(self) -> None:
        self._automatic = True
        if self._tuner:
            self._frame(self._tuner, dragging=False)

    def set_stale(self, stale: bool) -> None:
        self.plot.set_stale(stale)
        self.residual_plot.set_stale(stale)
        self.effect.setVisible(not stale)

    def set_placeholder(self, text: str) -> None:
        self.plot.set_placeholder(text)
        self.residual_plot.set_placeholder(text and " ")

    def _show_points(self, tuner: LatentTuner) -> None:
        """Of the hand values, only the growth moves them."""
        curve = tuner.curve
        height = self.plot.axis.to_height
        if len(self._points) and np.array_equal(curve.observed, self._points):
            return
        self._points = curve.observed
        count = f"{tuner.folded.cycles} {'DCEs' if self._band == 24 else 'cycles'}"
        if tuner.value("growth") != 0:
            count += ", growth taken out"
        self.plot.rename(self.observed, count)
        self.observed.setData(curve.time, height(100 * curve.observed))
        low = height(100 * (curve.observed - curve.error))
        high = height(100 * (curve.observed + curve.error))
        self._bars.setData(x=curve.time, y=(low + high) / 2, height=high - low)

    def _frame(self, tuner: LatentTuner, *, dragging: bool) -> None:
        """Fit the axes to the points and the handles. The model before the first point may run off the top."""
        curve = tuner.curve
        if not len(curve.time):
            return
        # A bin that few samples fell in must not set the scale.
        sure = curve.error <= 3 * np.median(curve.error)
        reach = max(115 * (np.abs(curve.residual) + curve.error)[sure].max(), 12 * np.abs(curve.observed[sure]).max())
        if not dragging or reach > self._reach:
            self._reach = reach * (1.5 if dragging else 1)
            self.residual_plot.view_box.setYRange(-self._reach, self._reach, padding=0)
        if dragging:
            return
        handles = [handle.pos() for handle in self.handles.values() if handle.isVisible()]
        end = max(self._end, 1.25 * max(each.x() for each in handles))
        points = self.plot.axis.to_height(100 * curve.observed[sure & (curve.time <= end)])
        heights = np.concatenate([points, [0], [each.y() for each in handles]])
        y_range = np.array([heights.min(), heights.max()]) + np.ptp(heights) * np.array([-0.09, 0.2])
        self.plot.view_box.setRange(xRange=(-0.005 * end, 1.015 * end), yRange=y_range, padding=0)

    def _zoomed(self) -> None:
        self._automatic = False

    def _add_shading(self, plot: Plot, name: str) -> pg.LinearRegionItem:
        shading = pg.LinearRegionItem(pen=pg.mkPen(None), movable=False)
        shading.setZValue(-10)
        return plot.add_item(shading, name, lambda: shading.setBrush(theme().colour("faint", 70)), bounds=False)

    def _add_handle(self, name: Parameter) -> Handle:
        handle = Handle(not name.startswith("tau"), f"<p>{QUANTITIES[name].help}. {_HANDLES[name]}</p>")
        handle.grabbed.connect(lambda: self._grab(handle))
        handle.dragged.connect(lambda move: self._drag(name, move))
        handle.released.connect(self._release)
        return self.plot.add_item(handle, bounds=False)

    def _grab(self, handle: Handle) -> None:
        self._grabbed = (self._tuner, handle.y()) if self._tuner else None

    def _drag(self, name: Parameter, move: QPointF) -> None:
        if self._grabbed:
            (tuner, start) = self._grabbed
            value = self.plot.axis.to_value
            rise = (value(start + move.y()) - value(start)) / 100
            self.dragged.emit(tuner, name, move.x() if name.startswith("tau") else rise)

    def _release(self) -> None:
        self._grabbed = None
        self.drag_finished.emit()
