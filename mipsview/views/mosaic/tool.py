"""The base class of the tools beside the mosaic."""

from typing import ClassVar

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDoubleSpinBox, QVBoxLayout, QWidget

from mipsview.views.mosaic.display import MosaicDisplay, MosaicLayers
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.label import Label

Point = tuple[float, float]
"""x and y on the grid, counted from 0."""


class Tool(QWidget):
    """The tool whose tab is in front has the mouse on the mosaic, and only its marks are drawn there."""

    title: ClassVar[str]
    hint: ClassVar[str]

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__()
        self.display = display
        self.document = display.document
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(6, 6, 4, 2)
        self.column.setSpacing(4)
        self.hint_label = Label(self.hint, "muted", wrap=True)
        self.column.addWidget(self.hint_label)

    def refresh(self, shown: MosaicLayers) -> None:
        """Catch up with the mosaic and the document."""

    def deactivate(self) -> None:
        """Take the tool's marks off the mosaic."""

    def click(self, shown: MosaicLayers, point: Point) -> None:
        """A left click on the mosaic."""

    def hover(self, shown: MosaicLayers, point: Point) -> None:
        """`point` is NaN once the pointer has left."""

    def handle_at(self, shown: MosaicLayers, point: Point, reach: float) -> str:
        """What a drag from here would take hold of, within `reach` grid pixels. If nothing, the drag pans."""
        return ""

    def cursor_for(self, handle: str) -> Qt.CursorShape:
        return Qt.CursorShape.SizeAllCursor if handle else Qt.CursorShape.ArrowCursor

    def drag(self, shown: MosaicLayers, handle: str, start: Point, now: Point, finished: bool) -> None:
        """A left drag of what `handle_at` named."""

    def refresh_if_visible(self) -> None:
        """Refresh after a change within the tool."""
        if self.display.shown and self.isVisible():
            self.refresh(self.display.shown)


def radius_box(name: str, low: float) -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setRange(low, 7200)
    box.setDecimals(1)
    box.setSuffix("″")
    box.setKeyboardTracking(False)
    box.setToolTip(name)
    box.setAccessibleName(name)
    ShortcutsFirst(box)
    return box
