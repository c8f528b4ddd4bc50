"""All candidate jumps against what noise alone would give, with the threshold to drag."""

from typing import Any

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout

from mipscore.analysis.vetting.candidates import BIN, EDGES, Candidates
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

NO_READS = "SUR frames keep no reads, so there are no jumps to search for."
_FLOOR = -0.4
"""The foot of the logarithmic axis, just under one candidate."""
_THRESHOLD = next(each for each in JumpSettings.declarations() if each.name == "threshold")


class HistogramPlot(Plot):
    def __init__(self) -> None:
        super().__init__("Significance of a jump (σ; upward is positive)", f"Number per {BIN:g}σ")
        self.candidates: Candidates | None = None
        self.plot_item.getAxis("left").setLogMode(True)
        self.found = self.add_curve("candidate jumps")
        self.found.setFillLevel(_FLOOR)
        self.found.setBrush(theme().colour("accent", 50))
        self.noise = self.add_curve("expected from noise alone", "text", 1.2)
        self.upward = self.add_line("threshold (drag)", "orange", vertical=True, movable=True)
        self.downward = self.add_line("", "orange", vertical=True, movable=True)
        self.view_box.setMouseEnabled(y=False)

    def show_candidates(self, candidates: Candidates) -> None:
        self.candidates = candidates
        heights = np.log10(np.maximum(candidates.counts, 10**_FLOOR))
        self.found.setData(np.repeat(EDGES, 2)[1:-1], np.repeat(heights, 2))
        seen = candidates.expected > 10 ** (_FLOOR - 1)
        self.noise.setData((EDGES[:-1] + BIN / 2)[seen], np.log10(candidates.expected[seen]))
        self.view_box.setYRange(_FLOOR, max(heights.max(), 1) + 0.3, padding=0)

    def zoom_to_fit(self) -> None:
        self.view_box.setXRange(min(-8, self.downward.value() - 1), max(12, self.upward.value() + 1), padding=0)

    def rows(self) -> Rows:
        yield "from (σ)", "to (σ)", "candidates", "expected from noise"
        if self.candidates:
            edges = EDGES.round(3)
            yield from zip(edges[:-1], edges[1:], self.candidates.counts, self.candidates.expected, strict=True)


class Histogram(View):
    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.plot = HistogramPlot()
        self.totals = Label(wrap=True)
        self.totals.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.totals.setFixedWidth(self.fontMetrics().horizontalAdvance("about 0,000,000 from noise alone") + 8)
        self._candidates: Candidates | None = None
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addWidget(self.plot, 1)
        layout.addWidget(self.totals)
        for line in (self.plot.upward, self.plot.downward):
            line.sigDragged.connect(self._dragged)
            line.sigPositionChangeFinished.connect(self._end_drag)
        self.plot.zoom_to_fit()
        self.redraw_on(document.plan_changed)

    def show_candidates(self, candidates: Candidates | None) -> None:
        self._candidates = candidates
        self.request_redraw()

    def redraw(self) -> None:
        candidates = self._candidates
        plot = self.plot
        self.totals.setText("")
        if JumpSettings.key not in self.document.plan.steps:
            plot.set_placeholder(NO_READS)
            return
        plot.set_placeholder("" if candidates else "Waiting for the reduction…")
        if candidates is None:
            return
        if candidates is not plot.candidates:
            plot.show_candidates(candidates)
        up, down = self._thresholds()
        for line, value in ((plot.upward, up), (plot.downward, down)):
            if not line.moving:
                line.setValue(value)
        left, right = plot.view_box.viewRange()[0]
        if not (plot.upward.moving or plot.downward.moving or left < down < up < right):
            plot.zoom_to_fit()
        lines = [] if self.document.plan[JumpSettings].enabled else ["The jump search is off."]
        for side, value in (("Above", up), ("Below", down)):
            found, noise = candidates.beyond(value)
            lines.append(f"{side} {value:+.2f}σ: {found:,.0f}\nabout {noise:,.0f} from noise alone".replace("-", "−"))
        self.totals.setText("\n\n".join(lines))

    def _thresholds(self) -> tuple[float, float]:
        jumps = self.document.plan[JumpSettings]
        return upward_threshold(jumps, self.document.plan[SlopeSettings]), -jumps.threshold

    def _dragged(self, line: Any) -> None:
        up, down = self._thresholds()
        threshold = line.value() - up - down if line is self.plot.upward else -line.value()
        threshold = float(np.clip(round(threshold * 20) / 20, _THRESHOLD.low, _THRESHOLD.high))
        self.document.change_setting(JumpSettings.key, "threshold", threshold, dragging=True)

    def _end_drag(self) -> None:
        self.document.end_drag()
        self.request_redraw()
