"""A slider for each parameter, and the buttons that set them all."""

from html import escape

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QPalette
from PyQt6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QPushButton, QToolButton, QVBoxLayout, QWidget

from mipscore.frontend.analysis import LatentTuner, Mode
from mipscore.frontend.reduction import LIMITS, PARAMETERS, LatentTuning, Parameter
from mipsview.views.stims.quantities import QUANTITIES
from mipsview.widgets.label import Label
from mipsview.widgets.slider import FloatSlider
from mipsview.widgets.theme import theme

_MODES = {"factor": "a factor on the fit", "value": "one value"}
_LARGEST_AMPLITUDE = {24: 0.05, 70: 0.04, 160: 0.1}
_MOST_FACTOR = 100.0
_BUTTONS = {
    "fit": ("Fit", "Fit every pixel's parameters to this observation. Hand values stay until you clear them."),
    "match": ("Match", "Set a1 and τ1 by hand to the values that best match the curve on screen."),
    "reset": ("Reset", "Clear the hand values of the pixels on screen."),
    "load": ("Load…", "Take the parameters from the latent file of another observation."),
}


class ParameterRow:
    """Its slider shows a factor while `scales`, and otherwise the value in the units that are read."""

    def __init__(self, name: Parameter) -> None:
        self.name, self.quantity = name, QUANTITIES[name]
        self.label, self.clear = Label(self.quantity.symbol), QToolButton()
        self.slider = FloatSlider(1, 2, log=name.startswith("tau"))
        self.scales, self._marked = False, False
        self._range: tuple[float, float, bool] | None = None
        self.slider.spin.setFixedWidth(84)
        for part in (self.slider.slider, self.slider.spin):
            part.setAccessibleName(self.quantity.symbol)
        self.clear.setText("×")
        self.clear.setAutoRaise(True)
        self.clear.setFixedSize(20, 20)
        self.clear.setToolTip(f"Clear the hand value of {self.quantity.symbol}")
        policy = self.clear.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.clear.setSizePolicy(policy)

    def show(self, tuner: LatentTuner, mode: Mode, band: int) -> None:
        name, quantity = self.name, self.quantity
        least = 0.01 if name.startswith("tau") else 0.0
        self.scales = mode == "factor" and tuner.can_scale(name) and least <= tuner.factor(name) <= _MOST_FACTOR
        shown = tuner.factor(name) if self.scales else tuner.value(name) * quantity.scale
        if not self.slider.dragging:
            low, high = self._usual_range(band)
            wanted = min(low, shown), max(high, shown), self.scales
            if wanted != self._range:
                self._range = wanted
                self.slider.set_range(*wanted[:2], 2 if self.scales else quantity.decimals)
                self.slider.spin.setSuffix(" ×" if self.scales else f" {quantity.unit}")
                self.slider.spin.setSingleStep(0.02 if self.scales else 2 * 10**-quantity.decimals)
                # A value beyond the slider's end can still be typed.
                self.slider.spin.setRange(
                    *((least, _MOST_FACTOR) if self.scales else np.multiply(LIMITS[name], quantity.scale))
                )
            tip = (
                f"{quantity.help}.\nNow {quantity.text(tuner.value(name))}; {quantity.text(tuner.fit(name))} as fitted."
            )
            self.label.setToolTip(tip)
            self.slider.setToolTip(tip)
        self.slider.set_value(shown)
        own = tuner.own(name) is not None
        self.clear.setVisible(own)
        self.label.set_role("hand" if tuner.by_hand(name)[tuner.region].any() else "text")
        if own != self._marked:
            self._marked = own
            self.recolour()

    def recolour(self) -> None:
        palette = QPalette()
        if self._marked:
            for role in (QPalette.ColorRole.Highlight, QPalette.ColorRole.Text):
                palette.setColor(role, theme().colour("hand"))
        self.slider.slider.setPalette(palette)
        self.slider.spin.setPalette(palette)

    def _usual_range(self, band: int) -> tuple[float, float]:
        if self.name.startswith("tau"):
            return (0.25, 4.0) if self.scales else LIMITS[self.name]
        if self.scales:
            return 0.0, 4.0 if self.name == "growth" else 2.0
        return (-100.0, 300.0) if self.name == "growth" else (0.0, 100 * _LARGEST_AMPLITUDE[band])


class Controls(QWidget):
    tuned = pyqtSignal(object, bool)
    """A `LatentTuning`, and whether its slider is being dragged."""
    cleared = pyqtSignal(object)
    """A tuple of hand values to remove."""
    drag_finished = pyqtSignal()
    mode_changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.rows = {name: ParameterRow(name) for name in PARAMETERS}
        self.buttons = {key: QPushButton(text, toolTip=tip) for key, (text, tip) in _BUTTONS.items()}
        self.mode_box, self.origin = QComboBox(), Label(role="muted", elide=True)
        self._tuner: LatentTuner | None = None
        self._chosen: dict[bool, Mode] = {}
        self._varies = False
        for mode, text in _MODES.items():
            self.mode_box.addItem(text, mode)
        self.mode_box.setAccessibleName("Tune by")
        self.mode_box.setToolTip("A factor keeps the differences that the fit found between pixels.")
        self.mode_box.activated.connect(self._choose_mode)
        for row in self.rows.values():
            row.slider.changed.connect(lambda shown, row=row: self._slid(row, shown))
            row.slider.drag_finished.connect(self.drag_finished)
            row.clear.clicked.connect(lambda _, row=row: self._clear(row))
        self._lay_out()
        theme().changed.connect(self._recolour)

    @property
    def mode(self) -> Mode:
        return self.mode_box.currentData()

    def show_region(self, tuner: LatentTuner) -> None:
        """Where the fit differs from pixel to pixel, one value would undo that, so the mode starts as a factor."""
        self._varies = bool(np.ptp(tuner.fitted.a1[tuner.region]))
        own = next(filter(None, map(tuner.own, PARAMETERS)), None)
        mode = self._chosen.get(self._varies, own.mode if own else "factor" if self._varies else "value")
        self.mode_box.setCurrentIndex(self.mode_box.findData(mode))

    def show_values(self, tuner: LatentTuner, band: int) -> None:
        self._tuner = tuner
        for row in self.rows.values():
            row.show(tuner, self.mode, band)
        self.buttons["reset"].setEnabled(bool(tuner.within()))
        text = f"Parameters: {tuner.fitted.origin}"
        self.origin.setText(text)
        self.origin.setToolTip(f"<p>{escape(text)}</p>")

    def _choose_mode(self) -> None:
        self._chosen[self._varies] = self.mode
        self.mode_changed.emit()

    def _slid(self, row: ParameterRow, shown: float) -> None:
        if self._tuner is None:
            return
        if row.scales:
            tuning = LatentTuning(parameter=row.name, mode="factor", value=max(shown, 0), pixels=self._tuner.pixels)
        else:
            tuning = self._tuner.tuning_for(row.name, shown / row.quantity.scale, "value")
        self.tuned.emit(tuning, row.slider.dragging)

    def _clear(self, row: ParameterRow) -> None:
        if self._tuner and (own := self._tuner.own(row.name)):
            self.cleared.emit((own,))

    def _recolour(self) -> None:
        for row in self.rows.values():
            row.recolour()

    def _lay_out(self) -> None:
        grid = QGridLayout()
        grid.setVerticalSpacing(2)
        grid.setHorizontalSpacing(4)
        grid.setColumnStretch(1, 1)
        grid.addWidget(Label("Tune by"), 0, 0)
        grid.addWidget(self.mode_box, 0, 1)
        for line, row in enumerate(self.rows.values(), 1):
            for column, widget in enumerate((row.label, row.slider, row.clear)):
                grid.addWidget(widget, line, column)
        buttons = QHBoxLayout()
        for button in self.buttons.values():
            button.setMinimumWidth(50)
            buttons.addWidget(button)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addLayout(grid)
        layout.addLayout(buttons)
        layout.addWidget(self.origin)
