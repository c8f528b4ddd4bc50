"""A box and a plot that run through the DCEs in time order, from 1, and call each by its name."""

import re

import numpy as np
from PyQt6.QtGui import QValidator
from PyQt6.QtWidgets import QSpinBox

from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.figures import dce_name
from mipsview.widgets.plotting.plot import FramedPlot

_TICK_ROOM = 48
"""Pixels."""
_AXIS = "DCE (EXPID/DCENUM), in time order"
_TIP = "A DCE (data collection event) is one exposure of the array. Its name is EXPID/DCENUM; type one to go there."
_INTEGRATION_TIP = (
    "An integration is one ramp of every pixel, from a reset to the last read. Type a number to go there."
)


class DceBox(QSpinBox):
    def __init__(self) -> None:
        self._dces: np.ndarray = np.empty(0)
        self._integrations = False
        super().__init__(minimum=1, keyboardTracking=False)
        ShortcutsFirst(self)

    def set_dces(self, dces: np.ndarray, *, integrations: bool = False) -> None:
        """Another instrument's `integrations` go by their numbers."""
        self._dces = dces
        self._integrations = integrations
        self.setAccessibleName("Integration" if integrations else "DCE")
        self.setPrefix(f"{self.accessibleName()} ")
        self.setToolTip(_INTEGRATION_TIP if integrations else _TIP)
        self.setMaximum(len(dces))
        self.setValue(self.value())  # its name may have changed

    def textFromValue(self, value: int) -> str:
        if self._integrations:
            return str(value)
        return dce_name(self._dces[value - 1]) if 1 <= value <= len(self._dces) else ""

    def valueFromText(self, text: str | None) -> int:
        return self._find(text or "") or self.value()

    def validate(self, text: str | None, position: int) -> tuple[QValidator.State, str, int]:
        text = text or ""
        return QValidator.State.Acceptable if self._find(text) else QValidator.State.Intermediate, text, position

    def _find(self, text: str) -> int | None:
        """Several AORs may have a DCE of that name. The present AOR's comes first, then the nearest in time."""
        if self._integrations:
            number = re.fullmatch(r"(?:Integration)? *(\d{1,9}) *", text)
            return int(number[1]) if number and 1 <= int(number[1]) <= len(self._dces) else None
        if not (name := re.fullmatch(r"(?:DCE)? *(\d{1,9}) */ *(\d{1,9}) *", text)) or not len(self._dces):
            return None
        dces = self._dces
        here = min(self.value(), len(self._dces)) - 1
        found = np.flatnonzero((dces["expid"] == int(name[1])) & (dces["dcenum"] == int(name[2])))
        away = np.abs(found - here)
        away[dces["aorkey"][found] != dces["aorkey"][here]] += len(dces)  # the present AOR comes first
        return int(found[away.argmin()]) + 1 if len(found) else None


class DcePlot(FramedPlot):
    """The ticks are at the starts of exposures, unless too few of those are in view."""

    def __init__(self, y_label: str) -> None:
        super().__init__(_AXIS, y_label)
        self._integrations = False
        self._dces: np.ndarray = np.empty(0)
        self._starts = np.empty(0, int)
        self.view_box.sigXRangeChanged.connect(self._place_ticks)
        self.view_box.sigResized.connect(self._place_ticks)

    def set_dces(self, dces: np.ndarray, *, integrations: bool = False) -> None:
        if dces is not self._dces:
            self._integrations = integrations
            self.set_labels(x="Integration" if integrations else _AXIS)
            exposures = dces[["aorkey", "expid"]]
            self._dces = dces
            self._starts = np.flatnonzero(np.append(True, exposures[1:] != exposures[:-1]))
            self._place_ticks()

    def _place_ticks(self) -> None:
        low, high = np.array(self.view_box.viewRange()[0]) - 1
        places = self._starts[(low <= self._starts) & (self._starts <= high)]
        if len(places) < 4:
            places = np.arange(max(np.ceil(low), 0), min(np.floor(high) + 1, len(self._dces)), dtype=int)
        gap = (high - low) * _TICK_ROOM / max(self.view_box.width(), 1)
        kept = places[:1].tolist()
        while kept and (index := np.searchsorted(places, kept[-1] + max(gap, 1))) < len(places):
            kept.append(places[index])
        ticks = [(each + 1, str(each + 1) if self._integrations else dce_name(self._dces[each])) for each in kept]
        self.plot_item.getAxis("bottom").setTicks([ticks])
