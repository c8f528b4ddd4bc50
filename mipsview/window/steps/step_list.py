"""The steps by stage, each with its switch and what it did."""

from __future__ import annotations

import re
from html import escape
from typing import TYPE_CHECKING

from PyQt6.QtCore import QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QIcon, QPixmap
from PyQt6.QtWidgets import QHeaderView, QStyle, QTreeWidget, QTreeWidgetItem

from mipscore.frontend.reduction import stages_of
from mipsview.document.document import Document
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.theme import theme

if TYPE_CHECKING:
    from mipscore.frontend.reduction import Note

TITLE, NOTE = range(2)
_BAND_PREFIX = re.compile(r"(?<=\bno) MIPS\d+_")
"""Left out of a missing file's name, so that its kind fits in the row."""


def note_text(note: Note | None) -> str:
    if note is None:
        return ""
    return note.text if note.state == "done" else ": ".join(filter(None, [note.state, note.text]))


def full_note(note: Note | None) -> str:
    """With the time that it took. Steps that run in one pass report their total under one of them."""
    if note is None or note.seconds < 0.0005:
        return note_text(note)
    time = f"{note.seconds * 1000:.0f} ms" if note.seconds < 0.9995 else f"{note.seconds:.1f} s"
    return f"{note_text(note) or 'done'} ({time})"


def note_role(note: Note | None) -> str:
    return "warning" if note and note.state in ("skipped", "estimated") else "muted"


class StepList(QTreeWidget):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.rows: dict[str, QTreeWidgetItem] = {}
        """By step key."""
        self._shown: object = None
        self.setColumnCount(2)
        self.setHeaderHidden(True)
        self.setRootIsDecorated(False)
        self.setItemsExpandable(False)
        self.setIndentation(4)
        self.setAccessibleName("Steps")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        header = self.header()
        header.setStretchLastSection(False)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setSectionResizeMode(NOTE, QHeaderView.ResizeMode.Stretch)
        self.currentItemChanged.connect(self._choose)
        self.itemChanged.connect(self._switch)
        document.observation_changed.connect(self._build)
        document.step_changed.connect(self._follow_step)
        for signal in (document.plan_changed, document.result_changed, document.stale_changed, theme().changed):
            signal.connect(self._refresh)

    def keyboardSearch(self, _: str | None) -> None:
        """Letters are the views' shortcuts."""

    def move_by(self, count: int) -> None:
        keys = list(self.rows)
        self._document.select_step(keys[(keys.index(self._current) + count) % len(keys)])

    def toggle(self) -> None:
        step = self._document.plan.steps[self._current]
        if (on := getattr(step, "enabled", None)) is None:
            self._document.message.emit(f"{step.title} cannot be switched off")
        else:
            self._document.change_setting(step.key, "enabled", not on)

    @property
    def _current(self) -> str:
        """A plan may hold steps that its mode never applies, and those are not listed."""
        return self._document.step if self._document.step in self.rows else next(iter(self.rows))

    def _build(self) -> None:
        blank = QPixmap(self.style().pixelMetric(QStyle.PixelMetric.PM_IndicatorWidth), 1)
        blank.fill(Qt.GlobalColor.transparent)
        bold, height = self.font(), self.fontMetrics().height() + 4
        bold.setBold(True)
        with QSignalBlocker(self):
            self.clear()
            self.rows, self._shown = {}, None
            for title, steps in stages_of(self._document.observation).items():
                stage = QTreeWidgetItem(self, [title])
                stage.setFlags(Qt.ItemFlag.ItemIsEnabled)
                stage.setFont(TITLE, bold)
                stage.setSizeHint(TITLE, QSize(0, height + 4))
                stage.setFirstColumnSpanned(True)
                for step in steps:
                    row = self.rows[step.key] = QTreeWidgetItem(stage, [step.title])
                    row.setData(TITLE, Qt.ItemDataRole.UserRole, step.key)
                    row.setSizeHint(NOTE, QSize(0, height))
                    row.setFont(NOTE, small_font())
                    if "enabled" not in step.model_fields:
                        row.setIcon(TITLE, QIcon(blank))  # keeps the titles in line
            self.expandAll()
        self._refresh()
        self._follow_step()

    def _refresh(self) -> None:
        document = self._document
        if not document.is_open:
            return
        notes, stale = document.result.notes if document.result else {}, document.stale
        switches = {key: getattr(document.plan.steps.get(key), "enabled", None) for key in self.rows}
        if (state := (notes, switches, stale, theme().dark)) == self._shown:
            return
        self._shown = state
        with QSignalBlocker(self):
            for key, row in self.rows.items():
                on, note = switches[key], notes.get(key)
                if on is not None:
                    row.setCheckState(TITLE, Qt.CheckState.Checked if on else Qt.CheckState.Unchecked)
                note = None if on is False or (note and note.state == "off") else note
                row.setText(NOTE, _BAND_PREFIX.sub(" ", note_text(note)))
                paragraphs = full_note(note), getattr(document.plan.steps.get(key), "__doc__", "")
                for column in (TITLE, NOTE):
                    row.setToolTip(column, "".join(f"<p>{escape(each)}</p>" for each in paragraphs if each))
                row.setForeground(TITLE, theme().colour("muted" if on is False else "text"))
                row.setForeground(NOTE, theme().colour("faint" if stale else note_role(note)))

    def _follow_step(self) -> None:
        self.setCurrentItem(self.rows[self._current])

    def _choose(self, row: QTreeWidgetItem | None) -> None:
        if row and (key := row.data(TITLE, Qt.ItemDataRole.UserRole)):
            self._document.select_step(key)

    def _switch(self, row: QTreeWidgetItem) -> None:
        key = row.data(TITLE, Qt.ItemDataRole.UserRole)
        self._document.change_setting(key, "enabled", row.checkState(TITLE) == Qt.CheckState.Checked)
        self._document.select_step(key)
