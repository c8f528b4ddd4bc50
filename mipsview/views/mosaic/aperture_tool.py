"""The flux in an aperture that the user drags about."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QApplication, QCheckBox, QComboBox, QGridLayout, QPushButton

from mipscore.frontend.analysis import (
    Aperture,
    ChosenSource,
    Photometry,
    SkyMap,
    brightest,
    centroid,
    format_position,
    measure_aperture,
    radial_profile,
    standard_apertures,
    usual_aperture,
)
from mipscore.frontend.observations import Array
from mipscore.frontend.reduction import Result
from mipsview.views.mosaic.display import MosaicDisplay, MosaicLayers
from mipsview.views.mosaic.flux_table import PhotometryTable, change_text
from mipsview.views.mosaic.pane import Outline
from mipsview.views.mosaic.tool import Point, Tool, radius_box
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot

_COLOUR = "#ff5fc4"
_SMALLEST = 0.5
"""Arcsec: the least radius, and the least width of the annulus."""


@dataclass(frozen=True, eq=False)
class ApertureMeasurement:
    position: tuple[float, float]
    aperture: Aperture
    now: Photometry
    then: Photometry | None
    """In A."""
    before: float
    """The flux before the last rerun."""
    profiles: list[tuple[np.ndarray, np.ndarray]]


def _measure(
    shown: MosaicLayers, previous: Result | None, position: tuple[float, float], aperture: Aperture, array: Array
) -> ApertureMeasurement:
    maps = [shown.current, *([shown.reference] if shown.reference and shown.comparable else [])]
    reach = 1.15 * max(aperture.radius, aperture.outer)
    before = math.nan
    if previous is not None and not (shown.reference and shown.reference.result is previous):
        before = measure_aperture(previous.sky.mosaic, *SkyMap.of(previous).pixel_of(position), aperture, array).flux
    then = shown.reference.measure(position, aperture, array) if shown.reference else None
    profiles = [radial_profile(each.mosaic, *each.pixel_of(position), reach) for each in maps]
    return ApertureMeasurement(
        position, aperture, shown.current.measure(position, aperture, array), then, before, profiles
    )


class ApertureTool(Tool):
    title = "Aperture"
    hint = "Click or drag to place it; drag a circle to resize it."

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(display)
        self.position: tuple[float, float] | None = None
        """RA and Dec, which all bands share."""
        self.reading: ApertureMeasurement | None = None
        self._apertures: dict[Array, Aperture] = {}
        self._listed: Array | None = None
        self._asked: object = None
        self._held: Point | None = None
        self._circle = Outline(display.panes, "aperture", _COLOUR)
        self._annulus = Outline(display.panes, "annulus", _COLOUR, dashed=True)
        self._build_controls()
        self.table, self.changes, self.note = PhotometryTable(), Label(wrap=True), Label(role="muted", wrap=True)
        self.plot = Plot("Radius (arcsec)", "Mean (MJy/sr)")
        self._curves = self.plot.add_curve("now"), self.plot.add_curve("A", "orange", dashed=True)
        self._sky = self.plot.add_line("sky", "green")
        self._edges = [self.plot.add_line("" if n else "radii", "hand", vertical=True) for n in range(3)]
        for widget in (self.table, self.changes, self.note):
            self.column.addWidget(widget)
        self.column.addWidget(self.plot, 1)
        display.opened.connect(self._forget)
        self.document.source_changed.connect(self._follow_source)

    @property
    def aperture(self) -> Aperture:
        array = self.document.observation.array
        return self._apertures.get(array) or usual_aperture(array)

    def refresh(self, shown: MosaicLayers) -> None:
        document, aperture, current = self.document, self.aperture, shown.current
        if self.position is None or not current.is_near(self.position):
            picked = self.display.picked
            self.position = (
                picked if picked and current.is_near(picked) else current.position_of(*brightest(current.mosaic))
            )
        x, y = current.pixel_of(self.position)
        self._circle.set_circles(current.grid, x, y, aperture.radius)
        self._annulus.set_circles(current.grid, x, y, *([aperture.inner, aperture.outer] if aperture.outer else []))
        self._show_radii(aperture)
        self.table.set_stale(document.stale)
        self.plot.set_stale(document.stale)
        asked = shown, document.previous_result, self.position, aperture, document.observation.array
        if asked != self._asked:
            self._asked = asked
            document.submit("mosaic aperture", partial(_measure, *asked), self._show_reading, live=True)

    def deactivate(self) -> None:
        self._asked = self._held = self.reading = None
        self._circle.set()
        self._annulus.set()

    def click(self, shown: MosaicLayers, point: Point) -> None:
        self.position = shown.current.position_of(*point)
        self._place()

    def handle_at(self, shown: MosaicLayers, point: Point, reach: float) -> str:
        if self.position is None:
            return ""
        aperture, size = self.aperture, shown.current.grid.pixel_size
        distance = float(shown.current.grid.separation(point, shown.current.pixel_of(self.position)))
        names = ("radius", "inner", "outer") if aperture.outer else ("radius",)
        nearest = min(names, key=lambda name: abs(getattr(aperture, name) - distance))
        # A circle that is small on the screen can only be moved, or there would be nowhere to take hold of it.
        if aperture.radius > 2 * reach * size > 2 * abs(getattr(aperture, nearest) - distance):
            return nearest
        return "centre" if distance < max(aperture.radius, aperture.outer) + reach * size else ""

    def cursor_for(self, handle: str) -> Qt.CursorShape:
        return super().cursor_for(handle) if handle in ("", "centre") else Qt.CursorShape.SizeBDiagCursor

    def drag(self, shown: MosaicLayers, handle: str, start: Point, now: Point, finished: bool) -> None:
        assert self.position is not None
        x, y = self._held = self._held or shown.current.pixel_of(self.position)
        if handle == "centre":
            rows, columns = shown.current.grid.shape
            x, y = np.clip([x + now[0] - start[0], y + now[1] - start[1]], -0.5, [columns - 0.5, rows - 0.5])
            self.position = shown.current.position_of(x, y)
            self._place()
        else:
            self._resize(handle, round(float(shown.current.grid.separation(now, (x, y))), 1))
        if finished:
            self._held = None

    def centre_on_source(self) -> None:
        if self.display.shown and self.position:
            current, radius = self.display.shown.current, self.aperture.radius
            work = partial(centroid, current.mosaic, *current.pixel_of(self.position), radius)
            self.document.submit("mosaic centroid", work, partial(self.click, self.display.shown), live=True)

    def copy(self) -> None:
        """The figures as tab-separated text, with a heading."""
        if (reading := self.reading) is None:
            self.document.message.emit("Place an aperture with the Aperture tool first")
            return
        aperture = reading.aperture
        lines = ["map\tra_deg\tdec_deg\tradius_arcsec\tinner_arcsec\touter_arcsec\tflux_jy\terror_jy\tcorrection"]
        for name, found in (("now", reading.now), ("A", reading.then)):
            if found is not None:
                factor = found.correction.factor if found.correction else math.nan
                figures = aperture.radius, aperture.inner, aperture.outer, found.flux, found.error, factor
                place = (f"{each:.6f}" for each in reading.position)
                lines.append("\t".join([name, *place, *(f"{each:.6g}" for each in figures)]))
        QApplication.clipboard().setText("\n".join(lines) + "\n")
        self.document.message.emit("Copied the aperture's figures")

    def _forget(self) -> None:
        self.position = self.reading = None

    def _build_controls(self) -> None:
        self.presets = QComboBox()
        self.presets.setAccessibleName("Standard apertures")
        self.presets.setToolTip("The apertures that have a point-source correction")
        self.presets.setPlaceholderText("Own radii")
        self.presets.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.presets.activated.connect(lambda index: self._choose(self.presets.itemData(index)))
        tips = {"radius": "Aperture radius", "inner": "Inner radius of the annulus", "outer": "Its outer radius"}
        self.boxes = {name: radius_box(tip, _SMALLEST) for name, tip in tips.items()}
        for name, box in self.boxes.items():
            box.valueChanged.connect(partial(self._resize, name))
        self.has_annulus = QCheckBox("Sky")
        self.has_annulus.setToolTip("Subtract the sky in an annulus")
        self.has_annulus.clicked.connect(self._switch_annulus)
        self.centre_button, self.copy_button = QPushButton("Centre"), QPushButton("Copy")
        self.centre_button.setToolTip("Move to the centre of the brightest source in the aperture")
        self.centre_button.clicked.connect(self.centre_on_source)
        self.copy_button.setToolTip("Copy the position, radii and flux")
        self.copy_button.clicked.connect(self.copy)
        grid = QGridLayout()
        rows = (
            (Label("Radius"), self.boxes["radius"], self.centre_button),
            (self.has_annulus, self.boxes["inner"], self.boxes["outer"]),
        )
        for row, widgets in enumerate(rows, 1):
            for column, widget in enumerate(widgets):
                grid.addWidget(widget, row, column)
        grid.addWidget(self.presets, 0, 0, 1, 2)
        grid.addWidget(self.copy_button, 0, 2)
        self.column.addLayout(grid)

    def _choose(self, aperture: Aperture) -> None:
        self._apertures[self.document.observation.array] = aperture
        self._place()

    def _place(self) -> None:
        """An aperture that the user has placed is the source that the other tabs follow."""
        if self.position and self.document.is_open:
            self.document.choose_source(ChosenSource(self.position, self.aperture))
        self.refresh_if_visible()

    def _follow_source(self) -> None:
        source = self.document.source
        if source and (source.position, source.aperture) != (self.position, self.aperture):
            self.position, self._apertures[self.document.observation.array] = source.position, source.aperture
            self.refresh_if_visible()

    def _resize(self, name: str, value: float) -> None:
        """The aperture pushes the annulus outward, and the annulus stops at the aperture."""
        old = self.aperture
        radii = {"radius": old.radius, "inner": old.inner, "outer": old.outer} | {name: value}
        radius = max(radii["radius"], _SMALLEST)
        inner = max(radii["inner"], radius)
        outer = radii["outer"] + (inner - old.inner if name == "radius" else 0)
        self._choose(
            Aperture(radius, inner, round(max(outer, inner + _SMALLEST), 1)) if old.outer else Aperture(radius)
        )

    def _switch_annulus(self, wanted: bool) -> None:
        radius = self.aperture.radius
        inner = max(self.boxes["inner"].value(), radius)
        outer = self.boxes["outer"].value()
        self._choose(Aperture(radius, inner, outer if outer > inner else 1.5 * inner) if wanted else Aperture(radius))

    def _show_radii(self, aperture: Aperture) -> None:
        array = self.document.observation.array
        standard = [each.aperture for each in standard_apertures(array)]
        if array != self._listed:
            self._listed = array
            self.presets.clear()
            for each in standard:
                self.presets.addItem(str(each), each)
        self.presets.setEnabled(bool(standard))
        self.presets.setCurrentIndex(standard.index(aperture) if aperture in standard else -1)
        self.has_annulus.setChecked(bool(aperture.outer))
        for name, box in self.boxes.items():
            value = getattr(aperture, name)
            box.setEnabled(bool(value))
            if value and value != box.value():
                box.blockSignals(True)
                box.setValue(value)
                box.blockSignals(False)

    def _show_reading(self, reading: ApertureMeasurement) -> None:
        if self._asked is None:  # deactivated meanwhile
            return
        self.reading, now, aperture = reading, reading.now, reading.aperture
        self.table.show_fluxes(now, reading.then)
        others = {"Now − A": reading.then.flux if reading.then else math.nan, "Last rerun": reading.before}
        changes = [
            f"{name}: {change_text(now, flux)}" for name, flux in others.items() if math.isfinite(now.flux + flux)
        ]
        self.changes.setText("\n".join(changes))
        self.changes.setVisible(bool(changes))
        notes = [now.note]
        if math.isnan(now.flux):
            notes = ["The annulus holds no data." if now.covered else "The aperture holds no data."]
        for name, found in (("the aperture", now), ("A's aperture", reading.then)):
            if found and found.core_missing:
                notes.append(f"Bright pixels in {name} are saturated or empty, so its flux is too low.")
            if found and math.isfinite(found.flux) and found.covered < 0.995:
                notes.append(f"Only {found.covered:.0%} of {name} holds data.")
        self.note.setText(" ".join(notes))
        self.note.set_role("warning" if len(notes) > 1 or math.isnan(now.flux) else "muted")
        self.table.place.setText(format_position(*reading.position))
        for index, curve in enumerate(self._curves):
            curve.setData(*(reading.profiles[index] if index < len(reading.profiles) else ([], [])))
        self._sky.setVisible(bool(aperture.outer) and math.isfinite(now.sky))
        self._sky.setValue(float(np.nan_to_num(now.sky)))
        for line, radius in zip(self._edges, (aperture.radius, aperture.inner, aperture.outer), strict=True):
            line.setVisible(bool(radius))
            line.setValue(radius)
