"""The folded latent with its model and handles, above the residual."""

import numpy as np
from PyQt6.QtCore import QPointF, pyqtSignal
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from mipscore.frontend.analysis import LatentTuner
from mipscore.frontend.reduction import PARAMETERS, Parameter
from mipsview.views.stims.handle import Handle
from mipsview.views.stims.quantities import QUANTITIES, latent_cause
from mipsview.widgets.plotting.plot import Plot

_AXIS_WIDTH = 54
_GROWTH_AT = 0.45
"""Where the growth handle sits, as a fraction of τ1: between the other two."""
_SHAPE = np.linspace(0, 1, 70) ** 2
"""Times at which curves are drawn, as fractions of the span: close together where the latent falls fast."""


class _FixedRangePlot(Plot):
    """Its owner sets the range: one that followed the model would pull a handle from under the pointer."""

    fit_requested = pyqtSignal()

    def zoom_to_fit(self) -> None:
        self.fit_requested.emit()


class FoldPlots(QWidget):
    tuned = pyqtSignal(str, float)
    """A parameter and the value to which its handle has been dragged."""
    drag_finished = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.plot, self.residual_plot = plot, below = _FixedRangePlot("", ""), _FixedRangePlot("", "Residual (%)")
        for each in (plot, below):
            each.add_line()
            each.plot_item.getAxis("left").setWidth(_AXIS_WIDTH)
            each.view_box.disableAutoRange()
            each.view_box.sigRangeChangedManually.connect(self._zoomed)
            each.fit_requested.connect(self.zoom_to_fit)
        below.view_box.setXLink(plot.view_box)
        plot.plot_item.getAxis("bottom").setStyle(showValues=False)
        self._bars, self._residual_bars = plot.add_error_bars(), below.add_error_bars()
        self.observed = plot.add_points("measured", "accent")
        self.model = plot.add_curve("model", "orange", 2)
        self.by_hand = plot.add_curve("by hand", "hand", 2)
        self.unchanged = plot.add_curve("as fitted", "orange", 1)
        self.last = plot.add_curve("end of AOR", "muted", 1, dashed=True)
        self.second = plot.add_curve("2nd term", "green", 1.5, dashed=True)
        self.residual = below.add_points("", "accent", "s", 5)
        self.observed.setZValue(5)
        self.by_hand.setZValue(1)
        self.handles = {name: self._add_handle(name) for name in PARAMETERS}
        self._tuner: LatentTuner | None = None
        self._band, self._hours, self._span = 70, 0.0, 60.0
        self._grabbed: tuple[float, float] | None = None
        self._automatic, self._reach = True, 0.0
        self._fit_curve = np.empty(0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(plot, 5)
        layout.addWidget(below, 2)
        below.setMinimumHeight(112)

    def show_data(self, tuner: LatentTuner, band: int, hours: float) -> None:
        """For new pixels or a new fit. `hours` is the length of the AOR."""
        self._tuner, self._band, self._hours, self._automatic = tuner, band, hours, True
        light, curve = latent_cause(band), tuner.curve
        self.plot.set_labels(y=f"Latent (% of {light})")
        self.residual_plot.set_labels(x=f"Time since the {light} (s)")
        self.plot.rename(self.observed, f"{tuner.folded.cycles} {'DCEs' if band == 24 else 'cycles'}")
        self.observed.setData(curve.time, 100 * curve.observed)
        self._bars.setData(x=curve.time, y=100 * curve.observed, height=200 * curve.error)
        self._span = max(curve.time.max(initial=0), 30)
        self.plot.rename(self.unchanged, "as fitted" if tuner.fitted.source == "fit" else "as given")
        plain = LatentTuner(tuner.fitted, tuner.folded, (), tuner.region)
        self._fit_curve = 100 * plain.smooth(self._span * _SHAPE)

    def show_model(self, tuner: LatentTuner, dragging: bool) -> None:
        """The axes hold still while `dragging`, unless the residual outgrows its own."""
        self._tuner = tuner
        curve, times = tuner.curve, self._span * _SHAPE
        touched, model = bool(tuner.by_hand()[tuner.region].any()), 100 * tuner.smooth(times)
        grows, has_second = self._band != 24 and self._hours > 0, tuner.value("a2") != 0
        self.model.setData(*(() if touched else (times, model)))
        self.by_hand.setData(*((times, model) if touched else ()))
        self.unchanged.setData(*((times, self._fit_curve) if touched else ()))
        last = 100 * np.add(*tuner.terms(times, self._hours))
        second = 100 * tuner.terms(times)[1] if has_second else np.zeros(len(times))
        self.last.setData(*((times, last) if grows else ()))
        self.second.setData(*((times, second) if has_second else ()))
        self.residual.setData(curve.time, 100 * curve.residual)
        self._residual_bars.setData(x=curve.time, y=100 * curve.residual, height=200 * curve.error)

        tau1, tau2 = tuner.value("tau1"), tuner.value("tau2")
        places: dict[Parameter, tuple[float, np.ndarray, str, bool]] = {
            "a1": (0, model, "orange", True),
            "tau1": (tau1, model, "orange", True),
            "a2": (0, second, "green", has_second or self._band == 160),
            "tau2": (tau2, second, "green", has_second),
            "growth": (_GROWTH_AT * tau1, last, "muted", grows),
        }
        for name, (time, heights, role, shown) in places.items():
            quantity, handle = QUANTITIES[name], self.handles[name]
            text = f"{quantity.symbol} {quantity.text(tuner.value(name))}"
            role = "hand" if tuner.own(name) else role
            handle.place(time, np.interp(time, times, heights), text, role, below=name in ("a2", "tau2"))
            handle.setVisible(len(curve.time) > 0 and (shown or (dragging and handle.isVisible())))
        if self._automatic:
            self._frame(tuner, dragging)

    def zoom_to_fit(self) -> None:
        self._automatic = True
        if self._tuner:
            self._frame(self._tuner, dragging=False)

    def set_stale(self, stale: bool) -> None:
        self.plot.set_stale(stale)
        self.residual_plot.set_stale(stale)

    def set_placeholder(self, text: str) -> None:
        self.plot.set_placeholder(text)
        self.residual_plot.set_placeholder(text and " ")

    def _frame(self, tuner: LatentTuner, dragging: bool) -> None:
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
        last = self.last.getData()[1][:1]
        heights = np.concatenate(
            [100 * curve.observed[sure], [0, self._fit_curve.max()], last, [each.y() for each in handles]]
        )
        end = max(min(self._span, max(6 * tuner.fit("tau1"), 45)), 1.25 * max(each.x() for each in handles))
        margin = np.ptp(heights) * np.array([-0.13 if self.handles["a2"].isVisible() else -0.07, 0.16])
        y_range = np.array([heights.min(), heights.max()]) + margin
        self.plot.view_box.setRange(xRange=(-0.025 * end, 1.015 * end), yRange=y_range, padding=0)

    def _zoomed(self) -> None:
        self._automatic = False

    def _add_handle(self, name: Parameter) -> Handle:
        handle = Handle(not name.startswith("tau"), f"{QUANTITIES[name].help}. Drag to change it.")
        handle.grabbed.connect(lambda: self._grab(name))
        handle.dragged.connect(lambda move: self._drag(name, move))
        handle.released.connect(self._release)
        return self.plot.add_item(handle, bounds=False)

    def _grab(self, name: Parameter) -> None:
        if self._tuner:
            time = _GROWTH_AT * self._tuner.value("tau1")
            self._grabbed = self._tuner.value(name), self._tuner.lever(name, time, self._hours)

    def _drag(self, name: Parameter, move: QPointF) -> None:
        if self._grabbed and self._grabbed[1]:
            start, lever = self._grabbed
            value = start + (move.x() if name.startswith("tau") else move.y() / 100) / lever
            self.tuned.emit(name, max(value, min(start, 0.0)) if name in ("a1", "a2") else value)

    def _release(self) -> None:
        self._grabbed = None
        self.drag_finished.emit()
