"""Save a plot as PNG or SVG, and its data as CSV."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QBuffer, QRectF
from PyQt6.QtGui import QImage, QPaintDevice, QPainter
from PyQt6.QtSvg import QSvgGenerator
from PyQt6.QtWidgets import QFileDialog, QMenu, QMessageBox, QWidget

from mipscore.errors import InputError
from mipscore.io.atomic import write_atomically
from mipscore.io.spreadsheet import Rows, csv_bytes
from mipsview.widgets.theme import theme

_PNG_SCALE = 2
_KINDS = {"png": "Save as PNG…", "svg": "Save as SVG…", "csv": "Save data as CSV…"}


def picture_bytes(view: Any, kind: str) -> bytes:
    """A pyqtgraph view as "png" or "svg"."""
    buffer = QBuffer()
    size = view.viewport().size()
    if kind == "svg":
        svg = QSvgGenerator()
        svg.setOutputDevice(buffer)
        svg.setSize(size)
        svg.setViewBox(view.viewport().rect())
        svg.setResolution(view.logicalDpiX())
        _render(view, svg, 1)
    else:
        image = QImage(size * _PNG_SCALE, QImage.Format.Format_RGB32)
        _render(view, image, _PNG_SCALE)
        image.save(buffer, "PNG")
    return buffer.data().data()


def _render(view: Any, device: QPaintDevice, scale: int) -> None:
    source = view.viewport().rect()
    target = QRectF(0, 0, source.width() * scale, source.height() * scale)
    items = [item for item in view.scene().items() if hasattr(item, "setExportMode")]
    for item in items:
        item.setExportMode(True, {"antialias": True, "resolutionScale": scale})
    with QPainter(device) as painter:
        painter.fillRect(target, theme().colour("background"))
        view.render(painter, target, source)
    for item in items:
        item.setExportMode(False)


def save(path: Path, view: Any, rows: Callable[[], Rows], kind: str) -> None:
    data = csv_bytes(rows()) if kind == "csv" else picture_bytes(view, kind)

    def write(draft: Path) -> None:
        draft.write_bytes(data)

    write_atomically(path, write, overwrite=True)


def add_save_actions(menu: QMenu, owner: QWidget, write: Callable[[Path, str], None]) -> None:
    def ask(kind: str) -> None:
        dialog = QFileDialog(owner, _KINDS[kind].rstrip("…"), f"plot.{kind}", f"{kind.upper()} (*.{kind})")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(kind)
        try:
            if dialog.exec():
                write(Path(dialog.selectedFiles()[0]), kind)
        except InputError as error:
            QMessageBox.warning(owner, "Not saved", str(error))
        dialog.deleteLater()

    for kind, text in _KINDS.items():
        menu.addAction(text, lambda kind=kind: ask(kind))
