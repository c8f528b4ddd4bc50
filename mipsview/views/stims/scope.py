"""Which pixels are shown and tuned: the array, a readout, a selection or one pixel."""

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QButtonGroup, QHBoxLayout, QToolButton, QWidget

from mipscore.instrument.observation import Observation
from mipsview.document.document import Document

KINDS = {
    "array": "Every pixel",
    "readout": "The pixels that share a readout with the marked one",
    "selection": "Drag a box on the map, or Shift-click pixels in it",
    "pixel": "The marked pixel. Click the map to choose another",
}


def readout_region(observation: Observation, pixel: tuple[int, int]) -> np.ndarray:
    region = np.zeros(observation.shape, bool)
    region[observation.array.readout_of(*pixel)] = True
    return region


def kind_of(observation: Observation, region: np.ndarray) -> str:
    """The narrowest of `KINDS` that describes a region."""
    if region.all():
        return "array"
    if region.sum() == 1:
        return "pixel"
    whole = region.any() and np.array_equal(region, readout_region(observation, tuple(np.argwhere(region)[0])))
    return "readout" if whole else "selection"


def region_text(observation: Observation, region: np.ndarray) -> str:
    kind = kind_of(observation, region)
    if kind in ("array", "selection"):
        return "the array" if kind == "array" else f"{region.sum()} pixels"
    y, x = np.argwhere(region)[0] + 1
    return f"pixel ({x}, {y})" if kind == "pixel" else f"the readout of ({x}, {y})"


class ScopeBar(QWidget):
    """A button for each kind. The pixel is the document's; the selection is kept here."""

    changed = pyqtSignal()

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.kind = "array"
        self._selection: np.ndarray | None = None
        self.buttons: dict[str, QToolButton] = {}
        layout = QHBoxLayout(self)
        group = QButtonGroup(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for kind, tip in KINDS.items():
            button = self.buttons[kind] = QToolButton()
            button.setText(kind.capitalize())
            button.setToolTip(tip)
            button.setCheckable(True)
            button.setChecked(kind == self.kind)
            button.clicked.connect(lambda _, kind=kind: self.choose(kind))
            group.addButton(button)
            layout.addWidget(button)
        document.observation_changed.connect(self._forget)

    @property
    def region(self) -> np.ndarray:
        """(y, x), never empty: until there is a selection, the marked pixel stands for it."""
        observation = self._document.observation
        pixel = self._document.pixel
        if self.kind == "readout":
            return readout_region(observation, pixel)
        if self.kind == "selection" and self._selection is not None:
            return self._selection
        region = np.full(observation.shape, self.kind == "array")
        region[pixel] = True
        return region

    def choose(self, kind: str) -> None:
        self.kind = kind
        self.buttons[kind].setChecked(True)
        if kind == "selection" and self._selection is None:
            self._document.message.emit(f"{KINDS[kind]}.")
        self.changed.emit()

    def pick(self, y: int, x: int) -> None:
        """Go to a pixel, or while readouts are being tuned, to its readout."""
        self._document.select(pixel=(y, x))
        self.choose("readout" if self.kind == "readout" else "pixel")

    def toggle(self, y: int, x: int) -> None:
        """Add a pixel to those that are outlined, or take it out."""
        region = self.region & (self.kind != "array")
        region[y, x] ^= True
        self.select(region)

    def select(self, region: np.ndarray) -> None:
        """Make the live pixels of a region the selection."""
        if (live := region & ~self._document.observation.dead).any():
            self._selection = live
            self.choose("selection")

    def go_to(self, region: np.ndarray) -> None:
        """Show exactly this region."""
        observation = self._document.observation
        kind = kind_of(observation, region)
        live = np.argwhere(region & ~observation.dead)
        if kind == "selection":
            self._selection = region if region.any() else None
        elif kind != "array" and not region[self._document.pixel]:
            self._document.select(pixel=tuple((live if len(live) else np.argwhere(region))[0]))
        self.choose(kind)

    def _forget(self) -> None:
        self._selection = None
        self.choose("array")
