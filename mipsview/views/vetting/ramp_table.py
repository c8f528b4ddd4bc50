"""A sortable list of ramps that keeps the user's place, and selects the ramp that it is on."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from PyQt6.QtCore import QItemSelectionModel, QModelIndex, Qt, pyqtSignal
from PyQt6.QtGui import QPainter, QPaintEvent
from PyQt6.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from mipscore.analysis.vetting.verdicts import Verdict
from mipsview.document.document import Document
from mipsview.views.vetting.ramp_model import Column, RampModel, index_of, locate
from mipsview.widgets.theme import theme

SORTED_AT_ONCE = 300_000
"""Longer lists are sorted in the background."""

Filter = Callable[[np.ndarray], np.ndarray]


class RampTable(QTableView):
    """The order changes only in `show_rows` and `arrange`, never because a row's values or verdict have."""

    changed = pyqtSignal()
    """The rows, their order, their verdicts or the place."""

    def __init__(self, document: Document, columns: Sequence[Column]) -> None:
        super().__init__()
        self.document = document
        self.ramps = RampModel(columns, self)
        self.passes: Filter = lambda rows: np.ones(len(rows), bool)
        self.rows = self.ramps.rows
        """The latest to be given, which the model lacks while they are being sorted."""
        self.placeholder = ""
        self._quiet = False
        self.resumes = False
        """Whether the next step forward goes to the highest row that is not vetted, as it does after a new order."""
        self.setModel(self.ramps)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setTabKeyNavigation(False)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumHeight(60)
        metrics = self.fontMetrics()
        side = self.verticalHeader()
        top = self.horizontalHeader()
        side.hide()
        side.setMinimumSectionSize(metrics.height())
        side.setDefaultSectionSize(metrics.height() + 4)
        side.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        # A header that follows the selection asks about every row of a column to paint itself.
        top.setSelectionModel(QItemSelectionModel(self.ramps, self))
        top.setStretchLastSection(True)
        top.setSortIndicatorShown(True)
        top.sectionPressed.disconnect()
        top.sectionEntered.disconnect()
        self._size_columns()
        self._ranking = [column.ranks for column in self.ramps.columns].index(True)
        top.setSortIndicator(self._ranking, Qt.SortOrder.DescendingOrder)
        top.sortIndicatorChanged.connect(self.arrange)
        self.clicked.connect(self._select_in_document)

    @property
    def place(self) -> int | None:
        """The row that the user is on."""
        return self.currentIndex().row() if self.selectionModel().hasSelection() else None

    @property
    def row(self) -> np.void:
        """That of the place, if there is one."""
        return self.ramps.rows[self.ramps.order[self.currentIndex().row()]]

    @property
    def ramp(self) -> int | None:
        return None if self.place is None else int(self.row["ramp"])

    @property
    def chosen(self) -> np.ndarray:
        """The rows that are selected."""
        spans = [np.arange(each.top(), each.bottom() + 1) for each in self.selectionModel().selection()]
        return np.unique(np.concatenate([np.empty(0, int), *spans]))

    @property
    def page(self) -> np.ndarray:
        """The rows that are wholly in view."""
        first = max(self.rowAt(0), 0)
        end = self.rowAt(self.viewport().height())
        return np.arange(first, len(self.ramps.order) if end < 0 else end)

    def set_columns(self, columns: Sequence[Column]) -> None:
        """In place of as many others, after those that name the ramp."""
        self.ramps.columns = [*self.ramps.leading_columns(integrations=self.document.slopes_only), *columns]
        self.ramps.headerDataChanged.emit(Qt.Orientation.Horizontal, 0, len(self.ramps.columns) - 1)
        self._size_columns()

    def _size_columns(self) -> None:
        metrics = self.fontMetrics()
        for section, column in enumerate(self.ramps.columns[:-1]):
            width = max(metrics.horizontalAdvance(column.widest) + 16, metrics.horizontalAdvance(column.title) + 30)
            self.horizontalHeader().resizeSection(section, width)

    def clear(self) -> None:
        self.rows = self.rows[:0].copy()
        self.ramps.show(self.rows, np.empty(0, int))
        self.changed.emit()

    def show_rows(self, rows: np.ndarray) -> None:
        """Filter and sort them, staying on the same ramp if it is still there."""
        header = self.horizontalHeader()
        passes = self.passes
        key = self.ramps.columns[header.sortIndicatorSection()].key
        sign = -1 if header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder else 1

        def sort() -> np.ndarray:
            shown = np.flatnonzero(passes(rows))
            return shown[np.argsort(sign * key(rows)[shown], kind="stable")]

        self.rows = rows
        if len(rows) <= SORTED_AT_ONCE:
            self._install(rows, sort())
        else:
            self.document.background.submit(f"sort {id(self)}", sort, partial(self._install, rows))

    def update_rows(self, rows: np.ndarray) -> None:
        """New values for the present rows, in their places, and perhaps more rows after them."""
        if self.rows is not self.ramps.rows:
            self.show_rows(rows)
            return
        known = len(self.rows)
        self.rows = rows
        self.ramps.update(rows, known + np.flatnonzero(self.passes(rows[known:])))
        self.refresh()

    def arrange(self) -> None:
        if len(self.rows):
            self.show_rows(self.rows)

    def rank(self, rows: np.ndarray | None = None) -> None:
        """Sort the present rows, or new ones, by the column that ranks."""
        header = self.horizontalHeader()
        header.sortIndicatorChanged.disconnect(self.arrange)
        header.setSortIndicator(self._ranking, Qt.SortOrder.DescendingOrder)
        header.sortIndicatorChanged.connect(self.arrange)
        if rows is None:
            self.arrange()
        else:
            self.show_rows(rows)

    def resume(self) -> None:
        """Stand on the selected ramp, if it is listed, and go on from the top."""
        document = self.document
        self._stand_on(index_of(document.observation, document.dce, document.pixel))
        self.resumes = True
        self.changed.emit()

    def refresh(self) -> None:
        self.viewport().update()
        self.changed.emit()

    def set_placeholder(self, text: str) -> None:
        """What to say while there are no rows."""
        self.placeholder = text
        self.viewport().update()

    def go_to(self, place: int) -> None:
        self._highlight(place)
        self._select_in_document()

    def step(self, by: int) -> bool:
        """Go to the next row or the previous; at first, and if it `resumes`, to `next_open`. False at the end."""
        place = self.place
        resumed = self.next_open() if place is None or (self.resumes and by > 0) else None
        target = resumed if resumed is not None else 0 if place is None else place + by
        if inside := 0 <= target < len(self.ramps.order):
            self.go_to(target)
        return inside

    def next_open(self) -> int | None:
        """The first row after the place that has no verdict, going round to the top; the highest if it `resumes`."""
        if not len(self.ramps.order):
            return None
        unvetted = np.flatnonzero(self.ramps.verdicts[self.ramps.ramps()] == Verdict.OPEN)
        if self.resumes and self.place is not None:
            unvetted = unvetted[unvetted != self.place]
        after = np.searchsorted(unvetted, -1 if self.place is None or self.resumes else self.place, "right")
        return int(unvetted[after % len(unvetted)]) if len(unvetted) else None

    def currentChanged(self, current: QModelIndex, previous: QModelIndex) -> None:
        super().currentChanged(current, previous)
        if not self._quiet and previous.isValid() and current.isValid() and current.row() != previous.row():
            self._select_in_document(current)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        super().paintEvent(event)
        if not len(self.ramps.order):
            with QPainter(self.viewport()) as painter:
                painter.setPen(theme().colour("muted"))
                painter.drawText(self.viewport().rect(), Qt.AlignmentFlag.AlignCenter.value, self.placeholder)

    def _install(self, rows: np.ndarray, order: np.ndarray) -> None:
        if rows is not self.rows:
            return
        ramp = self.ramp
        self.ramps.show(rows, order)
        self._stand_on(ramp)
        self.resumes = True
        self.scrollTo(self.ramps.index(self.next_open() or 0, 0), QAbstractItemView.ScrollHint.PositionAtCenter)
        self.changed.emit()

    def _stand_on(self, ramp: int | None) -> None:
        if ramp is not None and len(places := np.flatnonzero(self.ramps.ramps() == ramp)):
            self._highlight(int(places[0]))

    def _highlight(self, place: int) -> None:
        self._quiet = True
        flags = QItemSelectionModel.SelectionFlag
        # The view's own method would extend the selection while Shift is held, as it is for Shift+N.
        self.selectionModel().setCurrentIndex(self.ramps.index(place, 0), flags.ClearAndSelect | flags.Rows)
        self._quiet = False
        self.scrollTo(self.currentIndex(), QAbstractItemView.ScrollHint.PositionAtCenter)

    def _select_in_document(self, index: QModelIndex | None = None) -> None:
        ramp = self.ramps.rows["ramp"][self.ramps.order[(index or self.currentIndex()).row()]]
        self.resumes = False
        self.document.select(*locate(self.ramps.observation, ramp))
        self.document.suspect_shown.emit()
        self.changed.emit()
