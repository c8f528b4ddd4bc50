"""The table of suspects, with its filters."""

from dataclasses import replace
from enum import Enum

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QMenu, QPushButton, QVBoxLayout, QWidget

from mipscore.analysis.vetting.influence import Influence, possible_change
from mipscore.analysis.vetting.reasons import REASON_LABELS, Reason, applies, explain
from mipscore.analysis.vetting.verdicts import Verdict
from mipsview.document.document import Document
from mipsview.document.words import worded
from mipsview.views.vetting.ramp_model import Column, figure
from mipsview.views.vetting.ramp_table import Filter, RampTable
from mipsview.views.vetting.source_line import SourceLine, unit_for
from mipsview.widgets.label import Label
from mipsview.widgets.parts import add_choices, bind

_COVERAGES = (2, 3, 5, 10, 20)
COLUMNS: tuple[Column, ...] = (
    Column(
        "Effect (σ)",
        "How far the ramp could move the mosaic under it, in units of the uncertainty there.\n"
        "It counts for less where few frames cover the sky, and where the jump search was probably right.",
        "00.00",
        lambda row: figure(row["effect"]),
        lambda rows: rows["effect"],
        numeric=True,
        ranks=True,
    ),
    Column(
        "MJy/sr",
        "How far the ramp could move the mosaic under it, as surface brightness",
        "00.00",
        lambda row: figure(row["shift"]),
        lambda rows: rows["shift"],
        numeric=True,
    ),
    Column(
        "Frames",
        "The coverage: how many frames saw that sky",
        "000",
        lambda row: "–" if np.isnan(row["coverage"]) else f"{row['coverage']:.0f}",
        lambda rows: rows["coverage"],
        numeric=True,
    ),
    Column("Why", "Every reason, the weightiest first", "", explain, lambda rows: rows["reason"]),
)
_SLOPE_COLUMNS = (
    replace(COLUMNS[0], tip="How far the slope could move if the fit is wrong, in units of the slope's error"),
    replace(COLUMNS[1], title="Effect (DN/s)", tip="How far the slope could move if the fit is wrong"),
    *COLUMNS[2:],
)
"""For ramps that go into no mosaic."""


def _source_columns(error: float) -> tuple[Column, ...]:
    """For a source whose flux has this error in Jy."""
    unit, scale = unit_for(error)
    tip = "How the source's flux would change if you reversed the close call, or else dropped the ramp"

    def size(rows: np.ndarray) -> np.ndarray:
        return np.abs(rows["flux"])

    return (
        Column(f"Effect ({unit})", tip, "", lambda row: figure(row["flux"] * scale), size, numeric=True, ranks=True),
        *COLUMNS[1:],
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
    def __init__(self, document: Document, actions: dict[str, QAction], source_actions: list[QAction]) -> None:
        super().__init__()
        self.document = document
        self.table = RampTable(document, COLUMNS)
        self.source_line = SourceLine(document)
        self.reason = QComboBox()
        self.scope = QComboBox()
        self.coverage = QComboBox()
        self.count = Label(role="muted", elide=True)
        self.reason.addItem("Any reason", None)
        for reason, label in REASON_LABELS.items():
            self.reason.addItem(label, reason)
        add_choices(self.scope, _Scope)
        self.scope.setToolTip("Rows stay as you vet them, until you choose again or press Rank again")
        for frames in (0, *_COVERAGES):
            self.coverage.addItem(f"{frames}+ frames" if frames else "Any coverage", frames)
        self.coverage.setToolTip("List only the suspects on sky that at least this many frames saw")
        self.source_button = QPushButton(toolTip="Rank the suspects by their effect on one source or region")
        self.source_button.setMenu(menu := QMenu(self))
        menu.addActions(source_actions)
        self.buttons = {text: button_for(action, text) for text, action in actions.items()}
        self._lay_out()
        self.show_influence(None)
        self.table.changed.connect(self._count)

    def _lay_out(self) -> None:
        side = QGridLayout()
        side.setSpacing(2)
        places = (0, 0, 1, 6), (1, 0, 1, 6), (2, 0, 1, 3), (2, 3, 1, 3)
        for widget, place in zip((self.source_button, self.reason, self.scope, self.coverage), places, strict=True):
            widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            side.addWidget(widget, *place)
        for box in (self.reason, self.scope, self.coverage):
            box.activated.connect(self.refilter)
        for number, button in enumerate(self.buttons.values()):
            side.addWidget(button, 3 + number // 3, number % 3 * 2, 1, 2)
        side.addWidget(self.count, 5, 0, 1, 6)
        side.setRowStretch(6, 1)
        listed = QVBoxLayout()
        listed.setSpacing(2)
        listed.addWidget(self.source_line)
        listed.addWidget(self.table, 1)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addLayout(listed, 1)
        layout.addLayout(side)

    def show_influence(self, influence: Influence | None) -> None:
        """Call it before the table is given the rows that go with it."""
        self.source_line.show_influence(influence)
        self.source_button.setText("Rank by: the chosen source" if influence else "Rank by: the whole mosaic")
        slopes_only = self.document.slopes_only
        columns = _SLOPE_COLUMNS if slopes_only else COLUMNS
        if influence:
            columns = _source_columns(influence.photometry.error)
        self.table.set_columns(columns)
        shift = self.table.ramps.columns.index(columns[1])
        frames = self.table.ramps.columns.index(columns[2])
        self.table.setColumnHidden(shift, influence is not None)
        self.table.setColumnHidden(frames, slopes_only)
        if self.document.is_open:
            self.table.passes = self._filter()

    def reset(self) -> None:
        """For another observation."""
        document = self.document
        self.reason.view().setRowHidden(self.reason.findData(Reason.OUTLIER), not document.has_mosaic)
        self.reason.view().setRowHidden(self.reason.findData(Reason.READOUT), document.slopes_only)
        self.scope.setItemText(self.scope.findData(_Scope.DCE), worded(_Scope.DCE.value, document.observation))
        for widget in (self.source_button, self.coverage):
            widget.setHidden(document.slopes_only)
        self.reason.setCurrentIndex(0)
        self.scope.setCurrentIndex(0)
        self.coverage.setCurrentIndex(0)
        self.show_influence(None)
        self.table.clear()
        self.refilter()

    def refilter(self) -> None:
        if self.document.is_open:
            self.table.passes = self._filter()
            self.table.arrange()

    def _filter(self) -> Filter:
        model = self.table.ramps
        reason = self.reason.currentData()
        scope = self.scope.currentData()
        shape = self.document.observation.shape
        dce = self.document.dce
        pixel = np.ravel_multi_index(self.document.pixel, shape)
        pixels = shape[0] * shape[1]
        frames = self.coverage.currentData()
        of_source = self.source_line.influence is not None

        def passes(rows: np.ndarray) -> np.ndarray:
            vetted = model.verdicts[rows["ramp"]] != Verdict.OPEN
            shown = (rows["reason"] >= 0) | vetted if reason is None else applies(rows, reason)
            shown &= ~(np.rint(rows["coverage"]) < frames)  # a stim flash has none, and stays
            shown &= np.isfinite(rows["flux"]) | (not of_source)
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
        model = self.table.ramps
        place = self.table.place
        if self.source_line.influence and len(model.rows):
            changes = model.rows["flux"][model.verdicts[model.rows["ramp"]] == Verdict.OPEN]
            self.source_line.show_rest(int(np.isfinite(changes).sum()), possible_change(changes))
        if not (total := len(model.order)):
            self.count.setText("")
            return
        where = f"{total:,} suspects" if place is None else f"{place + 1:,} of {total:,}"
        vetted = np.count_nonzero(model.verdicts[model.ramps()])
        self.count.setText(f"{where} · out of date" if model.stale else f"{where} · {vetted:,} vetted")
        self.count.set_role("warning" if model.stale else "muted")
