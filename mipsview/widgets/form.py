"""A form generated from the declarations of a settings model."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from html import escape
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QComboBox, QFileDialog, QGridLayout, QLineEdit, QStyle, QWidget

from mipsview.widgets.fields import ShortcutsFirst, WheelNeedsFocus
from mipsview.widgets.label import Label
from mipsview.widgets.slider import FloatSlider

if TYPE_CHECKING:
    from mipscore.settings import Declaration, Settings

_SPIN_WIDTH = 92


def _decimals_for(span: float) -> int:
    return 2 if 0.5 <= span < 10 else max(0, 3 - math.floor(math.log10(span)))


class SettingsForm(QWidget):
    """A row for each setting that applies to `band`, apart from the on/off switch; or for those in `names`.

    It holds no settings of its own. For a step of the plan, use `mipsview.views.step_form.StepForm`.
    """

    changed = pyqtSignal(str, object, bool)
    """The setting's name, the value that the user gave it, and whether a slider is being dragged."""
    drag_finished = pyqtSignal()

    def __init__(self, settings: Settings, band: int | None = None, names: Collection[str] = ()) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {}
        """By name: a `FloatSlider`, `QComboBox`, `QCheckBox` or `QLineEdit`."""
        self._setters: dict[str, Callable[[Any], None]] = {}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(5)
        grid.setColumnStretch(1, 1)
        for row, each in enumerate(settings.declarations()):
            wanted = each.name in names if names else each.name != "enabled"
            if wanted and (band is None or each.applies_to(band)):
                self._add_row(grid, row, each, each.default if band is None else each.default_for(band))
        self.show_settings(settings)

    def show_settings(self, settings: Settings) -> None:
        """Show these values, without emitting `changed`."""
        for name, setter in self._setters.items():
            setter(getattr(settings, name))

    def _add_row(self, grid: QGridLayout, row: int, declared: Declaration, default: Any) -> None:
        field, self._setters[declared.name] = self._field(declared)
        self.fields[declared.name] = field
        shown = {True: "on", False: "off"}[default] if declared.kind is bool else f"{default} {declared.unit}".strip()
        tip = f"<p>{escape(declared.help)}</p>" + (f"<p>Default: {escape(shown)}</p>" if shown else "")
        field.setToolTip(tip)
        field.setAccessibleName(declared.label)
        if declared.kind is bool:
            grid.addWidget(field, row, 0, 1, 2)
            return
        label = Label(declared.label, wrap=True)
        label.setToolTip(tip)
        grid.addWidget(label, row, 0)
        grid.addWidget(field, row, 1)

    def _field(self, declared: Declaration) -> tuple[QWidget, Callable[[Any], None]]:
        name = declared.name
        if declared.kind is bool:
            box = QCheckBox(declared.label)
            box.clicked.connect(lambda on: self.changed.emit(name, on, False))
            return box, box.setChecked
        if declared.choices:
            combo = QComboBox()
            WheelNeedsFocus(combo)
            for choice in declared.choices:
                combo.addItem(choice.replace("_", " "), choice)
            combo.activated.connect(lambda index: self.changed.emit(name, declared.choices[index], False))
            return combo, lambda value: combo.setCurrentIndex(declared.choices.index(value))
        if declared.low is not None and declared.high is not None:
            return self._number(declared, declared.low, declared.high)
        line = QLineEdit()
        ShortcutsFirst(line)
        line.editingFinished.connect(lambda: self.changed.emit(name, line.text().strip(), False))
        if declared.is_file and (style := self.style()):
            line.setPlaceholderText("no file")
            icon = style.standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
            if browse := line.addAction(icon, QLineEdit.ActionPosition.TrailingPosition):
                browse.triggered.connect(lambda: self._browse(declared))
        return line, line.setText

    def _number(self, declared: Declaration, low: float, high: float) -> tuple[QWidget, Callable[[Any], None]]:
        decimals = 0 if declared.kind is int else _decimals_for(high - low)
        for value in (declared.default, low, *declared.by_band.values()):
            while abs(round(value, decimals) - value) > 1e-3 * abs(value):
                decimals += 1
        slider = FloatSlider(
            low,
            high,
            declared.unit,
            decimals=decimals,
            log=low > 0 and high > 300 * low,
            zero_means=declared.zero_means,
        )
        slider.spin.setFixedWidth(max(_SPIN_WIDTH, min(slider.spin.sizeHint().width(), 130)))
        slider.changed.connect(lambda value: self.changed.emit(declared.name, declared.kind(value), slider.dragging))
        slider.drag_finished.connect(self.drag_finished)
        return slider, slider.set_value

    def _browse(self, declared: Declaration) -> None:
        if path := QFileDialog.getOpenFileName(self, declared.label)[0]:
            self.changed.emit(declared.name, path, False)
