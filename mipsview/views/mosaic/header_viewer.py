"""The FITS headers of the image and of A."""

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QFontDatabase
from PyQt6.QtWidgets import QComboBox, QDialog, QHBoxLayout, QLineEdit, QPlainTextEdit, QVBoxLayout, QWidget

from mipscore.analysis.sky.maps import SkyMap

_ALL = "All HDUs"


class HeaderViewer(QDialog):
    """Shows every HDU at once unless one is chosen, so that a search misses nothing."""

    def __init__(self, parent: QWidget, current: SkyMap, reference: SkyMap | None) -> None:
        super().__init__(parent, windowTitle=f"Header of {current.name or 'the mosaic'}")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._headers = current.headers()
        if reference:
            self._headers = self._headers | {f"A: {name}": cards for name, cards in reference.headers().items()}
        self.hdu_box = QComboBox(accessibleName="HDU")
        self.hdu_box.addItems([_ALL, *self._headers])
        self.search = QLineEdit(placeholderText="Show only cards that contain…", clearButtonEnabled=True)
        self.search.setAccessibleName("Search")
        self.text = QPlainTextEdit(readOnly=True, lineWrapMode=QPlainTextEdit.LineWrapMode.NoWrap)
        self.text.setPlaceholderText("No card contains that.")
        self.text.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        row = QHBoxLayout()
        layout = QVBoxLayout(self)
        row.addWidget(self.search, 1)
        row.addWidget(self.hdu_box)
        layout.addLayout(row)
        layout.addWidget(self.text)
        self.hdu_box.setVisible(len(self._headers) > 1)
        self.hdu_box.currentIndexChanged.connect(self._fill)
        self.search.textChanged.connect(self._fill)
        self._fill()
        self.resize(self.text.fontMetrics().horizontalAdvance("0" * 80) + 60, 560)
        self.show()

    def _fill(self) -> None:
        wanted = self.search.text().casefold()
        parts = []
        for name, cards in self._headers.items():
            lines = [line.rstrip() for line in cards.splitlines() if wanted in line.casefold()]
            if lines and self.hdu_box.currentText() in (_ALL, name):
                parts.append("\n".join([f"── {name} ──", *lines]))
        self.text.setPlainText("\n\n".join(parts))
