"""The suspects as small ramps, a page at a time, in the table's order."""

from functools import partial

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QWheelEvent
from PyQt6.QtWidgets import QApplication, QBoxLayout, QComboBox, QHBoxLayout, QScrollBar

from mipscore.analysis.ramp_detail import RampDetail, inspect_dce
from mipscore.analysis.vetting.reasons import doubtful_read, headline
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.vetting.ramp_model import VERDICT_MARKS, dce_name, locate, pixel_name
from mipsview.views.vetting.ramp_table import RampTable
from mipsview.views.vetting.sheet_plot import Cell, CellStyle, SheetPlot
from mipsview.widgets.parts import add_choices


class ContactSheet(View):
    """Add buttons to `side`. The page turns to follow the table's place."""

    def __init__(self, document: Document, table: RampTable, *, large: bool = False) -> None:
        super().__init__(document)
        self.table = table
        self.plot = SheetPlot()
        self.pages = QScrollBar(Qt.Orientation.Vertical)
        self.styles = QComboBox()
        self._details: dict[int, RampDetail] = {}
        self._basis: object = None
        """The model's rows when `_details` were made; new ones come with each result that changes anything."""
        self._followed: tuple[int | None, int] = (None, 0)
        self._first = 0
        """The row of the first cell on screen."""
        add_choices(self.styles, CellStyle)
        self.styles.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.pages.setPageStep(1)
        across = QBoxLayout.Direction.LeftToRight
        down = QBoxLayout.Direction.TopToBottom
        self.side = QBoxLayout(across if large else down)
        self.side.setAlignment(Qt.AlignmentFlag.AlignLeft if large else Qt.AlignmentFlag.AlignTop)
        self.side.addWidget(self.styles)
        sheet = QHBoxLayout()
        sheet.addWidget(self.plot, 1)
        sheet.addWidget(self.pages)
        layout = QBoxLayout(down if large else across, self)
        layout.setContentsMargins(*((6, 6, 6, 6) if large else (0, 3, 4, 0)))
        layout.setSpacing(4)
        layout.addLayout(sheet, 1)
        layout.addLayout(self.side)
        self.plot.cell_clicked.connect(self._select)
        self.redraw_on(table.changed, self.plot.resized, self.pages.valueChanged, self.styles.currentIndexChanged)

    @property
    def page(self) -> np.ndarray:
        """The table's rows that are on the sheet."""
        return self._first + np.arange(len(self.plot.cells))

    def redraw(self) -> None:
        model = self.table.ramps
        place = self.table.place
        grid = self.plot.grid_that_fits()
        count = grid[0] * grid[1]
        result = self.document.outcome
        self.pages.setMaximum(max(len(model.order) - 1, 0) // count)
        if (place, count) != self._followed and place is not None:
            self.pages.setValue(place // count)
        self._followed = place, count
        self.plot.set_stale(model.stale)
        self.plot.set_placeholder("" if len(model.order) else self.table.placeholder)
        first = self.pages.value() * count
        rows = model.rows[model.order[first : first + count]]
        known = self._details if self._basis is model.rows else {}
        if result and (missing := [int(ramp) for ramp in rows["ramp"] if ramp not in known]):
            observation = result.observation
            inspect = partial(inspect_dce, self.document.reduction, result.plan)
            kept = {int(ramp): known[ramp] for ramp in rows["ramp"] if ramp in known}

            def work() -> dict[int, RampDetail]:
                places = {ramp: locate(observation, ramp) for ramp in missing}
                return kept | {
                    ramp: each.ramp(*pixel) for ramp, (dce, pixel) in places.items() if (each := inspect(dce))
                }

            self.document.background.submit(f"sheet {id(self)}", work, partial(self._take, model.rows))
            return
        self._first = first
        self.plot.current = None if place is None else place - first
        self.plot.show_cells([self._cell(row) for row in rows], grid, self.styles.currentData())

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        QApplication.sendEvent(self.pages, event)

    def _cell(self, row: np.void) -> Cell:
        model = self.table.ramps
        ramp = int(row["ramp"])
        name = f"{dce_name(model.observation, ramp)}  ({pixel_name(model.observation, ramp)})"
        if self.document.slopes_only:
            name = f"int. {name}"
        mark = VERDICT_MARKS[model.verdicts[ramp]][:1]
        return Cell(name, mark, headline(row), self._details[ramp], doubtful_read(row))

    def _take(self, basis: np.ndarray, details: dict[int, RampDetail]) -> None:
        self._basis = basis
        self._details = details
        self.request_redraw()

    def _select(self, cell: int) -> None:
        if self._first + cell < len(self.table.ramps.order):
            self.table.go_to(self._first + cell)
