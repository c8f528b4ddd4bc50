"""The hand edits of the band on screen, to go to or remove."""

from PyQt6.QtCore import QStringListModel
from PyQt6.QtGui import QKeySequence, QShowEvent
from PyQt6.QtWidgets import QAbstractItemView, QDialog, QHBoxLayout, QListView, QPushButton, QVBoxLayout, QWidget

from mipscore.analysis.sky.graticule import format_position
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import FLASH_ACTIONS, Edit, only
from mipscore.instrument.observation import Observation
from mipscore.pipeline.hand_work import HandWork, by_hand, without
from mipscore.wording import count
from mipsview.document.document import Document
from mipsview.document.words import describe_edit, worded
from mipsview.views.stims.commands import describe_tunings
from mipsview.widgets.label import Label


def _describe(work: HandWork, observation: Observation) -> str:
    if isinstance(work, Edit):
        return describe_edit(work, observation)
    if isinstance(work, LatentTuning):
        return f"Latent {describe_tunings(observation, [work])}"
    kind = "Source" if work[0].kind == "source" else "Blank sky"
    return f"{kind} drawn on the mask, at {format_position(work[0].ra, work[0].dec)}"


class EditList(QDialog):
    def __init__(self, parent: QWidget, document: Document) -> None:
        super().__init__(parent, windowTitle="Hand edits")
        self._document = document
        self._edits: list[HandWork] = []
        self.model = QStringListModel(self)
        self.summary = Label(role="muted", wrap=True)
        self.list = QListView(uniformItemSizes=True, alternatingRowColors=True, accessibleName="Hand edits")
        self.list.setModel(self.model)
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.go_button = QPushButton("Go to")
        self.remove_button = QPushButton("Remove")
        close = QPushButton("Close")
        self.remove_button.setShortcut(QKeySequence.StandardKey.Delete)
        row = QHBoxLayout()
        layout = QVBoxLayout(self)
        row.addWidget(self.go_button)
        row.addWidget(self.remove_button)
        row.addStretch()
        row.addWidget(close)
        layout.addWidget(self.list)
        layout.addWidget(self.summary)
        layout.addLayout(row)
        self.list.doubleClicked.connect(self._go)
        self.list.selectionModel().selectionChanged.connect(self._enable)
        self.go_button.clicked.connect(self._go)
        self.remove_button.clicked.connect(self._remove)
        close.clicked.connect(self.close)
        document.plan_changed.connect(self._refresh)
        self.resize(500, 380)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._refresh()

    def _selected(self) -> list[HandWork]:
        return [self._edits[index.row()] for index in self.list.selectionModel().selectedRows()]

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        plan = self._document.plan
        observation = self._document.observation
        if (edits := by_hand(plan)) != self._edits:
            self._edits = edits
            self.model.setStringList([_describe(each, observation) for each in edits])
        parts = [f"{observation.name}: {count(len(edits), 'edit') if edits else 'no edits'}."]
        if not self._document.slopes_only:
            parts.append("DCEs are named EXPID/DCENUM.")
        parts.append("Where two edits disagree, the later holds.")
        if accepted := len(only(plan.edits, ("accept",))):
            parts.append(f"Accepted suspects ({accepted}) change nothing; the Suspects table lists them as Vetted.")
        self.summary.setText(" ".join(parts))
        self._enable()

    def _enable(self) -> None:
        self.go_button.setEnabled(len(self._selected()) == 1)
        self.remove_button.setEnabled(bool(self._selected()))

    def _remove(self) -> None:
        document = self._document
        gone = self._selected()
        text = (
            f"Remove: {_describe(gone[0], document.observation)}"
            if len(gone) == 1
            else f"Remove {len(gone)} hand edits"
        )
        document.apply(without(document.plan, gone), text)
        document.message.emit(text)

    def _go(self) -> None:
        document = self._document
        for work in self._selected()[:1]:
            if isinstance(work, LatentTuning):
                for x, y in work.pixels[:1]:
                    document.select(pixel=(y - 1, x - 1))
                document.view_requested.emit("stims")
            elif not isinstance(work, Edit):
                document.select(sky_position=(work[0].ra, work[0].dec))
                document.view_requested.emit("mosaic")
            elif len(dces := work.dces_in(document.observation)):
                document.select(dce=document.dce if document.dce in dces else dces[0], pixel=work.pixel)
                document.view_requested.emit("stims" if work.action in FLASH_ACTIONS else "ramps")
            else:
                document.message.emit(worded("That DCE or pixel is not in this observation", document.observation))
