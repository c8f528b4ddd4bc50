"""An SED observation: the slit, the spectrum, and the DCEs behind it."""

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QSplitter

from mipscore.calibration.chopped.spectrum import Spectrum
from mipsview.document.document import Document
from mipsview.views.spectrum.levels import LevelPlot
from mipsview.views.spectrum.slit_pane import SlitPane
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.theme import SERIES

_NOTABLY_FILLED = 0.02


class SpectrumPlot(Plot):
    """A click selects the row, at the centre of the aperture."""

    def __init__(self, document: Document) -> None:
        super().__init__("Wavelength (µm)", "")
        self._document = document
        self._spectrum: Spectrum | None = None
        self._positions = [
            self.add_points(f"position {number + 1}", role, symbol, 6, filled=False)
            for number, (role, symbol) in enumerate(SERIES[:4])
        ]
        self._line = self.add_curve("", "accent", 1)
        self.bars = self.add_error_bars("accent")
        self.points = self.add_points("spectrum ± 1σ", "accent", "o", 6)
        self._filled = self.add_points("bad pixels filled in", "red", "x", 10)
        self._selected = self.add_points("selected row", "text", "o", 16, filled=False)
        self._zero = self.add_line()
        self.clicked.connect(self._select)

    def show_spectrum(self, spectrum: Spectrum | None) -> None:
        self._spectrum = spectrum
        if spectrum is None:
            return
        self.set_labels(y="Flux density (Jy)" if spectrum.calibrated else "Uncalibrated signal (MJy/sr × pixels)")
        wavelength = spectrum.wavelength
        (flux, error) = spectrum.flux
        known = np.isfinite(flux)
        self._line.setData(wavelength, flux)
        self.bars.setData(x=wavelength[known], y=flux[known], height=2 * error[known])
        selected = np.arange(len(flux)) == self._document.pixel[0]
        marks = (self.points, known), (self._filled, spectrum.filled > _NOTABLY_FILLED), (self._selected, selected)
        for points, rows in marks:
            points.setData(wavelength[rows & known], flux[rows & known])
        several = spectrum.signals if len(spectrum.signals) > 1 else []
        for number, points in enumerate(self._positions):
            own = spectrum.as_flux(several[number]).value if number < len(several) else np.full(len(flux), np.nan)
            points.setData(wavelength[np.isfinite(own)], own[np.isfinite(own)])
            name = f"position {number + 1}"
            apart = number < len(several) and not spectrum.positions[number].on_target
            self.rename(points, f"{name}, not in the mean" if apart else name)

    def _select(self, x: float, y: float) -> None:
        spectrum = self._spectrum
        document = self._document
        if spectrum and (row := self.nearest(x, y, spectrum.wavelength, spectrum.flux.value)) is not None:
            position = min(spectrum.positions, key=lambda each: np.abs(each.dces - document.dce).min())
            document.select(pixel=(row, round(position.column) - 1))


class SedPage(QSplitter):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.slit = SlitPane(document)
        self.spectrum = SpectrumPlot(document)
        self.levels = LevelPlot(document, "In aperture (MJy/sr)")
        right = QSplitter(Qt.Orientation.Vertical)
        right.addWidget(self.spectrum)
        right.addWidget(self.levels)
        right.setSizes([380, 170])
        self.addWidget(self.slit)
        self.addWidget(right)
        self.setSizes([350, 600])

    def show_spectrum(self, spectrum: Spectrum | None, why_not: str) -> None:
        self.slit.show_spectrum(spectrum, why_not)
        self.spectrum.show_spectrum(spectrum)
        self.levels.show_levels(spectrum.levels if spectrum else None)
        for plot in (self.spectrum, self.levels):
            plot.set_placeholder("" if spectrum else why_not)
            plot.set_stale(self._document.stale)
