"""The limits and the stretch of the colour bar, with a histogram of the values."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QCheckBox, QComboBox, QGridLayout, QLineEdit, QWidget

from mipsview.views.mosaic.display import CompareMode, MosaicDisplay
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.plotting import scaling
from mipsview.widgets.plotting.plot import FramedPlot

_BINS = 150
_MARGIN = 0.35
"""Of the range between the limits: how far the histogram reaches beyond each."""


class ScalePanel(QWidget):
    """Acts on the current image, or on A if that has a scale of its own and is chosen in `whose_box`."""

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(maximumHeight=124)
        self.display = display
        self._dragging = False
        self.limits_box = self._choice(scaling.LIMITS, "How the limits are found")
        self.limits_box.setPlaceholderText("by hand")
        self.stretch_box = self._choice(scaling.STRETCHES, "Stretch")
        self.whose_box = self._choice(("Now", "A"), "Whose limits are shown here")
        self.own_box = QCheckBox("Own limits for A", toolTip="Otherwise equal values look alike in both")
        self.plot = FramedPlot("", "log₁₀ pixels")
        self.histogram = self.plot.add_curve(width=1)
        self.lines = [self.plot.add_line(role="hand", vertical=True, movable=True) for _ in range(2)]
        self.edits = [
            QLineEdit(toolTip=tip, accessibleName=tip, maximumWidth=120) for tip in ("Lower limit", "Upper limit")
        ]
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        for row, pair in enumerate([(self.limits_box, self.stretch_box), self.edits, (self.own_box, self.whose_box)]):
            for column, widget in enumerate(pair):
                grid.addWidget(widget, row, column)
        grid.addWidget(self.plot, 0, 2, 4, 1)
        grid.setRowStretch(3, 1)
        grid.setColumnStretch(2, 1)
        for end, (edit, line) in enumerate(zip(self.edits, self.lines, strict=True)):
            ShortcutsFirst(edit)
            edit.editingFinished.connect(partial(self._take_typed, end))
            line.sigDragged.connect(partial(self._take_dragged, end, True))
            line.sigPositionChangeFinished.connect(partial(self._take_dragged, end, False))
        self.limits_box.textActivated.connect(lambda method: self._change(limits=method))
        self.stretch_box.textActivated.connect(lambda stretch: self._change(stretch=stretch))
        self.whose_box.activated.connect(self.refresh)
        self.own_box.clicked.connect(self._separate)
        display.drawn.connect(self.refresh)

    @property
    def of_a(self) -> bool:
        return self.display.scales_differ and self.whose_box.currentText() == "A"

    def refresh(self) -> None:
        display = self.display
        shown = self.display.shown
        if shown is None or not self.isVisible():
            return
        scale = display.scale(of_a=self.of_a)
        limits = display.limits(of_a=self.of_a)
        self.limits_box.setCurrentIndex(self.limits_box.findText(str(scale.limits)))
        self.stretch_box.setCurrentText("linear" if display.main.symmetric else scale.stretch)
        self.stretch_box.setEnabled(not display.main.symmetric)
        self.own_box.setVisible(bool(shown.reference) and display.mode not in (CompareMode.NOW, CompareMode.DIFFERENCE))
        self.own_box.setEnabled(shown.comparable)
        self.own_box.setChecked(display.scales_differ)
        self.whose_box.setVisible(display.scales_differ)
        for edit, line, limit in zip(self.edits, self.lines, limits, strict=True):
            edit.setText(_limit_text(limit, limits))
            line.setValue(limit)
        if not self._dragging:
            self._draw_histogram(*limits)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self.refresh()

    @staticmethod
    def _choice(choices: tuple[str, ...], tip: str) -> QComboBox:
        box = QComboBox(toolTip=tip, accessibleName=tip)
        box.addItems(choices)
        return box

    def _draw_histogram(self, low: float, high: float) -> None:
        edges = np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), _BINS + 1)
        counts = np.histogram(scaling.finite_sample(self.display.values(of_a=self.of_a)), edges)[0]
        heights = np.log10(np.maximum(counts, 0.5))
        self.histogram.setData(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2))
        self.plot.frame((edges[0], edges[-1]), (math.log10(0.5), 1.1 * max(heights.max(), 1)))

    def _change(self, **changes: object) -> None:
        if self.display.shown:
            self.display.set_scale(replace(self.display.scale(of_a=self.of_a), **changes), of_a=self.of_a)  # type: ignore[arg-type]

    def _set_limit(self, end: int, value: float) -> bool:
        """Returns whether it could be set. Limits around zero move together."""
        limits = list(self.display.limits(of_a=self.of_a))
        limits[end] = value
        low, high = (-abs(value), abs(value)) if self.display.main.symmetric else limits
        if valid := -1e30 < low < high < 1e30:
            self._change(limits=(low, high))
        return valid

    def _take_typed(self, end: int) -> None:
        text = self.edits[end].text()
        limits = self.display.limits(of_a=self.of_a)
        if text == _limit_text(limits[end], limits):
            return
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            value = math.nan
        # A limit typed beyond the other pushes it along, so that the two can be typed in either order.
        if (value >= limits[1], value <= limits[0])[end] and abs(value) < 1e30 and not self.display.main.symmetric:
            width = max(limits[1] - limits[0], 1e-3 * abs(value))
            self._change(limits=(value - width, value) if end else (value, value + width))
        elif not self._set_limit(end, value):
            self.display.document.message.emit(f"{text!r} cannot be a limit: type a number, such as 12.5 or 3e-4")
        self.refresh()

    def _take_dragged(self, end: int, dragging: bool, *_: object) -> None:
        self._dragging = dragging
        self._set_limit(end, float(self.lines[end].value()))
        self.refresh()

    def _separate(self, wanted: bool) -> None:
        self.display.own_scale = wanted
        self.whose_box.setCurrentText("A")
        self.display.refresh()


def _limit_text(limit: float, limits: tuple[float, float]) -> str:
    """With enough figures to tell the two limits apart."""
    figures = 4 + max(math.ceil(math.log10(max(abs(limit) / (limits[1] - limits[0]), 1))), 0)
    return f"{limit:.{figures}g}"
