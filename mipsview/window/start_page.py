"""What the window shows before anything is open."""

from collections.abc import Sequence
from pathlib import Path

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QApplication, QHBoxLayout, QLabel, QListWidget, QPushButton, QVBoxLayout, QWidget

from mipsview.widgets.label import Label, make_bold

_WIDTH = 680

ARCHIVE = "https://irsa.ipac.caltech.edu/applications/Spitzer/SHA/"
GETTING_DATA = f"""
<style>li {{ margin-bottom: 3px }}</style>
<ol style="margin-left: -20px">
<li>Search the <a href="{ARCHIVE}">Spitzer Heritage Archive</a> by position, target name or AORKEY.</li>
<li>In the table of observation requests (AORs), tick the MIPS ones that you want, and prepare a download.</li>
<li>Include the <b>raw</b> data (Level 0) and the <b>BCDs</b> (Level 1), which hold the flight calibration.</li>
<li>Open the zip as it is, or the folder that it unpacks to, such as <i>r4621056</i>. Sub-folders are searched,
and all three bands open together.</li>
</ol>
<p>BCDs alone open too, for every step that needs no ramps. Your files are never written to.</p>
<p>Ramps from JWST (<i>_uncal</i>, <i>_ramp</i>) and HST WFC3/IR (<i>_raw</i>, <i>_ima</i>) open too.</p>
"""


def _heading(text: str, scale: float = 1.15) -> Label:
    label = Label(text)
    make_bold(label, scale)
    return label


class StartPage(QWidget):
    recent_chosen = pyqtSignal(list)

    def __init__(self, actions: Sequence[QAction]) -> None:
        super().__init__()
        self._recent: Sequence[list[Path]] = ()
        icon = QLabel(pixmap=QApplication.windowIcon().pixmap(72, 72))
        names = QVBoxLayout()
        top = QHBoxLayout()
        row = QHBoxLayout()
        names.addWidget(_heading("mipsview", 2.6))
        names.addWidget(Label("Reduce Spitzer MIPS data at 24, 70 and 160 µm, and see every step.", "muted"))
        top.addWidget(icon)
        top.addSpacing(10)
        top.addLayout(names, 1)
        for action in actions:
            button = QPushButton(action.text(), minimumHeight=38)
            button.clicked.connect(action.trigger)
            row.addWidget(button)
        self.recent_heading = _heading("Recent")
        self.recent_list = QListWidget(accessibleName="Recent")
        self.recent_list.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.recent_list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.recent_list.itemActivated.connect(self._choose)
        column = QWidget(minimumWidth=_WIDTH, maximumWidth=_WIDTH)
        layout = QVBoxLayout(column)
        layout.addLayout(top)
        layout.addSpacing(22)
        layout.addLayout(row)
        layout.addWidget(Label("Or drop folders, zips, FITS files or a recipe on this window.", "muted"))
        layout.addSpacing(18)
        layout.addWidget(self.recent_heading)
        layout.addWidget(self.recent_list)
        layout.addSpacing(8)
        layout.addWidget(_heading("Getting MIPS data"))
        steps = QLabel(GETTING_DATA, textFormat=Qt.TextFormat.RichText, wordWrap=True, openExternalLinks=True)
        steps.setMinimumHeight(steps.heightForWidth(_WIDTH - 30))
        layout.addWidget(steps)
        outer = QVBoxLayout(self)
        outer.addStretch(2)
        outer.addWidget(column, 0, Qt.AlignmentFlag.AlignHCenter)
        outer.addStretch(3)

    def show_recent(self, recent: Sequence[list[Path]]) -> None:
        self._recent = recent[:6]
        self.recent_list.clear()
        self.recent_list.addItems(", ".join(map(str, paths)) for paths in self._recent)
        self.recent_list.setFixedHeight(len(self._recent) * max(self.recent_list.sizeHintForRow(0), 0) + 6)
        for widget in (self.recent_heading, self.recent_list):
            widget.setVisible(bool(recent))

    def _choose(self) -> None:
        self.recent_chosen.emit(self._recent[self.recent_list.currentRow()])
