"""The mosaic preview in the Stims view."""

import numpy as np
from PyQt6.QtWidgets import QComboBox

from mipscore.analysis.latent_effect import source_near
from mipscore.analysis.vetting.source import ChosenSource
from mipsview.document.document import Document
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.theme import theme


class MosaicPreview(ImageView):
    """The latest mosaic, or what the last change did to it. A click chooses the source whose flux is followed."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self._shown: object = None
        self.kind_box = QComboBox()
        self.kind_box.addItem("Mosaic (MJy/sr)", False)
        self.kind_box.addItem("Change (MJy/sr)", True)
        self.kind_box.setAccessibleName("Preview")
        self.kind_box.setToolTip("The mosaic, or the mosaic minus the one from before the last change")
        self.kind_box.currentIndexChanged.connect(self.refresh)
        self.add_control(self.kind_box)
        self.stretch_box.hide()
        self.readout.hide()
        self.canvas.legend.names.clear()
        for side in ("left", "bottom"):
            self.canvas.plot_item.hideAxis(side)
        self.canvas.plot_item.layout.setContentsMargins(10, 4, 10, 0)
        self.aperture = self.canvas.add_curve("", "green", 1.5, bounds=False)
        self.canvas.setToolTip("Click a source to follow its flux.")
        self._circled: object = None
        self.pixel_clicked.connect(self._choose_source)
        theme().changed.connect(self._hide_bar_label)

    def refresh(self) -> None:
        document = self._document
        result = document.result
        previous = document.previous_result
        change = self.kind_box.currentData()
        self.set_stale(document.stale)
        if (result, change) == self._shown:
            return
        self._shown = (result, change)
        reason = ""
        if result is None:
            reason = "The mosaic follows."
        elif not change:
            self.set_image(result.sci, "Mosaic (MJy/sr)")
        elif previous is None or previous.sky.mosaic.grid != result.sky.mosaic.grid:
            reason = "Change something to see what it does to the mosaic."
        else:
            self.set_image(np.subtract(result.sci, previous.sci), "Change (MJy/sr)", symmetric=True)
        self._hide_bar_label()
        self.canvas.set_placeholder(reason)

    def show_source(self, source: ChosenSource | None) -> None:
        grid = self._document.result.sky.mosaic.grid if self._document.result else None
        if (source, grid) == self._circled:
            return
        self._circled = source, grid
        if source is None or grid is None:
            self.aperture.setData()
            return
        x, y = grid.to_pixel(*source.position)
        radii = np.array([source.aperture.radius, source.aperture.outer]) / grid.pixel_size
        circle = np.outer(radii, np.append(np.exp(2j * np.pi * np.linspace(0, 1, 33)), np.nan)).ravel()
        self.aperture.setData(x + 1 + circle.real, y + 1 + circle.imag)

    def _choose_source(self, y: int, x: int) -> None:
        if result := self._document.result:
            self._document.choose_source(source_near(result, (x, y)))

    def _hide_bar_label(self) -> None:
        """The box above names the unit, and the picture needs the room."""
        self.canvas.bar_axis.showLabel(False)
