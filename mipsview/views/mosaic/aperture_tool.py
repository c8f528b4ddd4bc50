"""The flux in an aperture that the user drags about."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QApplication, QCheckBox, QComboBox, QGridLayout, QPushButton

from mipscore.analysis.sky.apertures import Aperture, standard_apertures
from mipscore.analysis.sky.graticule import format_position
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import Photometry, measure_aperture
from mipscore.analysis.sky.profiles import brightest, centroid, radial_profile
from mipscore.analysis.vetting.source import ChosenSource, usual_aperture
from mipscore.instrument.arrays import Array
from mipscore.pipeline.result import Result
from mipsview.views.mosaic.display import MosaicDisplay, MosaicLayers, with_unit
from mipsview.views.mosaic.flux_table import PhotometryTable, change_text
from mipsview.views.mosaic.pane import Outline
from mipsview.views.mosaic.tool import Point, Tool, radius_box
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot

_COLOUR = "#ff5fc4"
_SMALLEST = 5
"""In the last decimal place: the least radius, and the least width of the annulus."""


@dataclass(frozen=True, eq=False)
class ApertureMeasurement:
    measured: SkyMap
    position: tuple[float, float]
    aperture: Aperture
    now: Photometry
    then: Photometry | None
    """In A."""
    before: float
    """The flux before the last rerun."""
    profiles: list[tuple[np.ndarray, np.ndarray]]


def _measure(
    shown: MosaicLayers, previous: Result | None, position: tuple[float, float], aperture: Aperture
) -> ApertureMeasurement:
    current = shown.current
    other = shown.reference
    array = shown.current.array
    before = math.nan
    if previous is not None and not (other and other.result is previous):
        before = measure_aperture(previous.sky.mosaic, *SkyMap.of(previous).pixel_of(position), aperture, array).flux
    # Sums of pixels can be compared only on the same pixels.
    alike = other is not None and (other.unit, other.on_sky) == (current.unit, current.on_sky)
    maps = [current, *([other] if other and alike and (current.has_flux or other.grid == current.grid) else [])]
    found = [
        # An A that names no detector is taken to have the same noise pattern, but gets no correction.
        each.measure(position, aperture, each.array if each.array.band else replace(array, band=0))
        if current.has_flux
        else each.pixel_sum(position, aperture)
        for each in maps
    ]
    reach = 1.15 * max(aperture.radius, aperture.outer)
    profiles = [radial_profile(each.mosaic, *each.pixel_of(position), reach) for each in maps]
    then = found[1] if len(found) > 1 else None
    return ApertureMeasurement(current, position, aperture, found[0], then, before, profiles)


def _method(measured: SkyMap, found: Photometry) -> str:
    """What the figures rest on."""
    if measured.has_flux and measured.array.band:
        return found.note if found.exact else f"{found.note} The error is estimated from the image alone."
    no_flux = "" if measured.has_flux else "A flux in Jy needs a WCS and a known unit. "
    return f"{no_flux}The error takes the pixels as independent."


class ApertureTool(Tool):
    title = "Aperture"
    hint = "Click or drag to place it; drag a circle to resize it."

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(display)
        self.position: tuple[float, float] | None = None
        """RA and Dec, which all bands share."""
        self.reading: ApertureMeasurement | None = None
        self._apertures: dict[Array, Aperture] = {}
        self._listed: object = None
        self._decimals = 1
        self._asked: object = None
        self._held: Point | None = None
        self._circle = Outline(display.panes, "aperture", _COLOUR)
        self._annulus = Outline(display.panes, "", _COLOUR, dashed=True)
        self._build_controls()
        self.table = PhotometryTable()
        self.changes = Label(wrap=True)
        self.note = Label(role="muted", wrap=True)
        self.plot = Plot("", "")
        self._curves = self.plot.add_curve("now"), self.plot.add_curve("A", "orange", dashed=True)
        self._sky = self.plot.add_line("sky", "green")
        self._edges = [self.plot.add_line("" if n else "radii", "hand", vertical=True) for n in range(3)]
        for widget in (self.table, self.changes, self.note):
            self.column.addWidget(widget)
        self.column.addWidget(self.plot, 1)
        display.opened.connect(self._forget)
        self.document.source_changed.connect(self._follow_source)
        self._follow_source()

    @property
    def array(self) -> Array:
        return self.document.images.shown.array if self.document.images.shown else self.document.observation.array

    @property
    def aperture(self) -> Aperture:
        return self._apertures.get(self.array) or usual_aperture(self.array)

    def refresh(self, shown: MosaicLayers) -> None:
        document = self.document
        aperture = self.aperture
        current = shown.current
        if self.position is None or not current.is_near(self.position):
            picked = self.display.picked
            self.position = (
                picked if picked and current.is_near(picked) else current.position_of(*brightest(current.mosaic))
            )
        x, y = current.pixel_of(self.position)
        self._circle.set_circles(current.grid, x, y, aperture.radius)
        self._annulus.set_circles(current.grid, x, y, *([aperture.inner, aperture.outer] if aperture.outer else []))
        self._show_radii(aperture, current)
        self.table.set_stale(document.stale)
        self.plot.set_stale(document.stale)
        asked = shown, document.previous_result, self.position, aperture
        if asked != self._asked:
            self._asked = asked
            document.background.submit("mosaic aperture", partial(_measure, *asked), self._show_reading, live=True)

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
        aperture = self.aperture
        size = shown.current.grid.pixel_size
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
            self._resize(handle, round(float(shown.current.grid.separation(now, (x, y))), self._decimals))
        if finished:
            self._held = None

    def centre_on_source(self) -> None:
        if self.display.shown and self.position:
            current = self.display.shown.current
            radius = self.aperture.radius
            work = partial(centroid, current.mosaic, *current.pixel_of(self.position), radius)
            self.document.background.submit("mosaic centroid", work, partial(self.click, self.display.shown), live=True)

    def copy(self) -> None:
        """The figures as tab-separated text, with a heading."""
        if (reading := self.reading) is None:
            self.document.message.emit("Place an aperture with the Aperture tool first")
            return
        aperture = reading.aperture
        position = reading.position
        where = "ra_deg dec_deg radius_arcsec inner_arcsec outer_arcsec"
        if not reading.measured.on_sky:
            x, y = reading.measured.pixel_of(position)
            position = (x + 1, y + 1)
            where = "x y radius_pixels inner_pixels outer_pixels"
        what = "flux_jy error_jy" if reading.measured.has_flux else "pixel_sum error"
        lines = [f"map {where} {what} correction".replace(" ", "\t")]
        for name, found in (("now", reading.now), ("A", reading.then)):
            if found is not None:
                factor = found.correction.factor if found.correction else math.nan
                figures = aperture.radius, aperture.inner, aperture.outer, found.flux, found.error, factor
                place = (f"{each:.6f}" for each in position)
                lines.append("\t".join([name, *place, *(f"{each:.6g}" for each in figures)]))
        QApplication.clipboard().setText("\n".join(lines) + "\n")
        self.document.message.emit("Copied the aperture's figures")

    def _forget(self) -> None:
        self.position = self.reading = None

    def _build_controls(self) -> None:
        self.presets = QComboBox()
        self.presets.setAccessibleName("Standard apertures")
        self.presets.setToolTip("The apertures whose point-source correction is published")
        self.presets.setPlaceholderText("Own radii")
        self.presets.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.presets.activated.connect(lambda index: self._choose(self.presets.itemData(index)))
        tips = {"radius": "Aperture radius", "inner": "Inner radius of the annulus", "outer": "Its outer radius"}
        self.boxes = {name: radius_box(tip, 0) for name, tip in tips.items()}
        for name, box in self.boxes.items():
            box.valueChanged.connect(partial(self._resize, name))
        self.has_annulus = QCheckBox("Sky")
        self.has_annulus.setToolTip("Subtract the sky in an annulus")
        self.has_annulus.clicked.connect(self._switch_annulus)
        self.centre_button = QPushButton("Centre")
        self.copy_button = QPushButton("Copy")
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
        self._apertures[self.array] = aperture
        self._place()

    def _place(self) -> None:
        """An aperture that the user has placed is the source that the other tabs follow."""
        if self.position and self.document.is_open:
            self.document.choose_source(ChosenSource(self.position, self.aperture))
        self.refresh_if_visible()

    def _follow_source(self) -> None:
        source = self.document.source
        if source and (source.position, source.aperture) != (self.position, self.aperture):
            self.position = source.position
            self._apertures[self.array] = source.aperture
            self.refresh_if_visible()

    def _resize(self, name: str, value: float) -> None:
        """The aperture pushes the annulus outward, and the annulus stops at the aperture."""
        old = self.aperture
        least = _SMALLEST / 10**self._decimals
        radii = {"radius": old.radius, "inner": old.inner, "outer": old.outer} | {name: value}
        radius = max(radii["radius"], least)
        inner = max(radii["inner"], radius)
        outer = radii["outer"] + (inner - old.inner if name == "radius" else 0)
        self._choose(
            Aperture(radius, inner, round(max(outer, inner + least), self._decimals)) if old.outer else Aperture(radius)
        )

    def _switch_annulus(self, wanted: bool) -> None:
        radius = self.aperture.radius
        inner = max(self.boxes["inner"].value(), radius)
        outer = self.boxes["outer"].value()
        self._choose(Aperture(radius, inner, outer if outer > inner else 1.5 * inner) if wanted else Aperture(radius))

    def _fit_boxes(self, current: SkyMap) -> None:
        """To the image's pixels, which may be milliarcseconds or degrees wide."""
        size = current.grid.pixel_size
        self._decimals = max(math.ceil(-math.log10(size) - 1e-3), 0) + 1
        for box in self.boxes.values():
            box.blockSignals(True)
            box.setDecimals(self._decimals)
            box.setMaximum(max(7200, size * max(current.grid.shape)))
            box.setSuffix("″" if current.on_sky else " px")
            box.blockSignals(False)

    def _show_radii(self, aperture: Aperture, current: SkyMap) -> None:
        array = current.array
        standard = [each.aperture for each in standard_apertures(array)]
        if (array, current.grid, current.on_sky) != self._listed:
            self._listed = array, current.grid, current.on_sky
            self._fit_boxes(current)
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
        self.reading = reading
        now = reading.now
        aperture = reading.aperture
        measured = reading.measured
        self.table.show_fluxes(now, reading.then, None if measured.has_flux else measured.unit)
        self.plot.set_labels(f"Radius ({'arcsec' if measured.on_sky else 'pixels'})", with_unit("Mean", measured.unit))
        others = {"Now − A": reading.then.flux if reading.then else math.nan, "Last rerun": reading.before}
        changes = [
            f"{name}: {change_text(now, flux, measured.has_flux)}"
            for name, flux in others.items()
            if math.isfinite(now.flux + flux)
        ]
        self.changes.setText("\n".join(changes))
        self.changes.setVisible(bool(changes))
        notes = [_method(measured, now)]
        if math.isnan(now.flux):
            notes = ["The annulus holds no data." if now.covered else "The aperture holds no data."]
        for name, found in (("the aperture", now), ("A's aperture", reading.then)):
            if found and found.core_missing:
                notes.append(f"Bright pixels in {name} are saturated or empty, so its flux is too low.")
            if found and math.isfinite(found.flux) and found.covered < 0.995:
                notes.append(f"Only {found.covered:.0%} of {name} holds data.")
        notes += [f"{each.text}." for each in now.cautions]
        self.note.setText(" ".join(notes))
        self.note.set_role("warning" if len(notes) > 1 or math.isnan(now.flux) else "muted")
        x, y = np.add(measured.pixel_of(reading.position), 1)
        self.table.place.setText(format_position(*reading.position) if measured.on_sky else f"x {x:.1f}  y {y:.1f}")
        for index, curve in enumerate(self._curves):
            curve.setData(*(reading.profiles[index] if index < len(reading.profiles) else ([], [])))
        self._sky.setVisible(bool(aperture.outer) and math.isfinite(now.sky))
        self._sky.setValue(float(np.nan_to_num(now.sky)))
        for line, radius in zip(self._edges, (aperture.radius, aperture.inner, aperture.outer), strict=True):
            line.setVisible(bool(radius))
            line.setValue(radius)
