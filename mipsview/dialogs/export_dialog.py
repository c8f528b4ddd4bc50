"""Ask where to export, and which bands and products."""

import os
from pathlib import Path

from PyQt6.QtWidgets import (
    QCheckBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QGridLayout,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from mipscore.wording import count
from mipsview.document.document import Document
from mipsview.document.folders import Preferences
from mipsview.document.words import worded
from mipsview.widgets.label import Label


class ExportDialog(QDialog):
    """The products that are not written by default stay chosen for the next export."""

    def __init__(self, parent: QWidget, document: Document, folder: Path, preferences: Preferences) -> None:
        super().__init__(parent, windowTitle="Export", minimumWidth=560)
        self._document = document
        self._preferences = preferences
        self.folder_edit = QLineEdit(str(folder), accessibleName="Folder")
        browse = QPushButton("Choose…")
        self.band_boxes: dict[str, QCheckBox] = {}
        self.product_boxes: dict[str, QCheckBox] = {}
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.export_button = buttons.addButton("Export", QDialogButtonBox.ButtonRole.AcceptRole)
        row = QHBoxLayout()
        self._grid = QGridLayout()
        layout = QVBoxLayout(self)
        row.addWidget(self.folder_edit)
        row.addWidget(browse)
        self._grid.addWidget(Label("Folder", bold=True), 0, 0)
        self._grid.addLayout(row, 0, 1, 1, 2)
        self._grid.setColumnStretch(2, 1)
        self._grid.setHorizontalSpacing(14)
        self._add_bands()
        self._add_products()
        layout.setSpacing(14)
        layout.addLayout(self._grid)
        layout.addWidget(Label("The recipe is written too. No file is replaced without asking.", "muted"))
        layout.addWidget(buttons)
        browse.setAutoDefault(False)
        self.export_button.setDefault(True)
        browse.clicked.connect(self._browse)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.accepted.connect(self._remember)
        self.folder_edit.textChanged.connect(self._enable)
        self.folder_edit.selectAll()
        self.folder_edit.setFocus()
        self._enable()

    @property
    def folder(self) -> Path:
        return Path(os.path.expanduser(self.folder_edit.text().strip())).absolute()  # noqa: PTH111 (never raises)

    @property
    def names(self) -> list[str]:
        return [name for name, box in self.band_boxes.items() if box.isChecked()]

    @property
    def products(self) -> list[str]:
        return [key for key, box in self.product_boxes.items() if box.isChecked() and box.isEnabled()]

    def _add_box(self, heading: str, text: str, remark: str, *, on: bool) -> QCheckBox:
        row = self._grid.rowCount()
        box = QCheckBox(text.replace("&", "&&"), checked=on)
        if heading:
            self._grid.setRowMinimumHeight(row, 6)
            row += 1
            self._grid.addWidget(Label(heading, bold=True), row, 0)
        self._grid.addWidget(box, row, 1)
        self._grid.addWidget(Label(remark, "muted"), row, 2)
        box.clicked.connect(self._enable)
        return box

    def _add_bands(self) -> None:
        from mipscore.pipeline.hand_work import by_hand

        for name, opened in self._document.by_name.items():
            edits = len(by_hand(opened.plan))
            remark = worded(count(len(opened.observation), "DCE"), opened.observation)
            if edits:
                remark += f", {count(edits, 'hand edit')}"
            heading = "Exposures" if self._document.slopes_only else "Bands"
            self.band_boxes[name] = self._add_box("" if self.band_boxes else heading, name, remark, on=True)

    def _add_products(self) -> None:
        from mipscore.pipeline.export import PRODUCTS

        for key, product in PRODUCTS.items():
            if any(map(product.applies, self._document.observations)):
                on = product.by_default or self._preferences.get(key, "") == "yes"
                heading = "" if self.product_boxes else "Products"
                self.product_boxes[key] = self._add_box(heading, product.title, product.help, on=on)

    def _enable(self) -> None:
        from mipscore.pipeline.export import PRODUCTS

        chosen = [each for each in self._document.observations if each.name in self.names]
        for key, box in self.product_boxes.items():
            box.setEnabled(any(map(PRODUCTS[key].applies, chosen)))
        self.export_button.setEnabled(bool(self.folder_edit.text().strip() and self.products))

    def _remember(self) -> None:
        from mipscore.pipeline.export import PRODUCTS

        for key, box in self.product_boxes.items():
            if not PRODUCTS[key].by_default:
                self._preferences.set(key, "yes" if box.isChecked() else "no")

    def _browse(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "Export to", str(self.folder.parent)):
            self.folder_edit.setText(folder)
