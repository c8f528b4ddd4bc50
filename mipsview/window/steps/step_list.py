"""The steps by stage, each with its switch and what it did."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

from PyQt6.QtCore import QModelIndex, QRect, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QIcon, QPainter, QPixmap
from PyQt6.QtWidgets import QHeaderView, QStyle, QStyledItemDelegate, QStyleOptionViewItem, QTreeWidget, QTreeWidgetItem

from mipscore.analysis.self_calibration import is_self_calibrated
from mipscore.pipeline.steps import stages_of
from mipsview.document.document import Document
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.theme import theme

if TYPE_CHECKING:
    from mipscore.step import Note

TITLE, NOTE = range(2)
_MARGIN = 3
_BESIDE_SELF_CALIBRATION = {
    "redundancy": "On this array, Slow drift is an offset in each frame, and it is all that this step removes. The "
    "other settings apply to every term of the self-calibration.",
    "sources": "Find the sources, so that the median filters do not take their flux. Self-calibration needs no mask.",
}
"""The purposes of the steps that do less where the self-calibration takes the place of the map-maker."""


def note_text(note: Note | None, brief: bool = False) -> str:
    if note is None:
        return ""
    text = note.brief if brief else note.text
    return text if note.state == "done" else ": ".join(filter(None, [note.state, text]))


def full_note(note: Note | None) -> str:
    """With the time that it took. Steps that run in one pass report their total under one of them."""
    if note is None or note.seconds < 0.0005:
        return note_text(note)
    time = f"{note.seconds * 1000:.0f} ms" if note.seconds < 0.9995 else f"{note.seconds:.1f} s"
    return f"{note_text(note) or 'done'} ({time})"


def purpose_of(key: str, document: Document) -> str:
    """What a step of the plan is for."""
    if key in _BESIDE_SELF_CALIBRATION and is_self_calibrated(document.observation):
        return _BESIDE_SELF_CALIBRATION[key]
    return getattr(document.plan.steps.get(key), "__doc__", None) or ""


def note_role(note: Note | None) -> str:
    return "warning" if note and note.state in ("skipped", "estimated") else "muted"


class WrappedNotes(QStyledItemDelegate):
    """Gives a note as many lines as it needs. Qt's own wrapping would elide a long file name."""

    def __init__(self, tree: QTreeWidget) -> None:
        super().__init__(tree)
        self._tree = tree

    def _lay_out(self, option: QStyleOptionViewItem, index: QModelIndex) -> tuple[QStyleOptionViewItem, int, int]:
        """The item's style, the flags with which its text fits the column, and the height of that text."""
        option = QStyleOptionViewItem(option)
        self.initStyleOption(option, index)
        room = QRect(0, 0, max(self._tree.columnWidth(NOTE) - 2 * _MARGIN, 40), 10_000)
        for wrap in (Qt.TextFlag.TextWordWrap, Qt.TextFlag.TextWrapAnywhere):
            if (needed := option.fontMetrics.boundingRect(room, wrap.value, option.text)).width() <= room.width():
                break
        return option, wrap.value | Qt.AlignmentFlag.AlignVCenter.value, needed.height()

    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex) -> QSize:
        return QSize(0, max(self._lay_out(option, index)[2], self._tree.fontMetrics().height()) + 4)

    def paint(self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex) -> None:
        option, flags, _ = self._lay_out(option, index)
        text = option.text
        option.text = ""
        self._tree.style().drawControl(QStyle.ControlElement.CE_ItemViewItem, option, painter, self._tree)
        colours = option.palette
        selected = option.state & QStyle.StateFlag.State_Selected
        painter.save()
        painter.setFont(option.font)
        painter.setPen((colours.highlightedText() if selected else colours.text()).color())
        painter.drawText(option.rect.adjusted(_MARGIN, 0, -_MARGIN, 0), flags, text)
        painter.restore()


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
        self.setItemDelegateForColumn(NOTE, WrappedNotes(self))
        self.setVerticalScrollMode(QTreeWidget.ScrollMode.ScrollPerPixel)
        header.sectionResized.connect(self.scheduleDelayedItemsLayout)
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
        bold = self.font()
        height = self.fontMetrics().height() + 4
        bold.setBold(True)
        with QSignalBlocker(self):
            self.clear()
            self.rows = {}
            self._shown = None
            for title, steps in stages_of(self._document.observation).items():
                stage = QTreeWidgetItem(self, [title])
                stage.setFlags(Qt.ItemFlag.ItemIsEnabled)
                stage.setFont(TITLE, bold)
                stage.setSizeHint(TITLE, QSize(0, height + 4))
                stage.setFirstColumnSpanned(True)
                for step in steps:
                    row = self.rows[step.key] = QTreeWidgetItem(stage, [step.title])
                    row.setData(TITLE, Qt.ItemDataRole.UserRole, step.key)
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
        notes = document.outcome.notes if document.outcome else {}
        stale = document.stale
        switches = {key: getattr(document.plan.steps.get(key), "enabled", None) for key in self.rows}
        if (state := (notes, switches, stale, theme().dark)) == self._shown:
            return
        self._shown = state
        with QSignalBlocker(self):
            for key, row in self.rows.items():
                on = switches[key]
                note = notes.get(key)
                if on is not None:
                    row.setCheckState(TITLE, Qt.CheckState.Checked if on else Qt.CheckState.Unchecked)
                note = None if on is False or (note and note.state == "off") else note
                row.setText(NOTE, note_text(note, brief=True))
                paragraphs = full_note(note), purpose_of(key, document)
                for column in (TITLE, NOTE):
                    row.setToolTip(column, "".join(f"<p>{escape(each)}</p>" for each in paragraphs if each))
                row.setForeground(TITLE, theme().colour("muted" if on is False else "text"))
                role = "muted" if key == "sources" else note_role(note)  # a mask that no step needs is no fault
                row.setForeground(NOTE, theme().colour("faint" if stale else role))
        self.scheduleDelayedItemsLayout()

    def _follow_step(self) -> None:
        self.setCurrentItem(self.rows[self._current])

    def _choose(self, row: QTreeWidgetItem | None) -> None:
        if row and (key := row.data(TITLE, Qt.ItemDataRole.UserRole)):
            self._document.select_step(key)

    def _switch(self, row: QTreeWidgetItem) -> None:
        key = row.data(TITLE, Qt.ItemDataRole.UserRole)
        self._document.change_setting(key, "enabled", row.checkState(TITLE) == Qt.CheckState.Checked)
        self._document.select_step(key)
