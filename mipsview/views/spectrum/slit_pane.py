"""The on − off image with the extraction aperture, which can be dragged."""

from typing import Any

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QComboBox, QSplitter

from mipscore.calibration.chopped.slit import ExtractionSettings, SlitPosition
from mipscore.calibration.chopped.spectrum import Spectrum
from mipsview.document.document import Document
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.plotting.plot import Plot


def live_columns(image: np.ndarray, document: Document) -> np.ndarray:
    """Without the dead right half of the 70 µm array. Pixels keep their numbers."""
    return image[:, : np.flatnonzero(~document.observation.dead.all(axis=0))[-1] + 1]


class SlitPane(QSplitter):
    """Shows the slit position of the selected DCE."""

    def __init__(self, document: Document) -> None:
        super().__init__(Qt.Orientation.Vertical)
        self._document = document
        self._spectrum: Spectrum | None = None
        self.image = ImageView("min-max", "asinh")
        self.profile = Plot("x (pixel)", "On − off (MJy/sr)")
        self.position_box = QComboBox(toolTip="The nod position to show", accessibleName="Slit position")
        self.position_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.image.add_control(self.position_box)
        self.image.describe = self._describe
        self._outline = self.image.canvas.add_curve("aperture", "orange", 2, bounds=False)
        self._bars = self.profile.add_error_bars("muted")
        self._steps = self.profile.add_curve("mean of rows 2–20")
        self.centre = self.profile.add_line("centre", "green", vertical=True, movable=True)
        self.edges = [self.profile.add_line(name, "orange", vertical=True, movable=True) for name in ("edges", "")]
        self.profile.setToolTip("Drag the centre to move the aperture, or an edge to change its width")
        self.addWidget(self.image)
        self.addWidget(self.profile)
        self.setSizes([400, 150])
        self.centre.sigDragged.connect(self._move)
        for line in self.edges:
            line.sigDragged.connect(self._widen)
        for line in (self.centre, *self.edges):
            line.sigPositionChangeFinished.connect(self._end_drag)
        self.position_box.activated.connect(self._choose_position)
        self.image.pixel_clicked.connect(lambda y, x: document.select(pixel=(y, x)))

    def show_spectrum(self, spectrum: Spectrum | None, why_not: str) -> None:
        self._spectrum = spectrum
        for canvas in (self.image.canvas, self.profile):
            canvas.set_placeholder("" if spectrum else why_not)
            canvas.set_stale(self._document.stale)
        self.position_box.setVisible(spectrum is not None and len(spectrum.positions) > 1)
        if spectrum is None:
            self.image.set_image(None)
            return
        if self.position_box.count() != len(spectrum.positions):
            self.position_box.clear()
            self.position_box.addItems([f"Position {number + 1}" for number in range(len(spectrum.positions))])
        away = [np.abs(each.dces - self._document.dce).min() for each in spectrum.positions]
        self.position_box.setCurrentIndex(int(np.argmin(away)))
        self.image.set_image(live_columns(self._position.image.value, self._document), "On − off (MJy/sr)")
        self.image.set_marker(self._document.pixel)
        value, error = self._position.profile()
        x = np.arange(1, len(value) + 1)
        known = np.isfinite(value)
        self._steps.setData(np.column_stack([x - 0.5, x + 0.5])[known].ravel(), np.repeat(value[known], 2))
        self._bars.setData(x=x[known], y=value[known], height=2 * error[known])
        self._show_aperture(len(spectrum.wavelength))

    @property
    def _position(self) -> SlitPosition:
        assert self._spectrum is not None
        return self._spectrum.positions[self.position_box.currentIndex()]

    @property
    def _column(self) -> float:
        """Under the present plan, which the result may not have caught up with."""
        by_hand = self._document.plan[ExtractionSettings].column
        return by_hand + self._position.offset if by_hand else self._position.column

    def _show_aperture(self, rows: int) -> None:
        settings = self._document.plan[ExtractionSettings]
        column = self._column
        bottom, top = self._position.trace(settings)[[0, rows - 1]] + column - self._position.column
        half = settings.width / 2
        x = np.array([bottom - half, bottom + half, top + half, top - half, bottom - half])
        self._outline.setData(x, np.array([0.5, 0.5, rows + 0.5, rows + 0.5, 0.5]))
        for line, at in zip((self.centre, *self.edges), (column, column - half, column + half), strict=True):
            if not line.moving:
                line.setValue(at)

    def _describe(self, y: int, x: int) -> str:
        wavelength = np.empty(0) if self._spectrum is None else self._spectrum.wavelength
        return f"{wavelength[y]:.1f} µm" if y < len(wavelength) else "not extracted"

    def _choose_position(self) -> None:
        self._document.select(dce=int(self._position.dces[0]))

    def _move(self, line: Any) -> None:
        if self._spectrum is not None:
            self._change("column", np.clip(line.value() - self._position.offset, 1, 32))

    def _widen(self, line: Any) -> None:
        if self._spectrum is not None:
            self._change("width", np.clip(2 * abs(line.value() - self._column), 1, 16))

    def _change(self, name: str, value: float) -> None:
        self._document.change_setting(ExtractionSettings.key, name, round(float(value), 1), dragging=True)

    def _end_drag(self) -> None:
        self._document.end_drag()
        if self._spectrum is not None:
            self._show_aperture(len(self._spectrum.wavelength))
