"""A line for the name of a file or folder, with a button to browse for it."""

from pathlib import Path

from PyQt6.QtWidgets import QFileDialog, QLineEdit, QStyle


class PathField(QLineEdit):
    def __init__(self, title: str, placeholder: str = "", *, folder: bool = True) -> None:
        super().__init__()
        self._title = title
        self._folder = folder
        self.setAccessibleName(title)
        self.setPlaceholderText(placeholder)
        icon = self.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
        self.browse = self.addAction(icon, QLineEdit.ActionPosition.TrailingPosition)
        self.browse.setToolTip("Browse…")
        self.browse.triggered.connect(self._browse)

    def path(self) -> Path | None:
        text = self.text().strip()
        try:
            return Path(text).expanduser() if text else None
        except RuntimeError:  # a ~name that is no user's
            return Path(text)

    def _browse(self) -> None:
        if self._folder:
            chosen = QFileDialog.getExistingDirectory(self, self._title, self.text())
        else:
            chosen = QFileDialog.getOpenFileName(self, self._title, self.text())[0]
        if chosen:
            self.setText(chosen)
