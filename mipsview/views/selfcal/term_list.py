"""The terms, each with its switch and its size."""

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from mipscore.analysis.self_calibration import is_on, switched
from mipscore.mosaic.selfcal.findings import TITLES
from mipscore.mosaic.selfcal.model import Fault
from mipsview.document.document import Document
from mipsview.widgets.theme import theme

TITLE, SIZE = range(2)
_SIZE_TIP = (
    "<p>The rms that the term took out of one measurement, on the median sky. A term that the data do not show is "
    "“not seen”, and changes nothing.</p>"
)


def title_of(fault: Fault) -> str:
    return TITLES[fault][0].upper() + TITLES[fault][1:]


class TermList(QTreeWidget):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.rows = {fault: QTreeWidgetItem(self, [title_of(fault)]) for fault in TITLES}
        for fault, row in self.rows.items():
            row.setData(TITLE, Qt.ItemDataRole.UserRole, fault)
            row.setCheckState(TITLE, Qt.CheckState.Checked)
            row.setToolTip(SIZE, _SIZE_TIP)
        self.setHeaderLabels(["Term", "Removed (rms)"])
        self.headerItem().setToolTip(SIZE, _SIZE_TIP)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.setRootIsDecorated(False)
        self.setAccessibleName("Terms of the self-calibration")
        self.setCurrentItem(self.topLevelItem(0))
        rows_height = len(self.rows) * self.sizeHintForRow(0)
        self.setFixedHeight(self.header().sizeHint().height() + rows_height + 2 * self.frameWidth() + 2)
        self.itemChanged.connect(self._switch)

    @property
    def fault(self) -> Fault:
        """The selected term."""
        return self.currentItem().data(TITLE, Qt.ItemDataRole.UserRole)

    def keyboardSearch(self, _: str | None) -> None:
        """Letters are the views' shortcuts."""

    def refresh(self) -> None:
        document = self._document
        with QSignalBlocker(self):
            for fault, row in self.rows.items():
                on = is_on(document.plan, fault)
                text, role = self._size_of(fault) if on else ("off", "muted")
                row.setCheckState(TITLE, Qt.CheckState.Checked if on else Qt.CheckState.Unchecked)
                row.setText(SIZE, text)
                row.setForeground(SIZE, theme().colour("faint" if document.stale else role))

    def _size_of(self, fault: Fault) -> tuple[str, str]:
        """The text and its colour."""
        result = self._document.result
        if result is None or not is_on(result.plan, fault):
            return "…", "muted"
        found = result.sky.self_calibration
        if found is None or fault not in found.fitted:
            return "not fitted", "muted"
        return (f"{found.sizes[fault]:.2g} MJy/sr", "text") if fault in found.sizes else ("not seen", "muted")

    def _switch(self, row: QTreeWidgetItem) -> None:
        document = self._document
        fault = row.data(TITLE, Qt.ItemDataRole.UserRole)
        on = row.checkState(TITLE) == Qt.CheckState.Checked
        document.apply(switched(document.plan, fault, on=on), f"Switch {TITLES[fault]} {'on' if on else 'off'}")
        self.setCurrentItem(row)
