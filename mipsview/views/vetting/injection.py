"""Inject jumps into copies of the user's ramps, and plot how many are found."""

from functools import partial

import numpy as np
from PyQt6.QtWidgets import QDoubleSpinBox, QFormLayout, QHBoxLayout, QPushButton, QSpinBox

from mipscore.analysis.vetting.injection import Recovery, inject_jumps
from mipscore.analysis.vetting.verdicts import same_settings
from mipscore.pipeline.plan import Plan
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.vetting.histogram import NO_READS
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot

_TASK = "inject"


def _name(plan: Plan) -> str:
    jumps = plan[JumpSettings]
    return f"{jumps.threshold:g}σ, {plan[SlopeSettings].method}" if jumps.enabled else "search off"


class Injection(View):
    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.runs: list[tuple[Plan, Recovery]] = []
        """The latest two, the newer first."""
        self.plot = Plot("Size of the injected jump (DN)", "Recovered (%)")
        self.earlier = self.plot.add_curve("", "muted", dashed=True)
        self.bars = self.plot.add_error_bars()
        self.curve = self.plot.add_curve()
        self.points = self.plot.add_points()
        self.plot.view_box.setMouseEnabled(y=False)
        self.plot.view_box.setLimits(yMin=-6, yMax=106, minYRange=112)
        self.largest = QDoubleSpinBox()
        self.trials = QSpinBox()
        self.largest.setRange(0, 30000)
        self.largest.setDecimals(0)
        self.largest.setSingleStep(20)
        self.largest.setSuffix(" DN")
        self.largest.setSpecialValueText("automatic")
        self.trials.setRange(100, 50000)
        self.trials.setSingleStep(500)
        self.trials.setValue(2000)
        for box in (self.largest, self.trials):
            ShortcutsFirst(box)
        self.button = QPushButton("Inject jumps")
        self.summary = Label()
        self.button.clicked.connect(self.inject)
        side = QFormLayout()
        side.setVerticalSpacing(3)
        side.addRow("Largest jump", self.largest)
        side.addRow("Jumps per size", self.trials)
        side.addRow(self.button)
        self.bias = Label(role="muted", elide=True)
        self.bias.setToolTip("The mean change of slope at the worst size, in units of the slope's uncertainty")
        side.addRow(self.summary)
        side.addRow(self.bias)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addWidget(self.plot, 1)
        layout.addLayout(side)
        document.observation_changed.connect(self._forget)
        self.redraw_on(document.plan_changed, document.result_changed, document.stale_changed)
        document.background.progress_changed.connect(self._enable)

    def inject(self) -> None:
        result = self.document.outcome
        if result is None or self.document.stale:
            self.document.message.emit("Jumps can be injected once the reduction has finished")
        elif (fitter := result.fitter) is None:
            self.document.message.emit(NO_READS)
        else:
            work = partial(inject_jumps, fitter, self.largest.value() or None, self.trials.value())
            self.document.background.submit_long(_TASK, "Injecting jumps", work, partial(self._take, result.plan))

    def redraw(self) -> None:
        self._enable()
        if not self.runs:
            invitation = "Inject jumps of known size into copies of your ramps, to see what the search finds.\n"
            has_reads = JumpSettings.key in self.document.plan.steps
            self.plot.set_placeholder(invitation + "Your results are not touched." if has_reads else NO_READS)
            self.summary.setText("")
            self.bias.setText("")
            return
        plan, recovery = self.runs[0]
        self.plot.set_placeholder("")
        self.plot.set_stale(not same_settings(plan, self.document.plan))
        for item in (self.curve, self.points):
            item.setData(recovery.sizes, 100 * recovery.fraction)
        self.bars.setData(x=recovery.sizes, y=100 * np.nan_to_num(recovery.fraction), height=200 * recovery.error)
        self.plot.rename(self.points, f"recovered ({_name(plan)})")
        self.earlier.setVisible(len(self.runs) > 1)
        for before, curve in self.runs[1:]:
            self.earlier.setData(curve.sizes, 100 * curve.fraction)
            self.plot.rename(self.earlier, f"the run before ({_name(before)})")
        marks = [(fraction, recovery.size_at(fraction)) for fraction in (0.5, 0.9)]
        self.summary.setText(
            "\n".join(f"{each:.0%} recovered at {size:.0f} DN" for each, size in marks if np.isfinite(size))
        )
        worst = np.nanargmax(np.abs(recovery.bias))
        self.bias.setText(f"Worst bias {recovery.bias[worst]:.2f}σ, at {recovery.sizes[worst]:.0f} DN")

    def _take(self, plan: Plan, recovery: Recovery) -> None:
        self.runs = [(plan, recovery), *self.runs[:1]]
        self.plot.zoom_to_fit()
        self.request_redraw()

    def _forget(self) -> None:
        self.runs = []

    def _enable(self) -> None:
        result = self.document.outcome
        possible = result is not None and result.fitter is not None
        self.button.setEnabled(possible and not self.document.stale and not self.document.background.is_working(_TASK))
