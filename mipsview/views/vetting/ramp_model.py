"""A table model over a numpy array of ramps, which costs the same to draw at any length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PyQt6.QtCore import QAbstractTableModel, QModelIndex, QObject, Qt

from mipscore.analysis.vetting.verdicts import Verdict
from mipscore.instrument.observation import Observation
from mipsview.document.open_observation import Pixel
from mipsview.document.words import name_of_dce
from mipsview.widgets.theme import theme

Role = Qt.ItemDataRole
VERDICT_MARKS = {
    Verdict.OPEN: "",
    Verdict.ACCEPTED: "✓ accepted",
    Verdict.EDITED: "✎ edited",
    Verdict.DROPPED: "✕ dropped",
}
_ROOT = QModelIndex()
_PADDING = "\u2003"
"""Keeps a number clear of the next column, and its title clear of the sort arrow."""


@dataclass(frozen=True)
class Column:
    title: str
    tip: str
    widest: str
    """Text that sets the width. The last column takes what is left."""
    text: Callable[[Any], str]
    """From one row."""
    key: Callable[[np.ndarray], np.ndarray]
    """From all rows: what to sort by."""
    numeric: bool = False
    ranks: bool = False
    """Whether the table starts sorted by it, the largest first."""


def locate(observation: Observation, ramp: int) -> tuple[int, Pixel]:
    dce, y, x = np.unravel_index(ramp, (len(observation), *observation.shape))
    return int(dce), (int(y), int(x))


def index_of(observation: Observation, dce: int, pixel: Pixel) -> int:
    """The inverse of `locate`."""
    return int(np.ravel_multi_index((dce, *pixel), (len(observation), *observation.shape)))


def dce_name(observation: Observation, ramp: int) -> str:
    return name_of_dce(observation, locate(observation, ramp)[0])


def pixel_name(observation: Observation, ramp: int) -> str:
    y, x = locate(observation, ramp)[1]
    return f"{x + 1}, {y + 1}"


def figure(value: float) -> str:
    """Three significant digits, or whole units if that is more; a dash for no value."""
    if not np.isfinite(value):
        return "–"
    decimals = int(np.clip(2 - np.floor(np.log10(abs(value) or 1)), 0, 3))
    return f"{value:.{decimals}f}".replace("-", "−")


class RampModel(QAbstractTableModel):
    """Shows `rows[order]`, with each ramp's verdict, DCE and pixel ahead of the given columns."""

    observation: Observation

    def __init__(self, columns: Sequence[Column], parent: QObject) -> None:
        super().__init__(parent)
        self.rows = np.empty(0, [("ramp", "i8")])
        self.order = np.empty(0, int)
        self.verdicts = np.empty(0, np.uint8)
        self.stale = False
        self.columns = [*self.leading_columns(integrations=False), *columns]

    def leading_columns(self, *, integrations: bool) -> list[Column]:
        return [
            Column(
                "Status",
                "What you have decided",
                VERDICT_MARKS[Verdict.ACCEPTED],
                lambda row: VERDICT_MARKS[self.verdicts[row["ramp"]]],
                lambda rows: self.verdicts[rows["ramp"]].astype(np.int8),
            ),
            Column(
                "Integration" if integrations else "DCE",
                "Counted from 1" if integrations else "EXPID/DCENUM",
                "00/000",
                lambda row: dce_name(self.observation, row["ramp"]),
                lambda rows: rows["ramp"],
            ),
            Column(
                "x, y",
                "The pixel, counted from 1",
                "0000, 0000" if integrations else "000, 000",
                lambda row: pixel_name(self.observation, row["ramp"]),
                self._pixel_key,
            ),
        ]

    def show(self, rows: np.ndarray, order: np.ndarray) -> None:
        self.beginResetModel()
        self.rows = rows
        self.order = order
        self.endResetModel()

    def update(self, rows: np.ndarray, appended: np.ndarray) -> None:
        """Take new values for the same ramps, and show the `appended` indices last."""
        self.rows = rows
        if len(appended):
            self.beginInsertRows(_ROOT, len(self.order), len(self.order) + len(appended) - 1)
            self.order = np.concatenate([self.order, appended])
            self.endInsertRows()

    def ramps(self) -> np.ndarray:
        """In the order shown."""
        return self.rows["ramp"][self.order]

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.order)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.columns)

    def data(self, index: QModelIndex, role: int = Role.DisplayRole) -> Any:
        column = self.columns[index.column()]
        if role == Role.DisplayRole or (role == Role.ToolTipRole and column is self.columns[-1]):
            return _padded(column.text(self.rows[self.order[index.row()]]), column)
        if role == Role.TextAlignmentRole:
            return _alignment(column)
        if role == Role.ForegroundRole:
            vetted = self.verdicts[self.rows["ramp"][self.order[index.row()]]]
            return theme().colour("hand" if index.column() == 0 else "muted" if vetted or self.stale else "text")
        return None

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Role.DisplayRole) -> Any:
        if orientation == Qt.Orientation.Vertical:
            return None
        column = self.columns[section]
        answers = {
            Role.DisplayRole: _padded(column.title, column),
            Role.ToolTipRole: column.tip,
            Role.TextAlignmentRole: _alignment(column),
        }
        return answers.get(role)

    def _pixel_key(self, rows: np.ndarray) -> np.ndarray:
        height, width = self.observation.shape
        y, x = np.divmod(rows["ramp"] % (height * width), width)
        return x * height + y


def _padded(text: str, column: Column) -> str:
    return text + _PADDING if column.numeric else text


def _alignment(column: Column) -> int:
    side = Qt.AlignmentFlag.AlignRight if column.numeric else Qt.AlignmentFlag.AlignLeft
    return (side | Qt.AlignmentFlag.AlignVCenter).value
