"""Beside the tabs: the band switch, and buttons to inspect the files, list the hand edits and export."""

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QToolButton, QWidget

from mipscore.instrument.observation import Observation
from mipscore.io.archive.report import dates_of
from mipscore.pipeline.hand_work import by_hand
from mipscore.wording import count, mode_name
from mipsview.document.document import Document
from mipsview.widgets.label import make_bold
from mipsview.widgets.parts import action_button


def band_title(observation: Observation, *, with_field: bool = False) -> str:
    if observation.exposure is not None:
        return observation.name if with_field else observation.exposure.instrument
    if with_field:
        return " · ".join(filter(None, [observation.target[:30], dates_of(observation), band_title(observation)]))
    if not observation.band:
        return observation.kind
    mode = mode_name(observation.mode)
    readout = observation.readout.upper() if observation.band == 24 or observation.readout == "bcd" else ""
    scale = "fine" if observation.array.fine else ""
    return " ".join(filter(None, [f"{observation.band} µm", scale, mode, readout]))


class ObservationBar(QWidget):
    def __init__(self, document: Document, actions: dict[str, QAction]) -> None:
        super().__init__()
        self._document = document
        self._actions = actions
        self.band_box = QComboBox(
            toolTip="What is open (Ctrl+B). Each field, band or exposure keeps its own settings.", accessibleName="Band"
        )
        self.band_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.band_box.activated.connect(lambda index: document.switch_to(self.band_box.itemData(index)))
        self.files_button, self.edits_button, self.export_button = (
            self._button(name) for name in ("inspect", "edits", "export")
        )
        self.export_button.setText(" Export… ")
        self.export_button.setAutoRaise(False)
        make_bold(self.export_button)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 4, 1)
        layout.setSpacing(4)
        for widget in (self.files_button, self.edits_button, self.band_box, self.export_button):
            layout.addWidget(widget)
        document.observation_changed.connect(self._show_bands)
        document.plan_changed.connect(self._count_edits)

    def _button(self, name: str) -> QToolButton:
        button = action_button(self._actions[name])
        button.setAutoRaise(True)
        return button

    def _show_bands(self) -> None:
        document = self._document
        report = self._document.observation.report
        self.band_box.clear()
        several = len({(each.field_name, each.target) for each in document.observations}) > 1
        several |= document.slopes_only and len(document.observations) > 1
        for observation in document.observations:
            self.band_box.addItem(band_title(observation, with_field=several), observation.name)
        self.band_box.setCurrentIndex(self.band_box.findData(document.observation.name))
        notes = len(report.assumed) + len(report.missing) + len(report.skipped)
        self.files_button.setText(f"Files: {count(notes, 'note')}" if notes else "Files")
        self.export_button.setEnabled(not document.partly_read)

    def _count_edits(self) -> None:
        self.edits_button.setText(f"Hand edits: {len(by_hand(self._document.plan))}")
