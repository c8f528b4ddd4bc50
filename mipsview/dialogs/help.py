"""The Help menu's pages. The shortcuts are read from the menus' own actions, so the page cannot fall behind."""

from collections.abc import Iterable, Mapping
from html import escape

from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QDialog, QDialogButtonBox, QTextBrowser, QVBoxLayout, QWidget

from mipscore import __version__

ABOUT = f"""
<h2>mipsview {__version__}</h2>
<p>Reduces Spitzer MIPS data at 24, 70 and 160 µm, and shows every step.</p>
<p>The algorithms follow Gordon et al. 2005, PASP 117, 503. The likelihood fitter follows Brandt 2024
(arXiv 2309.08753 and 2404.01326).</p>
<p>The ramp and calibration steps have been checked on simulated data only: real raw MIPS files are untried.
If yours misbehave, <i>File &gt; Inspect the files</i> gives a report to send with your description.</p>
"""

_MOUSE = {
    "Click an image, or press the arrows": "Select a pixel",
    "Shift-click the array": "Pin a pixel, to overlay its ramp",
    "Wheel; drag or middle drag": "Zoom; pan",
    "Point at a panel and press F11": "Enlarge it, or put it back",
    "Right drag on an image": "Contrast and bias",
    "Double click on a plot": "Zoom to fit",
    "Right click": "Edits, colour maps, and saving as PNG, SVG or CSV",
    "Click or drag on a ramp": "Choose reads to edit",
    "Drag a dashed threshold line": "Change the threshold",
    "Click or drag on the timeline": "Select a DCE; with Shift, a range of DCEs",
}


def _section(title: str, rows: Iterable[tuple[str, str]]) -> str:
    cells = "".join(f"<tr><td width=260><b>{escape(key)}</b></td><td>{escape(text)}</td></tr>" for key, text in rows)
    return f"<h3>{escape(title)}</h3><table cellpadding=1>{cells}</table>" if cells else ""


def shortcuts_page(groups: Mapping[str, Iterable[QAction]]) -> str:
    def keys(action: QAction) -> str:
        return "  or  ".join(each.toString(QKeySequence.SequenceFormat.NativeText) for each in action.shortcuts())

    sections = [
        _section(title, ((keys(each), each.text().replace("&", "").rstrip("…")) for each in actions if keys(each)))
        for title, actions in groups.items()
    ]
    return "".join([_section("Mouse", _MOUSE.items()), *sections])


class Page(QDialog):
    def __init__(self, parent: QWidget, title: str, html: str, size: tuple[int, int]) -> None:
        super().__init__(parent, windowTitle=title)
        self.text = QTextBrowser(openExternalLinks=True)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        self.text.document().setDocumentMargin(12)
        self.text.setHtml(html)
        buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        layout.addWidget(self.text)
        layout.addWidget(buttons)
        self.finished.connect(self.deleteLater)
        self.resize(*size)
        self.show()
