"""A slider for each parameter, and the buttons that set them all."""

from html import escape

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QPalette
from PyQt6.QtWidgets import QCheckBox, QGridLayout, QHBoxLayout, QPushButton, QToolButton, QVBoxLayout, QWidget

from mipscore.analysis.latent_tuning import LatentTuner, Mode
from mipscore.calibration.latents.model import LIMITS, PARAMETERS, Parameter
from mipscore.calibration.latents.quantities import QUANTITIES
from mipsview.widgets.label import Label
from mipsview.widgets.slider import FloatSlider
from mipsview.widgets.theme import theme

_LARGEST_AMPLITUDE = {24: 0.05, 70: 0.04, 160: 0.1}
_BUTTONS = {
    "match": ("Match the points", "Set a1 and τ1 by hand to the values that best match the points on screen alone."),
    "automatic": (
        "Back to automatic",
        "Use the automatic fit again, and clear the hand values of the pixels on screen.",
    ),
}


class ParameterRow:
    """Its slider shows the mean over the pixels on screen, as the handle's label does."""

    def __init__(self, name: Parameter) -> None:
        self.name = name
        self.quantity = QUANTITIES[name]
        self.label = Label(self.quantity.symbol)
        self.clear = QToolButton()
        self.slider = FloatSlider(1, 2, self.quantity.unit, log=name.startswith("tau"))
        self._marked = False
        self._range: tuple[float, float] | None = None
        self.slider.spin.setFixedWidth(84)
        for part in (self.slider.slider, self.slider.spin):
            part.setAccessibleName(self.quantity.symbol)
        self.clear.setText("×")
        self.clear.setAutoRaise(True)
        self.clear.setFixedSize(20, 20)
        self.clear.setToolTip(f"Clear the hand value of {self.quantity.symbol}")

    def show(self, tuner: LatentTuner, band: int) -> None:
        name = self.name
        quantity = self.quantity
        shown = round(tuner.value(name) * quantity.scale, quantity.decimals)
        # Only 160 µm is known to have a second term.
        wanted = name not in ("a2", "tau2") or band == 160 or tuner.value("a2") != 0 or tuner.own(name) is not None
        if not self.slider.dragging:
            low, high = self._usual_range(band)
            if (ends := (min(low, shown), max(high, shown))) != self._range:
                self._range = ends
                self.slider.set_range(*ends, quantity.decimals)
                self.slider.spin.setSingleStep(2 * 10**-quantity.decimals)
                # A value beyond the slider's end can still be typed.
                self.slider.spin.setRange(*np.multiply(LIMITS[name], quantity.scale))
            tip = f"{quantity.help}.\nWithout hand values: {quantity.text(tuner.fit(name), tuner.fit_error(name))}."
            for part in (self.label, self.slider):
                part.setToolTip(tip)
                part.setVisible(wanted)
            # The button keeps its room, or it would move the slider from under the pointer as it appears.
            policy = self.clear.sizePolicy()
            policy.setRetainSizeWhenHidden(wanted)
            self.clear.setSizePolicy(policy)
            self.slider.setEnabled(name != "tau2" or tuner.value("a2") != 0)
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
            return LIMITS[self.name]
        return (-100.0, 300.0) if self.name == "growth" else (0.0, 100 * _LARGEST_AMPLITUDE[band])


class Controls(QWidget):
    tuned = pyqtSignal(object, bool)
    """A tuple of hand values, and whether a slider is being dragged."""
    cleared = pyqtSignal(object)
    """A tuple of hand values to remove."""
    drag_finished = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.rows = {name: ParameterRow(name) for name in PARAMETERS}
        self.buttons = {key: QPushButton(text, toolTip=tip) for key, (text, tip) in _BUTTONS.items()}
        self.load = QToolButton(
            text="Load…", toolTip="Take the parameters from the latent file of another observation."
        )
        self.differences = QCheckBox("Keep the pixels' differences")
        self.origin = Label(role="muted", elide=True)
        self._tuner: LatentTuner | None = None
        self._chosen: Mode | None = None
        self.differences.setToolTip(
            "<p>Multiply each pixel's fitted value by one factor. Otherwise all the pixels get the same value.</p>"
        )
        self.differences.clicked.connect(self._choose_mode)
        for row in self.rows.values():
            row.slider.changed.connect(lambda shown, row=row: self._slid(row, shown))
            row.slider.drag_finished.connect(self.drag_finished)
            row.clear.clicked.connect(lambda _, row=row: self._clear(row))
        self._lay_out()
        theme().changed.connect(self._recolour)

    @property
    def mode(self) -> Mode:
        return "factor" if self.differences.isChecked() else "value"

    def show_region(self, tuner: LatentTuner) -> None:
        """Where the fit differs from pixel to pixel, one value would undo that, so the mode starts as a factor."""
        varies = bool(np.ptp(tuner.fitted.a1[tuner.region]))
        own = tuner.own("a1") or tuner.own("tau1")
        self.differences.setEnabled(varies)
        self.differences.setChecked(varies and (self._chosen or (own.mode if own else "factor")) == "factor")

    def show_values(self, tuner: LatentTuner, band: int) -> None:
        self._tuner = tuner
        for row in self.rows.values():
            row.show(tuner, band)
        text = f"Parameters: {tuner.fitted.origin}"
        self.origin.setText(text)
        self.origin.setToolTip(f"<p>{escape(text)}</p>")

    def _choose_mode(self) -> None:
        self._chosen = self.mode

    def _slid(self, row: ParameterRow, shown: float) -> None:
        if self._tuner:
            tuning = self._tuner.tuning_for(row.name, shown / row.quantity.scale, self.mode)
            self.tuned.emit((tuning,), row.slider.dragging)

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
        for line, row in enumerate(self.rows.values()):
            for column, widget in enumerate((row.label, row.slider, row.clear)):
                grid.addWidget(widget, line, column)
        buttons = QHBoxLayout()
        for button in self.buttons.values():
            button.setMinimumWidth(50)
            buttons.addWidget(button)
        source = QHBoxLayout()
        source.addWidget(self.origin, 1)
        source.addWidget(self.load)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addLayout(grid)
        layout.addWidget(self.differences)
        layout.addLayout(buttons)
        layout.addLayout(source)
