"""The list of hand values."""

from PyQt6.QtCore import QEvent, Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from mipscore.analysis.latent_tuning import region_of
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.observation import Observation
from mipsview.views.stims.quantities import tuning_text
from mipsview.views.stims.scope import region_text
from mipsview.widgets.theme import theme

_ROWS = 3
_CLEAR = 2
_CLEARING_KEYS: tuple[int, ...] = (Qt.Key.Key_Delete, Qt.Key.Key_Backspace)


class HandList(QTreeWidget):
    """The latest first. A click goes to a value's pixels; its × or the Delete key clears it."""

    chosen = pyqtSignal(object)
    cleared = pyqtSignal(object)
    """A tuple of hand values to remove."""

    def __init__(self) -> None:
        super().__init__()
        self._tunings: tuple[LatentTuning, ...] = ()
        self._texts: list[tuple[str, str, str]] = []
        self.setColumnCount(3)
        self.setHeaderHidden(True)
        self.setRootIsDecorated(False)
        self.setAccessibleName("Hand values")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setFixedHeight(_ROWS * (self.fontMetrics().height() + 2) + 4)
        header = self.header()
        header.setStretchLastSection(False)
        header.setMinimumSectionSize(18)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setSectionResizeMode(1, QHeaderView.ResizeMode.Stretch)
        self.itemClicked.connect(self._click)
        self.itemActivated.connect(lambda item: self._click(item, 0))
        theme().changed.connect(self._fill)
        self._fill()

    def show_tunings(self, observation: Observation, tunings: tuple[LatentTuning, ...]) -> None:
        self._tunings = tunings[::-1]
        texts = [
            (tuning_text(each), region_text(observation, region_of(each.pixels, observation.shape)), "×")
            for each in self._tunings
        ]
        if texts != self._texts:
            self._texts = texts
            self._fill()

    def event(self, event: QEvent | None) -> bool:
        if (
            isinstance(event, QKeyEvent)
            and event.type() == QEvent.Type.ShortcutOverride
            and event.key() in _CLEARING_KEYS
        ):
            event.accept()
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event.key() in _CLEARING_KEYS and (item := self.currentItem()):
            self._click(item, _CLEAR)
        else:
            super().keyPressEvent(event)

    def _fill(self) -> None:
        texts = self._texts
        self.setVisible(bool(texts))
        while self.topLevelItemCount() > len(texts):
            self.takeTopLevelItem(0)
        for index, row in enumerate(texts):
            item = self.topLevelItem(index) or QTreeWidgetItem(self)
            for column, text in enumerate(row):
                item.setText(column, text)
                item.setToolTip(column, "Clear it" if column == _CLEAR else f"Go to {row[1]}")
            item.setForeground(0, theme().colour("hand"))
        self.setCurrentItem(None)

    def _click(self, item: QTreeWidgetItem, column: int) -> None:
        index = self.indexOfTopLevelItem(item)
        if 0 <= index < len(self._tunings):
            if column == _CLEAR:
                self.cleared.emit((self._tunings[index],))
            else:
                self.chosen.emit(self._tunings[index])
