"""The manual: the Markdown pages of docs/, shown with no network. A wheel carries them as `mipsview/manual`."""

import re
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from PyQt6.QtCore import QSignalBlocker, Qt, QUrl
from PyQt6.QtGui import QImage, QKeySequence
from PyQt6.QtWidgets import (
    QDialog,
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QPushButton,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)

from mipsview.widgets.theme import theme

_PACKAGE = Path(__file__).resolve().parents[1]
FOLDER = _PACKAGE / "manual" if (_PACKAGE / "manual").is_dir() else _PACKAGE.parent / "docs"
_FIRST = ("tutorial-download", "tutorial-vetting", "tutorial-latents", "tutorial-export", "window", "glossary")
_MARGIN = 18


def page_names() -> list[str]:
    """The tutorials first."""
    return list(dict.fromkeys([*_FIRST, *sorted(path.stem for path in FOLDER.glob("*.md"))]))


def _source(name: str) -> str:
    return re.sub(r"<!--.*?-->", "", (FOLDER / f"{name}.md").read_text("utf-8"), flags=re.DOTALL).strip()


def page_html(name: str) -> str:
    """Headings get GitHub's anchors. Links to pages end in .html, since Qt would parse a .md file for itself."""
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    html = markdown.render(_source(name))

    def anchored(heading: re.Match[str]) -> str:
        anchor = re.sub(r"<[^>]*>|&\w+;|[^\w -]", "", heading[2].lower()).replace(" ", "-")
        return f'<h{heading[1]}><a name="{anchor}">{heading[2]}</a></h{heading[1]}>'

    html = re.sub(r"<h(\d)>(.*?)</h\d>", anchored, html)
    html = re.sub(r'<a href="\.\./[^"]*">(.*?)</a>', r"\1", html, flags=re.DOTALL)  # the source tree is not installed
    html = re.sub(r'(href="[\w-]+)\.md', r"\1.html", html)
    return html.replace("<table>", '<table border="1" cellpadding="4">').replace("\n</code></pre>", "</code></pre>")


class PageBrowser(QTextBrowser):
    def __init__(self) -> None:
        super().__init__(openExternalLinks=True, accessibleName="Page")
        self.document().setDocumentMargin(_MARGIN)
        theme().changed.connect(self._restyle)
        self._restyle()

    def loadResource(self, kind: int, url: QUrl) -> Any:
        path = FOLDER / url.path()
        if path.suffix == ".html":
            return page_html(path.stem)
        image = QImage(str(path))
        ratio = self.devicePixelRatioF()
        width = min(image.width(), self.width() - 2 * _MARGIN - 24)  # with room for the scroll bar
        image = image.scaledToWidth(round(width * ratio), Qt.TransformationMode.SmoothTransformation)
        image.setDevicePixelRatio(ratio)
        return image

    def _restyle(self) -> None:
        border = theme().colour("border").name()
        shade = theme().colour("window").name()
        link = theme().colour("accent").name()
        self.document().setDefaultStyleSheet(
            f"a[href] {{ color: {link} }} th, pre {{ background: {shade} }} th {{ text-align: left }}"
            f"table {{ border-collapse: collapse; border-color: {border}; margin: 6px 0 }}"
            f"td, th {{ border: 1px solid {border} }} pre {{ white-space: pre-wrap }}"
        )
        self.reload()


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, windowTitle="mipsview manual")
        self._names = page_names()
        self.browser = PageBrowser()
        self.contents = QListWidget(accessibleName="Contents", wordWrap=True, spacing=2)
        self.contents.addItems(_source(name).partition("\n")[0].lstrip("# ").replace("`", "") for name in self._names)
        self.contents.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.back_button = QPushButton("Back", enabled=False, autoDefault=False)
        self.back_button.setShortcut(QKeySequence.StandardKey.Back)
        self.search = QLineEdit(placeholderText="Search", toolTip="Lists the pages with these words; Enter finds them")
        side = QWidget(minimumWidth=250, maximumWidth=250)
        row = QHBoxLayout()
        column = QVBoxLayout(side)
        layout = QHBoxLayout(self)
        row.addWidget(self.back_button)
        row.addWidget(self.search)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(row)
        column.addWidget(self.contents)
        layout.addWidget(side)
        layout.addWidget(self.browser, 1)
        self.contents.currentRowChanged.connect(lambda row: self.show_page(self._names[row]))
        self.browser.sourceChanged.connect(self._follow_page)
        self.browser.backwardAvailable.connect(self.back_button.setEnabled)
        self.back_button.clicked.connect(self.browser.backward)
        self.search.textChanged.connect(self._filter)
        self.search.returnPressed.connect(self._find)
        self.resize(min(1160, parent.width() - 40), min(900, parent.height() - 40))

    def show_page(self, name: str) -> None:
        self.show()  # first, so that the pictures are scaled to its width
        self.browser.setSource(QUrl(f"{name}.html"))

    def _follow_page(self, url: QUrl) -> None:
        if (name := Path(url.path()).stem) in self._names:
            with QSignalBlocker(self.contents):
                self.contents.setCurrentRow(self._names.index(name))

    def _filter(self, words: str) -> None:
        for row, name in enumerate(self._names):
            self.contents.setRowHidden(row, words.lower() not in " ".join(_source(name).lower().split()))

    def _find(self) -> None:
        """The next place on this page, or else the first on the next page that has the words."""
        words = self.search.text()
        count = len(self._names)
        here = self.contents.currentRow()
        if words and not self.browser.find(words):
            rows = ((here + step) % count for step in range(1, count + 1))
            if (row := next((row for row in rows if not self.contents.isRowHidden(row)), None)) is not None:
                self.show_page(self._names[row])
                self.browser.moveCursor(self.browser.textCursor().MoveOperation.Start)
                self.browser.find(words)


def show_manual(window: QWidget, page: str) -> Manual:
    """Bring the window's one manual to the front, on a page such as "glossary"."""
    manual = window.findChild(Manual) or Manual(window)
    manual.show_page(page)
    manual.raise_()
    manual.activateWindow()
    return manual
