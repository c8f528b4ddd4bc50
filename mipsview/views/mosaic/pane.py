"""An image on the sky."""

from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QObject, pyqtSignal
from PyQt6.QtGui import QMouseEvent

from mipscore.analysis.sky.maps import SkyMap
from mipscore.mosaic.geometry.grid import Grid
from mipsview.views.mosaic.sky_marks import SkyMarks
from mipsview.widgets.parts import select_data
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.theme import theme


class SkyPane(ImageView):
    """Keeps the same sky in view when its grid changes. Its owner chooses the scale and shows the readout."""

    pressed = pyqtSignal(float, float)
    """x and y, counted from 0, before a click or a drag is recognised."""
    recoloured = pyqtSignal()

    def __init__(self) -> None:
        super().__init__("99.5%", "asinh")
        self.marks = SkyMarks(self.canvas.view_box)
        self.canvas.rename(self._ring, "sky pixel")
        self.canvas.rename(self._missing, "no data")
        # The compass, the scale bar and the grid say where things are, and leave the room to the sky.
        for side in ("left", "bottom"):
            self.canvas.plot_item.hideAxis(side)
        self.canvas.plot_item.layout.setContentsMargins(8, 4, 8, 2)
        for widget in (self.readout, self.limits_box, self.stretch_box):
            widget.hide()
        self.canvas.viewport().installEventFilter(self)

    @property
    def scale(self) -> float:
        """Image pixels to each pixel of the screen."""
        box = self.canvas.view_box
        return float(box.viewRect().width() / max(box.width(), 1))

    @property
    def centre(self) -> tuple[float, float]:
        """x and y, counted from 0."""
        point = self.canvas.view_box.viewRect().center()
        return point.x() - 1, point.y() - 1

    def show_sky(self, image: np.ndarray, on: SkyMap, unit: str, limits: tuple[float, float], symmetric: bool) -> None:
        """`image` has the pixels of `on`."""
        old = self.marks.grid
        zoomed = not self.canvas.fitted
        centre = self.centre
        scale = self.scale
        self.set_image(image, unit, limits, symmetric=symmetric)
        grid = self.marks.grid = on.grid if on.on_sky else None
        if old is not None and grid is not None and zoomed and old != grid:
            x, y = (float(each) for each in grid.to_pixel(*old.to_sky(*centre)))
            scale *= old.pixel_size / grid.pixel_size
            reach = scale * self.canvas.view_box.width() / 2
            if -reach < x < grid.shape[1] + reach and -reach < y < grid.shape[0] + reach:
                self.canvas.look_at(x + 1, y + 1, scale)
            else:
                self.canvas.zoom_to_fit()

    def follow(self, other: "SkyPane") -> None:
        self.canvas.look_at(other.centre[0] + 1, other.centre[1] + 1, other.scale)

    def take_colours(self, other: "SkyPane") -> None:
        theirs = other._colour_map, other._bias, other._contrast
        if (self._colour_map, self._bias, self._contrast) != theirs:
            self._colour_map, self._bias, self._contrast = theirs
            self._recolour()

    def choose_stretch(self, stretch: str) -> None:
        """Without a redraw, and keeping the contrast."""
        self.stretch_box.blockSignals(True)
        select_data(self.stretch_box, stretch)
        self.stretch_box.blockSignals(False)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        presses = QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick
        if isinstance(event, QMouseEvent) and event.type() in presses:
            point = self.canvas.view_box.mapSceneToView(self.canvas.mapToScene(event.position().toPoint()))
            self.pressed.emit(point.x() - 1, point.y() - 1)
        return False

    def _recolour(self) -> None:
        super()._recolour()
        self.canvas.view_box.setBackgroundColor(theme().colour("missing"))
        self.recoloured.emit()


class Outline:
    """A line or a set of symbols, the same on every pane. A line has a dark edge, so that it shows on any sky."""

    def __init__(
        self, panes: Sequence[SkyPane], name: str, colour: str, dashed: bool = False, symbol: str = "", size: float = 8
    ) -> None:
        self.items = []
        for canvas in (pane.canvas for pane in panes):
            if symbol:
                self.items.append(canvas.add_points(name, colour, symbol, size, bounds=False))
            else:
                edge = pg.PlotCurveItem(pen=pg.mkPen((0, 0, 0, 90), width=3), connect="finite", antialias=True)
                self.items.append(canvas.add_item(edge, bounds=False))
                self.items.append(canvas.add_curve(name, colour, 1.5, dashed=dashed, bounds=False))

    def set(self, x: Sequence[float] | np.ndarray = (), y: Sequence[float] | np.ndarray = ()) -> None:
        """Grid pixels counted from 0; NaN breaks a line. With no arguments, nothing is drawn."""
        for item in self.items:
            kept = np.isfinite(np.add(x, y)) | isinstance(item, pg.PlotCurveItem)
            item.setData(np.add(x, 1.0)[kept], np.add(y, 1.0)[kept])

    def set_circles(self, grid: Grid, x: float, y: float, *radii: float) -> None:
        """Circles on the sky, with radii in arcsec. They are ellipses where the grid's pixels are not square."""
        scale = grid.scale_at(x, y)
        angles = np.linspace(0, 2 * np.pi, 97)
        along = np.array([np.cos(angles), np.sin(angles)])
        turn = np.append(np.exp(1j * angles) * (1 / np.hypot(*(scale @ along))), np.nan)
        path = complex(x, y) + np.outer(radii, turn).ravel()
        self.set(path.real, path.imag)
