"""The selected term: its map on the array, or its history."""

import numpy as np
from PyQt6.QtWidgets import QComboBox, QStackedWidget, QVBoxLayout, QWidget

from mipscore.analysis.self_calibration import TermHistory, TermMaps, history_of, is_on, maps_of, switch_of
from mipscore.mosaic.selfcal.model import Fault
from mipsview.document.document import Document
from mipsview.widgets.dces import DcePlot
from mipsview.widgets.figures import dce_name
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.plotting.plot import span
from mipsview.widgets.theme import SERIES

_CAPTIONS = {
    "offsets": "A level that was added to the whole of each frame.",
    "jailbars": "An offset in every fourth column, which one readout serves. A saturated source can cause it.",
}
"""For the terms that the help of their setting does not describe."""
_COLOURED = 99.0
"""Percent of a map's values, other than zeros, that lie within its colour bar."""


def _reach(maps: TermMaps) -> float:
    """One scale for all the maps of a term, some of which are zero in all but a few pixels."""
    sizes = np.abs(maps.percent[:: len(maps.percent) // 16 + 1])
    return float(np.percentile(sizes[sizes > 0], _COLOURED)) if sizes.any() else 1.0


class TermPicture(QWidget):
    """The map is that of the selected DCE, and to choose another map selects a DCE of that one."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self._shown: object = None
        self._maps: TermMaps | None = None
        self._reach = 1.0
        self.caption = Label(role="muted", wrap=True)
        self.caption.setFont(small_font())
        self.map = ImageView()
        self.map_box = QComboBox(accessibleName="Map", toolTip="The map follows the DCE that is selected.")
        self.map_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.map.add_control(self.map_box)
        self.map.limits_box.hide()
        self.map.stretch_box.hide()
        self.map.describe = self._describe_onset
        self.plot = DcePlot("")
        self.plot.add_line()
        self._now = self.plot.add_line("selected DCE", "red", vertical=True)
        self.series = [self.plot.add_points("", role, symbol, 5) for role, symbol in (("accent", "o"), *SERIES)]
        self._pages = QStackedWidget()
        self._pages.addWidget(self.plot)
        self._pages.addWidget(self.map)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        layout.addWidget(self.caption)
        layout.addWidget(self._pages, 1)
        self.map_box.activated.connect(self._go_to_map)
        self.map.pixel_clicked.connect(lambda y, x: document.select(pixel=(y, x)))
        self.plot.clicked.connect(lambda place, _: document.select(round(place) - 1))

    def refresh(self, fault: Fault) -> None:
        document = self._document
        found = document.result.sky.self_calibration if document.result else None
        self.caption.setText(self._caption_of(fault))
        self.plot.set_placeholder(why := self._why_nothing(fault))
        for each in (self.map, self.plot):
            each.set_stale(document.stale)
        if why or found is None:
            self._pages.setCurrentWidget(self.plot)
            return
        if (found, fault) != self._shown:
            self._shown = found, fault
            self._take_maps(maps_of(found, fault, document.observation))
        if self._maps:
            self._show_map(self._maps)
        else:
            self._show_history(history_of(found, fault, document.pixel))

    def _caption_of(self, fault: Fault) -> str:
        key, name = switch_of(fault)
        helps = {each.name: each.help for each in self._document.plan.steps[key].declarations()}
        return _CAPTIONS.get(fault) or (helps[name] if name != "enabled" else "")

    def _why_nothing(self, fault: Fault) -> str:
        result = self._document.result
        if not is_on(self._document.plan, fault):
            return "This term is switched off, so it stays in the frames."
        if result is None or not is_on(result.plan, fault):
            return "The term appears here when the reduction has finished."
        found = result.sky.self_calibration
        if found is None or fault not in found.fitted:
            note = result.notes.get(switch_of(fault)[0])
            return f"This term was not fitted: {note.text}." if note and note.text else "This term was not fitted."
        return "" if fault in found.sizes else "The data do not show this term, so it changes nothing."

    def _take_maps(self, maps: TermMaps | None) -> None:
        self._maps = maps
        self.plot.zoom_to_fit()
        if maps:
            self._reach = _reach(maps)
            self.map_box.clear()
            self.map_box.addItems(maps.names)

    def _show_map(self, maps: TermMaps) -> None:
        index = int(maps.of_dce[self._document.dce])
        self.map_box.setCurrentIndex(index)
        limits = -self._reach, self._reach
        self.map.set_image(maps.percent[index], "Error of the response (%)", limits, symmetric=True)
        self.map.set_marker(self._document.pixel)
        self._pages.setCurrentWidget(self.map)

    def _show_history(self, history: TermHistory) -> None:
        dces = self._document.observation.dces
        places = np.arange(len(dces)) + 1
        for unused in self.series[len(history.series) :]:
            unused.setData()
        for points, (name, values) in zip(self.series, history.series.items(), strict=False):
            known = np.isfinite(values)
            points.setData(places[known], values[known])
            self.plot.rename(points, name)
        self.plot.set_dces(dces)
        self.plot.set_labels(y=history.label)
        self.plot.frame((0, len(dces) + 1), span(np.zeros(1), *history.series.values()))
        self._now.setValue(self._document.dce + 1)
        self._pages.setCurrentWidget(self.plot)

    def _go_to_map(self, index: int) -> None:
        if self._maps and self._maps.of_dce[self._document.dce] != index:
            self._document.select(int(np.argmax(self._maps.of_dce == index)))

    def _describe_onset(self, y: int, x: int) -> str:
        maps = self._maps
        dces = self._document.observation.dces
        if maps is None or maps.onset is None:
            return ""
        onset = maps.onset[self.map_box.currentIndex(), y, x]
        return f"from DCE {dce_name(dces[onset])} on" if onset < len(dces) else ""
