"""A slider for a real number, with a spin box beside it."""

import math

from PyQt6.QtCore import QLocale, QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtWidgets import QDoubleSpinBox, QHBoxLayout, QSlider, QWidget

from mipsview.widgets.fields import ShortcutsFirst, WheelNeedsFocus

_MOST_STEPS = 100_000


class FloatSlider(QWidget):
    """`log` spaces the slider evenly in the logarithm, and needs `low` above 0. `decimals=0` gives whole numbers."""

    changed = pyqtSignal(float)
    """By the user, also while the slider is still moving; never by `set_value`."""
    drag_finished = pyqtSignal()

    def __init__(
        self,
        low: float,
        high: float,
        unit: str = "",
        *,
        decimals: int | None = None,
        log: bool = False,
        zero_means: str = "",
    ) -> None:
        super().__init__()
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.spin = QDoubleSpinBox()
        self._log = log
        self.spin.setLocale(QLocale.c())
        self.spin.setSuffix(f" {unit}" if unit else "")
        self.spin.setSpecialValueText(zero_means if low == 0 else "")
        self.spin.setKeyboardTracking(False)
        self.spin.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.slider.setMinimumWidth(40)
        self.set_range(low, high, decimals)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.slider, 1)
        layout.addWidget(self.spin)
        for part in (self.slider, self.spin):
            WheelNeedsFocus(part)
        ShortcutsFirst(self.spin)
        self.slider.valueChanged.connect(self._slid)
        self.slider.sliderReleased.connect(self.drag_finished)
        self.spin.valueChanged.connect(self._spun)

    @property
    def dragging(self) -> bool:
        return self.slider.isSliderDown()

    def value(self) -> float:
        return self.spin.value()

    def set_value(self, value: float) -> None:
        with QSignalBlocker(self.spin):
            self.spin.setValue(value)
        self._place_slider()

    def set_range(self, low: float, high: float, decimals: int | None = None) -> None:
        if decimals is None:
            decimals = max(0, 1 - math.floor(math.log10(low)) if self._log else 3 - math.floor(math.log10(high - low)))
        self._low = low
        self._high = high
        steps = 1000 if self._log else min(max(round((high - low) * 10**decimals), 1), _MOST_STEPS)
        with QSignalBlocker(self.spin), QSignalBlocker(self.slider):
            self.spin.setDecimals(decimals)
            self.spin.setRange(low, high)
            self.spin.setSingleStep(10 ** (1 - decimals) if decimals else 1)
            self.slider.setRange(0, steps)
            self.slider.setSingleStep(max(1, steps // 180))
            self.slider.setPageStep(max(1, steps // 18))
        self._place_slider()

    def _place_slider(self) -> None:
        low = self._low
        high = self._high
        value = self.value()
        if not self.dragging:
            part = math.log(max(value, low) / low, high / low) if self._log else (value - low) / (high - low)
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(part * self.slider.maximum()))

    def _slid(self, position: int) -> None:
        low = self._low
        high = self._high
        part = position / self.slider.maximum()
        with QSignalBlocker(self.spin):
            self.spin.setValue(low * (high / low) ** part if self._log else low + (high - low) * part)
        self.changed.emit(self.value())

    def _spun(self, value: float) -> None:
        self._place_slider()
        self.changed.emit(value)
