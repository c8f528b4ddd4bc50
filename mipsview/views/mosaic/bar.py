"""The boxes in the row above the mosaic."""

import math

import numpy as np
from PyQt6.QtCore import QSize, pyqtSignal
from PyQt6.QtGui import QIcon, QImage, QPixmap
from PyQt6.QtWidgets import QComboBox, QLineEdit

from mipscore.analysis.sky.graticule import format_position
from mipscore.analysis.sky.maps import SkyMap
from mipscore.errors import InputError
from mipscore.io.tables.positions import parse_position
from mipsview.document.document import Document
from mipsview.views.mosaic.display import LAYERS, MosaicDisplay
from mipsview.views.mosaic.tool import Point
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.parts import select_data
from mipsview.widgets.plotting import scaling

_SWATCH = QSize(36, 12)


class ImageBox(QComboBox):
    """Chooses among the images that were opened together, such as the bands of an export."""

    def __init__(self, document: Document) -> None:
        super().__init__(toolTip="The image to show (Ctrl+B)", accessibleName="Image")
        self._document = document
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.activated.connect(document.images.switch_to)
        for signal in (document.images.changed, document.observation_changed, document.background.error_changed):
            signal.connect(self.fill)
        self.hide()

    def fill(self) -> None:
        names = [each.name for each in self._document.images.files]
        self.clear()
        self.addItems(name if len(name) < 44 else f"{name[:20]}…{name[-22:]}" for name in names)
        self.setCurrentIndex(self._document.images.index)
        self.setVisible(len(names) > 1)


class LayerBox(QComboBox):
    def __init__(self) -> None:
        super().__init__(toolTip="What the picture shows", accessibleName="What the picture shows")
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.offer(list(LAYERS))

    def offer(self, layers: list[str]) -> None:
        """The choice stays if it is among them."""
        if layers != [self.itemData(index) for index in range(self.count())]:
            chosen = self.currentData()
            self.blockSignals(True)
            self.clear()
            for layer in layers:
                self.addItem(layer.capitalize() if layer in LAYERS else layer, layer)
            select_data(self, chosen)
            self.blockSignals(False)
            self.setEnabled(len(layers) > 1)


class ColourBox(QComboBox):
    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(toolTip="Colour map. Differences always use the diverging one", accessibleName="Colour map")
        self._pane = display.main
        self.setIconSize(_SWATCH)
        for name in scaling.COLOUR_MAPS:
            colours = np.ascontiguousarray(scaling.colour_table(name, (0, 0, 0))[1:])
            strip = QImage(colours.tobytes(), len(colours), 1, colours.size, QImage.Format.Format_RGB888)
            self.addItem(QIcon(QPixmap.fromImage(strip.scaled(_SWATCH))), name)
        self.textActivated.connect(self._pane.set_colour_map)
        self._pane.recoloured.connect(self._follow)

    def _follow(self) -> None:
        self.setCurrentText("diverging" if self._pane.symmetric else self._pane.colour_map)
        self.setEnabled(not self._pane.symmetric)


class GoToBox(QLineEdit):
    """Takes RA and Dec, or x and y for an image that has no WCS."""

    found = pyqtSignal(tuple)
    """A `Point` on the image."""

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(accessibleName="Go to", minimumWidth=110, maximumWidth=200)
        self._display = display
        ShortcutsFirst(self)
        self.returnPressed.connect(self._go)
        display.changed.connect(self._prompt)
        self._prompt()

    def start_typing(self) -> None:
        self.setFocus()
        self.selectAll()

    def _prompt(self) -> None:
        on_sky = self._display.shown is None or self._display.shown.current.on_sky
        self.setPlaceholderText("Go to RA, Dec" if on_sky else "Go to x, y")
        example = "ICRS, as 83.2, -12.6 or 05:32:48 -12:36:00" if on_sky else "Pixels count from 1"
        self.setToolTip(f"{example} (Ctrl+G)")

    def _go(self) -> None:
        if self._display.shown and self.text().strip():
            try:
                self.found.emit(_locate(self._display.shown.current, self.text()))
            except InputError as error:
                self._display.document.message.emit(str(error))


def _locate(sky_map: SkyMap, text: str) -> Point:
    rows, columns = sky_map.grid.shape
    if sky_map.on_sky:
        x, y = sky_map.pixel_of(parse_position(text))
        extent = f"whose centre is at {format_position(*sky_map.position_of((columns - 1) / 2, (rows - 1) / 2))}"
    else:
        try:
            x, y = (float(each) - 1 for each in text.replace(",", " ").split())
        except ValueError:
            raise InputError(f"position {text!r}: expected x and y in pixels, such as 120, 45") from None
        extent = f"which has {columns} × {rows} pixels"
    if not (math.isfinite(x + y) and -0.5 <= x < columns - 0.5 and -0.5 <= y < rows - 0.5):
        raise InputError(f"That is off the image, {extent}")
    return x, y
