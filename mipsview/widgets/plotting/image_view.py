"""An image with DS9's habits."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from PyQt6.QtCore import QPoint, QPointF, Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QVBoxLayout, QWidget

from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label
from mipsview.widgets.parts import select_data
from mipsview.widgets.plotting import scaling
from mipsview.widgets.plotting.image_canvas import ImageCanvas
from mipsview.widgets.theme import theme

Pixel = tuple[int, int]

_SQUARE_X, _SQUARE_Y = np.array([[0.5, 1.5, 1.5, 0.5, 0.5], [0.5, 0.5, 1.5, 1.5, 0.5]])


class ImageView(QWidget):
    """y is up. The wheel zooms, a drag pans, a right drag sets contrast, and the arrows move the marked pixel.

    Methods and signals use array indices (y, x), from 0; the axes and the readout count from 1. Overlays are added
    to `canvas` (see `Canvas`), where element [y, x] is centred on (x + 1, y + 1); pass `bounds=False`.
    `canvas.view_box` is pyqtgraph's, for linking two images. `controls` is the row above the image.
    """

    pixel_clicked = pyqtSignal(int, int)
    """(y, x), by a click or an arrow key. The marker moves only when you call `set_marker`."""
    pixel_shift_clicked = pyqtSignal(int, int)
    """(y, x), by a click with Shift or Ctrl."""
    dragged = pyqtSignal(tuple, tuple, bool)
    """After `set_drag_reported(True)`: start and present (y, x) as fractional indices, and whether it has ended."""
    scale_changed = pyqtSignal()

    def __init__(self, limits: str = "zscale", stretch: str = "linear", colour_map: str = "grey") -> None:
        super().__init__()
        self.canvas = ImageCanvas()
        self.marker: Pixel | None = None
        self.limits = (0.0, 1.0)
        """The values at the ends of the colour bar."""
        self.describe: Callable[[int, int], str] | None = None
        """Set it to add text about pixel (y, x), such as its sky position, to the readout."""
        self.readout = Label(role="muted", elide=True)
        self.limits_box = self._choice(scaling.LIMITS, limits, "Limits of the colour bar")
        self.stretch_box = self._choice(scaling.STRETCHES, stretch, "Stretch")
        self._colour_map = colour_map
        self._bias = 0.5
        self._contrast = 1.0
        self._fixed: tuple[float, float] | None = None
        self._symmetric = False
        self._hover = (math.nan, math.nan)
        self._missing = self.canvas.add_points("no value", "missing", "s", 9, bounds=False)
        self._outline = self.canvas.add_curve("", "#000000", 3.5, bounds=False)
        self._box = self.canvas.add_curve("", "#3dff8b", 1.5, bounds=False)
        self._ring = self.canvas.add_points("", "#3dff8b", "o", 15, filled=False, bounds=False)
        for marker in (self._outline, self._box, self._ring):
            marker.setZValue(1)  # above the overlays
        self._lay_out()
        self._connect()
        self._recolour()

    @property
    def image(self) -> np.ndarray | None:
        return self.canvas.values

    @property
    def colour_map(self) -> str:
        return self._colour_map

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    def set_image(
        self,
        image: np.ndarray | None,
        unit: str = "",
        limits: tuple[float, float] | None = None,
        *,
        symmetric: bool = False,
        steady: bool = False,
    ) -> None:
        """Show a 2-D array, or nothing. The zoom stays unless the shape changes.

        `unit` labels the colour bar, such as "Slope (DN/s)"; the readout uses the part in brackets. `limits` holds
        over the user's choice. `symmetric` centres the limits on 0 and uses a diverging map, for differences.
        `steady` keeps the limits of the image before, for a drag that changes a few pixels.
        """
        self.canvas.image_item.setVisible(image is not None)
        if image is None:
            self.canvas.values = None
            return
        self._fixed = limits
        self.limits_box.setEnabled(limits is None)
        if symmetric != self._symmetric:
            self._symmetric = symmetric
            self._recolour()
        self.canvas.set_values(image, unit)
        self._rescale(steady=steady)
        self._show_readout()

    def set_marker(self, pixel: Pixel | None) -> None:
        self.marker = pixel
        x, y = (_SQUARE_X + pixel[1], _SQUARE_Y + pixel[0]) if pixel else (np.empty(0), np.empty(0))
        self._outline.setData(x, y)
        self._box.setData(x, y)
        large = self.image is not None and max(self.image.shape) > 64
        self._ring.setData(*((x[:1] + 0.5, y[:1] + 0.5) if large else ()))
        self._show_readout()

    def set_stale(self, stale: bool) -> None:
        self.canvas.set_stale(stale)

    def set_colour_map(self, name: str) -> None:
        """A key of `scaling.COLOUR_MAPS`."""
        self._colour_map = name
        self._recolour()

    def set_drag_reported(self, reported: bool) -> None:
        """Make a left drag emit `dragged`, for drawing and selecting. The middle button still pans."""
        self.canvas.view_box.reports = reported

    def add_control(self, widget: QWidget) -> None:
        """Put a widget above the image, after the earlier ones and to the left of the scale boxes."""
        self.controls.insertWidget(self.controls.count() - 3, widget)

    def point_of(self, y: float, x: float) -> QPoint:
        """Where the centre of a pixel lies in `canvas.viewport()`."""
        return self.canvas.point_at(x + 1, y + 1)

    def reset_contrast(self) -> None:
        self._bias = 0.5
        self._contrast = 1.0
        self._recolour()

    def _choice(self, choices: Sequence[str], current: str, tip: str) -> QComboBox:
        box = QComboBox()
        for key in choices:
            box.addItem(key, key)
            box.setItemData(box.count() - 1, scaling.HELP.get(key), Qt.ItemDataRole.ToolTipRole)
        select_data(box, current)
        box.setToolTip(tip)
        box.setAccessibleName(tip)
        box.currentIndexChanged.connect(self._choose_scale)
        return box

    def _lay_out(self) -> None:
        self.controls = QHBoxLayout()
        self.controls.addStretch()
        self.controls.addWidget(self.limits_box)
        self.controls.addWidget(self.stretch_box)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addLayout(self.controls)
        layout.addWidget(self.canvas, 1)
        layout.addWidget(self.readout)

    def _connect(self) -> None:
        canvas = self.canvas
        canvas.menu.addSeparator()
        canvas.menu.addAction("Reset contrast", self.reset_contrast)
        if maps := canvas.menu.addMenu("Colour map"):
            for name in scaling.COLOUR_MAPS:
                maps.addAction(name, lambda name=name: self.set_colour_map(name))
        canvas.clicked.connect(self._on_click)
        canvas.moved.connect(self._on_move)
        canvas.arrow_pressed.connect(self._on_arrow)
        canvas.view_box.dragged.connect(self._on_drag)
        canvas.view_box.contrast_dragged.connect(self._on_contrast)
        theme().changed.connect(self._recolour)

    def _choose_scale(self) -> None:
        self.reset_contrast()
        self._rescale()
        self.scale_changed.emit()

    def _rescale(self, *, steady: bool = False) -> None:
        if self.image is None:
            return
        low, high = self._fixed or (
            self.limits if steady else scaling.find_limits(self.image, self.limits_box.currentData())
        )
        if self._symmetric:
            low, high = -max(-low, high), max(-low, high)
        self.limits = (low, high) if high > low else (low, low + 1)
        stretch = "linear" if self._symmetric else self.stretch_box.currentData()
        indices = scaling.quantise(self.image, self.limits, stretch)
        self.canvas.draw(indices, scaling.quantise(np.linspace(0, 1, 512)[None], (0, 1), stretch), self.limits)
        self._missing.setData(*(() if indices.all() else ([-1e6], [-1e6])))  # far off, for the legend's sake

    def _recolour(self) -> None:
        missing = theme().colour("missing")
        name = "diverging" if self._symmetric else self._colour_map
        table = scaling.colour_table(name, (missing.red(), missing.green(), missing.blue()), self._bias, self._contrast)
        self.canvas.image_item.setLookupTable(table)
        self.canvas.bar_item.setLookupTable(table)

    def _pixel_at(self, x: float, y: float) -> Pixel | None:
        rows, columns = self.canvas.extent
        if not (rows.start <= y - 0.5 < rows.stop and columns.start <= x - 0.5 < columns.stop):
            return None
        return math.floor(y - 0.5), math.floor(x - 0.5)

    def _show_readout(self) -> None:
        pixel = self._pixel_at(*self._hover) or (self.marker and self._pixel_at(self.marker[1] + 1, self.marker[0] + 1))
        if not pixel or self.image is None:
            self.readout.clear()
            return
        value = float(self.image[pixel])
        unit = self.canvas.unit
        unit = unit.partition("(")[2].rstrip(")") if "(" in unit else unit
        text = "no value" if math.isnan(value) else f"{value if math.isinf(value) else with_error(value, 0)} {unit}"
        parts = [f"x {pixel[1] + 1}  y {pixel[0] + 1}", text]
        self.readout.setText("  ·  ".join(filter(None, [*parts, self.describe(*pixel) if self.describe else ""])))

    def _on_click(self, x: float, y: float, modifiers: Qt.KeyboardModifier) -> None:
        if pixel := self._pixel_at(x, y):
            held = modifiers & (Qt.KeyboardModifier.ShiftModifier | Qt.KeyboardModifier.ControlModifier)
            (self.pixel_shift_clicked if held else self.pixel_clicked).emit(*pixel)

    def _on_move(self, x: float, y: float) -> None:
        self._hover = x, y
        self._show_readout()

    def _on_arrow(self, up: int, right: int) -> None:
        self._hover = math.nan, math.nan
        if self.marker and (pixel := self._pixel_at(self.marker[1] + 1 + right, self.marker[0] + 1 + up)):
            self.pixel_clicked.emit(*pixel)

    def _on_drag(self, start: QPointF, now: QPointF, finished: bool) -> None:
        self.dragged.emit((start.y() - 1, start.x() - 1), (now.y() - 1, now.x() - 1), finished)

    def _on_contrast(self, right: float, down: float) -> None:
        self._bias = min(max(self._bias + right, 0.0), 1.0)
        self._contrast = min(max(self._contrast * 10 ** (-2 * down), 0.1), 20.0)
        self._recolour()
