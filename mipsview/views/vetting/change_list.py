"""What the latest change did, and the ramps that it touched."""

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from mipscore.analysis.vetting.changes import MOVED, Changes, explain_change
from mipsview.document.document import Document
from mipsview.document.words import worded
from mipsview.views.vetting.ramp_model import Column, figure
from mipsview.views.vetting.ramp_table import RampTable
from mipsview.widgets.label import Label

COLUMNS = (
    Column(
        "Before (DN/s)",
        "The slope before the change",
        "",
        lambda row: figure(row["before"]),
        lambda rows: rows["before"],
        numeric=True,
    ),
    Column(
        "After (DN/s)", "The slope now", "", lambda row: figure(row["after"]), lambda rows: rows["after"], numeric=True
    ),
    Column(
        "Move (σ)",
        "In units of the slope's smaller uncertainty; sorts by size",
        "",
        lambda row: figure(row["sigma"]),
        lambda rows: np.abs(rows["sigma"]),
        numeric=True,
        ranks=True,
    ),
    Column(
        "What changed",
        "Spikes and readout jumps count as jumps",
        "",
        explain_change,
        lambda rows: rows["gained"].astype(int) - rows["lost"],
    ),
)


class ChangeList(QWidget):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self.table = RampTable(document, COLUMNS)
        self.totals = Label()
        self.totals.setAlignment(Qt.AlignmentFlag.AlignTop)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addWidget(self.table, 1)
        layout.addWidget(self.totals)

    def show_changes(self, changes: Changes | None) -> None:
        self.table.clear()
        self.table.set_columns(COLUMNS)
        self.totals.setVisible(changes is not None)
        if changes is None:
            self.table.set_placeholder("Change a setting or edit a ramp, and the ramps that change are listed here.")
            return
        self.table.set_placeholder("No ramp changed.")
        self.table.show_rows(changes.rows)
        lines = [
            worded(changes.cause, self.table.document.observation),
            f"Jumps gained: {changes.gained:,}",
            f"Jumps lost: {changes.lost:,}",
            f"Reads kept: {changes.reads_after:,} ({changes.reads_after - changes.reads_before:+,})",
            f"Slopes moved over {MOVED:g}σ: {changes.moved:,}",
            f"Slopes moved over 1σ: {changes.moved_far:,}",
        ]
        if self.table.document.has_mosaic:
            lines.append(f"Largest mosaic shift: {figure(changes.mosaic_shift)} MJy/sr")
        self.totals.setText("\n".join(lines).replace("(-", "(−"))
