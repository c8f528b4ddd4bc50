"""The pixels where our slopes differ most from the rates of the instrument's own pipeline."""

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from mipscore.analysis.vetting.pipeline_rates import PipelineComparison
from mipsview.document.document import Document
from mipsview.views.vetting.ramp_model import Column, figure
from mipsview.views.vetting.ramp_table import RampTable
from mipsview.widgets.label import Label

_INVITATION = "Open the pipeline's _rateints, _rate or _flt file of this exposure, to compare."

COLUMNS = (
    Column("Ours (DN/s)", "Our slope", "", lambda row: figure(row["ours"]), lambda rows: rows["ours"], numeric=True),
    Column(
        "Pipeline (DN/s)",
        "The rate in the pipeline's file",
        "",
        lambda row: figure(row["theirs"]),
        lambda rows: rows["theirs"],
        numeric=True,
    ),
    Column(
        "Difference (σ)",
        "Ours minus the pipeline's, less the offset that all pixels share, in units of our error. It sorts by size",
        "",
        lambda row: figure(row["sigma"]),
        lambda rows: np.abs(rows["sigma"]),
        numeric=True,
        ranks=True,
    ),
)


def _describe(comparison: PipelineComparison) -> str:
    lines = [comparison.path.name]
    if comparison.averaged:
        lines.append("Ours is the mean of all integrations")
    if np.isfinite(comparison.ratio):
        lines.append(f"Ours / pipeline, median: {comparison.ratio:.3f}")
    lines.append(f"Ours − pipeline, median: {figure(comparison.offset)} DN/s")
    lines.append(f"Scatter about that: {figure(comparison.scatter)} DN/s")
    if comparison.only_theirs:
        lines.append(f"Rates with no slope of ours: {comparison.only_theirs:,}")
    lines.append("We apply no dark, linearity or flat.")
    return "\n".join(lines)


class PipelineList(QWidget):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._rates = document.rates
        self.table = RampTable(document, COLUMNS)
        self.totals = Label()
        self.totals.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.totals.setMaximumWidth(300)
        self.open_button = QPushButton("Open the pipeline's rates…")
        self.close_button = QPushButton("Close")
        buttons = QHBoxLayout()
        buttons.addWidget(self.open_button, 1)
        buttons.addWidget(self.close_button)
        side = QVBoxLayout()
        side.addLayout(buttons)
        side.addWidget(self.totals, 1)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 3, 4, 0)
        layout.addWidget(self.table, 1)
        layout.addLayout(side)
        self.open_button.clicked.connect(document.rates_requested)
        self.close_button.clicked.connect(self._rates.close)
        self._rates.changed.connect(self.refresh)

    def refresh(self) -> None:
        comparison = self._rates.comparison
        path = self._rates.path
        self.close_button.setVisible(path is not None)
        self.totals.setText(_describe(comparison) if comparison else "")
        self.table.set_columns(COLUMNS)
        self.table.set_placeholder("Comparing, once the ramps are fitted…" if path else _INVITATION)
        if comparison is None:
            self.table.clear()
        else:
            self.table.show_rows(comparison.rows)
