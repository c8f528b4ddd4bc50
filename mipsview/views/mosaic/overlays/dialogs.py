"""The levels of a set of contours, and the table of an overlay's fluxes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from PyQt6.QtCore import QAbstractTableModel, QModelIndex, QSortFilterProxyModel, Qt, pyqtSignal
from PyQt6.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QLineEdit, QTableView, QVBoxLayout, QWidget

from mipscore.analysis.sky.contours import parse_levels
from mipscore.analysis.sky.graticule import format_position
from mipscore.analysis.sky.region_fluxes import RegionFlux
from mipscore.errors import InputError
from mipscore.io.regions.shapes import hole_of, semi_axes, shape_of
from mipsview.views.mosaic.display import with_unit
from mipsview.views.mosaic.overlays.layers import ContourOverlay
from mipsview.views.mosaic.tool import radius_box
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label

_Button = QDialogButtonBox.StandardButton
_ROOT = QModelIndex()


class LevelsDialog(QDialog):
    chosen = pyqtSignal(tuple, float)
    """The levels, and the smoothing in arcsec."""

    def __init__(self, parent: QWidget, overlay: ContourOverlay, levels: Sequence[float]) -> None:
        super().__init__(parent)
        self.setWindowTitle(overlay.name)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.levels = QLineEdit(" ".join(f"{each:.10g}" for each in levels), placeholderText="automatic")
        self.levels.setMinimumWidth(280)
        self.smoothing = radius_box("The FWHM of a Gaussian that smooths the image first", 0)
        self.smoothing.setValue(overlay.smoothing)
        self.problem = Label(role="warning", wrap=True)
        self.problem.hide()
        self.buttons = QDialogButtonBox(_Button.Ok | _Button.Apply | _Button.Close)
        self.buttons.accepted.connect(self.accept)
        self.buttons.button(_Button.Apply).clicked.connect(self._apply)
        self.buttons.rejected.connect(self.reject)
        form = QFormLayout(self)
        form.addRow(Label(with_unit("Levels", overlay.image.unit)), self.levels)
        form.addRow("Smoothing (FWHM)", self.smoothing)
        form.addRow(self.problem)
        form.addRow(self.buttons)
        self.levels.selectAll()

    def accept(self) -> None:
        if self._apply():
            super().accept()

    def _apply(self) -> bool:
        self.smoothing.interpretText()
        try:
            self.chosen.emit(parse_levels(self.levels.text()), self.smoothing.value())
        except InputError as error:
            self.problem.setText(str(error))
            self.problem.show()
            return False
        self.problem.hide()
        return True


def _shape_text(row: RegionFlux) -> str:
    shape = shape_of(row.region)
    inner = hole_of(row.region)[0]
    outer = semi_axes(row.region)[0]
    if shape == "circle":
        return f"annulus {inner:.4g}–{outer:.4g}″" if inner else f"r = {outer:.4g}″"
    return f"{shape} annulus" if inner else shape


def _sky_text(row: RegionFlux) -> str:
    if row.sky_from == "none":
        return "not subtracted"
    level = with_error(row.found.sky, 0)
    return f"{level} ({row.sky_from})" if math.isfinite(row.found.sky) else level


def _total(row: RegionFlux) -> tuple[float, float]:
    return row.found.corrected or (math.nan, math.nan)


_COLUMNS: dict[str, Callable[[RegionFlux], tuple[str, str | float]]] = {
    "Name": lambda row: (row.name, row.name.rjust(12) if row.name.isdigit() else row.name),
    "Position": lambda row: (format_position(*row.position), row.position[0]),
    "Shape": lambda row: (_shape_text(row), row.area),
    "Flux (Jy)": lambda row: (with_error(row.found.flux, row.found.error), row.found.flux),
    "Corrected (Jy)": lambda row: (with_error(*_total(row)), _total(row)[0]),
    "Sky (MJy/sr)": lambda row: (_sky_text(row), row.found.sky),
    "Warning": lambda row: (row.warning, row.warning),
}
"""Each gives a cell's text and what it is sorted by."""


class _Fluxes(QAbstractTableModel):
    def __init__(self, parent: QWidget, rows: list[RegionFlux]) -> None:
        super().__init__(parent)
        self._rows = rows

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self._rows)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(_COLUMNS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        is_heading = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return list(_COLUMNS)[section] if is_heading else None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role not in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.UserRole):
            return None
        text, key = list(_COLUMNS.values())[index.column()](self._rows[index.row()])
        if role == Qt.ItemDataRole.DisplayRole:
            return text
        return key if isinstance(key, str) else -math.inf if math.isnan(key) else float(key)


class FluxDialog(QDialog):
    """It does not block the window, so that a row can be looked at on the mosaic."""

    picked = pyqtSignal(object)
    """The `RegionFlux` of the row that the user moved to."""

    def __init__(self, parent: QWidget, title: str, rows: list[RegionFlux]) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.rows = rows
        self._order = QSortFilterProxyModel(self)
        self._order.setSourceModel(_Fluxes(self, rows))
        self._order.setSortRole(Qt.ItemDataRole.UserRole)
        table = self.table = QTableView(selectionBehavior=QTableView.SelectionBehavior.SelectRows)
        table.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        table.setModel(self._order)
        table.setTabKeyNavigation(False)
        table.verticalHeader().hide()
        table.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        table.horizontalHeader().setStretchLastSection(True)
        table.horizontalHeader().setResizeContentsPrecision(100)
        table.setSortingEnabled(True)
        table.resizeColumnsToContents()
        table.selectionModel().selectionChanged.connect(self._pick)
        self.note = Label(
            "Corrected is a point source's total flux, for the standard apertures only.", "muted", wrap=True
        )
        buttons = QDialogButtonBox(_Button.Close)
        buttons.rejected.connect(self.reject)
        self.save_button = buttons.addButton("Save…", QDialogButtonBox.ButtonRole.ActionRole)
        self.send_button = buttons.addButton("Send to TOPCAT by SAMP", QDialogButtonBox.ButtonRole.ActionRole)
        layout = QVBoxLayout(self)
        for widget in (table, self.note, buttons):
            layout.addWidget(widget)
        self.resize(min(table.horizontalHeader().length() + 50, 1000), min(150 + 30 * len(rows), 400))

    def mark_stale(self) -> None:
        self.note.setText("These are not the fluxes of the mosaic now on show. Measure again for those.")
        self.note.set_role("warning")

    def _pick(self) -> None:
        for index in self.table.selectionModel().selectedRows():
            self.picked.emit(self.rows[self._order.mapToSource(index).row()])
