"""The table of suspects, with its filters."""

from enum import Enum

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QPushButton, QWidget

from mipscore.frontend.analysis import REASON_LABELS, Reason, Verdict, applies, explain
from mipsview.document.document import Document
from mipsview.views.vetting.ramp_model import Column, figure
from mipsview.views.vetting.ramp_table import Filter, RampTable
from mipsview.widgets.label import Label
from mipsview.widgets.parts import add_choices, bind

COLUMNS = (
    Column(
        "Pull (σ)",
        "How far the ramp could move the coadded frames under it, in units of their uncertainty there.\n"
        "A jump near the threshold counts for less, the likelier it is that the search was right.",
        "00.00",
        lambda row: figure(row["sigma"]),
        lambda rows: rows["sigma"],
        numeric=True,
        ranks=True,
    ),
    Column(
        "MJy/sr",
        "The same pull, as surface brightness",
        "00.00",
        lambda row: figure(row["shift"]),
        lambda rows: rows["shift"],
        numeric=True,
    ),
    Column("Why", "Every reason, the weightiest first", "", explain, lambda rows: rows["reason"]),
)


class _Scope(Enum):
    """Which suspects are listed."""

    ALL = "All ramps"
    UNVETTED = "Not yet vetted"
    VETTED = "Vetted"
    DCE = "This DCE"
    PIXEL = "This pixel"


def button_for(action: QAction, text: str) -> QPushButton:
    button = QPushButton(text)
    bind(button, action)
    button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    button.setMinimumWidth(button.fontMetrics().horizontalAdvance(text) + 16)
    return button


class SuspectList(QWidget):
    def __init__(self, document: Document, actions: dict[str, QAction]) -> None:
        super().__init__()
        self.document = document
        self.table = RampTable(document, COLUMNS)
        self.reason, self.scope, self.count = QComboBox(), QComboBox(), Label(role="muted", elide=True)
        self.reason.addItem("Any reason", None)
        for reason, label in REASON_LABELS.items():
            self.reason.addItem(label, reason)
        add_choices(self.scope, _Scope)
        self.scope.setToolTip("Rows stay as you vet them, until you choose again or press Rank again")
        self.buttons = {text: button_for(action, text) for text, action in actions.items()}
        side = QGridLayout()
        side.setSpacing(2)
        for row, widget in enumerate((self.reason, self.scope)):
            widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            widget.activated.connect(self.refilter)
            side.addWidget(widget, row, 0, 1, 2)
        *paired, last = self.buttons.values()
        for place, button in enumerate(paired):
            side.addWidget(button, 2 + place // 2, place % 2)
        side.addWidget(last, 4, 0, 1, 2)
        side.addWidget(self.count, 5, 0, 1, 2)
        side.setRowStretch(6, 1)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addWidget(self.table, 1)
        layout.addLayout(side)
        self.table.changed.connect(self._count)

    def reset(self) -> None:
        """For another observation."""
        outliers = self.reason.findData(Reason.OUTLIER)
        self.reason.view().setRowHidden(outliers, self.document.observation.mode == "sed")
        self.reason.setCurrentIndex(0)
        self.scope.setCurrentIndex(0)
        self.table.clear()
        self.refilter()

    def refilter(self) -> None:
        if self.document.is_open:
            self.table.passes = self._filter()
            self.table.arrange()

    def _filter(self) -> Filter:
        model, reason, scope = self.table.ramps, self.reason.currentData(), self.scope.currentData()
        shape, dce = self.document.observation.shape, self.document.dce
        pixel, pixels = np.ravel_multi_index(self.document.pixel, shape), shape[0] * shape[1]

        def passes(rows: np.ndarray) -> np.ndarray:
            vetted = model.verdicts[rows["ramp"]] != Verdict.OPEN
            shown = (rows["reason"] >= 0) | vetted if reason is None else applies(rows, reason)
            match scope:
                case _Scope.UNVETTED | _Scope.VETTED:
                    return shown & (vetted == (scope == _Scope.VETTED))
                case _Scope.DCE:
                    return shown & (rows["ramp"] // pixels == dce)
                case _Scope.PIXEL:
                    return shown & (rows["ramp"] % pixels == pixel)
            return shown

        return passes

    def _count(self) -> None:
        model, place = self.table.ramps, self.table.place
        if not (total := len(model.order)):
            self.count.setText("")
            return
        where = f"{total:,} suspects" if place is None else f"{place + 1:,} of {total:,}"
        vetted = np.count_nonzero(model.verdicts[model.ramps()])
        self.count.setText(f"{where} · out of date" if model.stale else f"{where} · {vetted:,} vetted")
        self.count.set_role("warning" if model.stale else "muted")
