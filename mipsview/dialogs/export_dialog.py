"""Ask where to export, and what."""

import os
from pathlib import Path

from PyQt6.QtWidgets import (
    QCheckBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from mipsview.document.document import Document
from mipsview.widgets.label import Label


def _contents(document: Document) -> str:
    from mipscore.frontend.analysis import by_hand

    lines = []
    for name, opened in document.by_name.items():
        observation, edits = opened.observation, len(by_hand(opened.plan))
        main = {"sed": "spectrum", "total_power": "surface brightness"}.get(observation.mode, "mosaic")
        changes = f", with {edits} hand edit{'s' * (edits > 1)}" if edits else ""
        lines.append(f"{name}_…:  the {main}, the {len(observation)} frames, and the recipe{changes}")
    return "\n".join(lines)


class ExportDialog(QDialog):
    def __init__(self, parent: QWidget, document: Document, folder: Path, per_dce: bool) -> None:
        super().__init__(parent, windowTitle="Export", minimumWidth=560)
        self.folder_edit, browse = QLineEdit(str(folder), accessibleName="Folder"), QPushButton("Choose…")
        self.per_dce_box = QCheckBox("Also write an image, uncertainty and mask for each DCE, for MOPEX")
        self.per_dce_box.setChecked(per_dce)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.export_button = buttons.addButton("Export", QDialogButtonBox.ButtonRole.AcceptRole)
        row, layout = QHBoxLayout(), QVBoxLayout(self)
        for widget in (Label("Folder"), self.folder_edit, browse):
            row.addWidget(widget)
        layout.setSpacing(10)
        layout.addWidget(
            Label("Every band is reduced with its present settings, and written as FITS files.", wrap=True)
        )
        layout.addWidget(Label(_contents(document), "muted"))
        layout.addLayout(row)
        layout.addWidget(self.per_dce_box)
        layout.addWidget(Label("You will be asked before any file is replaced.", "muted"))
        layout.addWidget(buttons)
        browse.setAutoDefault(False)
        self.export_button.setDefault(True)
        browse.clicked.connect(self._browse)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.folder_edit.textChanged.connect(lambda text: self.export_button.setEnabled(bool(text.strip())))

    @property
    def folder(self) -> Path:
        return Path(os.path.expanduser(self.folder_edit.text().strip())).absolute()  # noqa: PTH111 (never raises)

    def _browse(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "Export to", str(self.folder.parent)):
            self.folder_edit.setText(folder)
