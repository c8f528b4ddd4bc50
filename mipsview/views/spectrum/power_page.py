"""A Total Power observation: the levels of the sky and the dark position, and their difference."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QSplitter

from mipscore.calibration.chopped.chopping import TotalPower
from mipsview.document.document import Document
from mipsview.views.spectrum.levels import LevelPlot
from mipsview.views.spectrum.slit_pane import live_columns
from mipsview.widgets.plotting.image_view import ImageView


class PowerPage(QSplitter):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.image = ImageView()
        self.levels = LevelPlot(document, "Array mean (MJy/sr)")
        self.differences = LevelPlot(document, "Sky − dark (MJy/sr)")
        self.differences.view_box.setXLink(self.levels.view_box)
        self.mean = self.differences.add_curve("mean", "accent")
        self._limits = self.differences.add_curve("± 1σ of the mean", "accent", 1, dashed=True)
        right = QSplitter(Qt.Orientation.Vertical)
        for plot in (self.levels, self.differences):
            plot.plot_item.getAxis("left").setWidth(66)
            right.addWidget(plot)
        self.addWidget(self.image)
        self.addWidget(right)
        self.setSizes([350, 600])
        self.image.pixel_clicked.connect(lambda y, x: document.select(pixel=(y, x)))

    def show_power(self, power: TotalPower | None, why_not: str) -> None:
        for canvas in (self.image.canvas, self.levels, self.differences):
            canvas.set_placeholder("" if power else why_not)
            canvas.set_stale(self._document.stale)
        self.levels.show_levels(power.levels if power else None)
        self.differences.show_levels(power.differences if power else None)
        if power is None:
            self.image.set_image(None)
            return
        label = "Sky − dark (MJy/sr)" if power.absolute else "Sky and instrument (MJy/sr)"
        self.differences.set_labels(y=label)
        self.image.set_image(live_columns(power.image, self._document), label)
        self.image.set_marker(self._document.pixel)
        start, end = self._document.observation.dces["time"][[0, -1]]
        low = power.brightness - power.error
        high = power.brightness + power.error
        self.mean.setData([start, end], [power.brightness] * 2)
        self._limits.setData([start, end, end, start, end], [low, low, float("nan"), high, high])
