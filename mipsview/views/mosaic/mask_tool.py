"""The source mask, which the user can draw on, and how redundancy converged."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QButtonGroup, QCheckBox, QHBoxLayout, QPushButton, QRadioButton

from mipscore.analysis.self_calibration import is_self_calibrated
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.regions import SkyRegion, paint
from mipscore.mosaic.source_mask import SourceMask, SourceMaskSettings
from mipscore.pipeline.result import Result
from mipsview.views.mosaic.display import AROUND_ZERO, MosaicDisplay, MosaicLayers
from mipsview.views.mosaic.pane import Outline
from mipsview.views.mosaic.tool import Point, Tool, radius_box
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.theme import theme

Brush = Literal["source", "blank"]

CLEAR, FOUND, DRAWN_SOURCE, DRAWN_BLANK = range(4)
_COLOURS = "#00000000", "#50ffa420", "#60ff5fc4", "#5035d0e8"
"""For each of the above, with alpha first."""
_NEVER_ANCHORED = "Redundancy's anchor is set to never, or its method to paper, so it uses no mask."
_FOR_FILTERS = "Self-calibration needs no mask. The mask only keeps sources out of the median filters."
_SPACING = 0.6
"""Radii between the circles of a stroke."""


def _overlay(mask: SourceMask | None, grid: Grid, regions: tuple[SkyRegion, ...]) -> np.ndarray:
    codes = np.zeros(grid.shape, np.uint8) if mask is None else mask.on(grid).astype(np.uint8)
    if regions:
        codes[paint(np.zeros(grid.shape, bool), grid, regions)] = DRAWN_SOURCE
        codes[~paint(np.ones(grid.shape, bool), grid, regions)] = DRAWN_BLANK
    return codes


def _is_unanchored(result: Result) -> bool:
    return result.sky.redundancy is not None and not result.sky.redundancy.anchored


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}." if text else ""


class MaskTool(Tool):
    title = "Redundancy"
    hint = "On the mask, the sky may be rougher than elsewhere. Draw where it is wrong."

    def __init__(self, display: MosaicDisplay) -> None:
        super().__init__(display)
        self.codes: np.ndarray | None = None
        self._asked: object = None
        self._sized_for = 0.0
        self._stroke: list[Point] = []
        self._tints = [self._add_tint(pane.canvas) for pane in display.panes]
        self._key = Outline(display.panes, "source mask", "#ffa420", symbol="s", size=9)
        self._marks = {
            "source": Outline(display.panes, "drawn source", "#ff5fc4", symbol="+", size=7),
            "blank": Outline(display.panes, "drawn blank", "#35d0e8", symbol="d", size=6),
        }
        self._brush = Outline(display.panes, "", "#ffffff")
        self._build_controls()
        self.mask_note = Label(wrap=True)
        self.note = Label(wrap=True)
        self.plot = Plot("Iteration", "Removed (MJy/sr rms)")
        self._curve = self.plot.add_curve()
        self.points = self.plot.add_points("convergence: new in each iteration")
        self.plot.add_line()
        self.show_removed = QCheckBox("Show what was removed")
        for widget in (self.mask_note, self.note):
            self.column.addWidget(widget)
        self.column.addWidget(self.plot, 1)
        self.column.addWidget(self.show_removed)
        self.column.addStretch()

    @property
    def brush(self) -> Brush | None:
        return (
            "source" if self.buttons["source"].isChecked() else "blank" if self.buttons["blank"].isChecked() else None
        )

    def refresh(self, shown: MosaicLayers) -> None:
        document = self.document
        result = shown.current.result
        grid = shown.current.grid
        assert result is not None
        regions = document.plan.regions
        array = document.observation.array
        if self._sized_for != array.fwhm:
            self._sized_for = array.fwhm
            self.radius.setMinimum(array.pixel_size)  # the mask's cells are detector pixels
            self.radius.setValue(round(2.5 * array.fwhm))
        self.clear_button.setEnabled(bool(regions))
        self.show_removed.setChecked(self.display.layer == "removed")
        for tint in self._tints:
            tint.setOpacity(0.35 if shown.layer in AROUND_ZERO else 1)
        for kind, marks in self._marks.items():
            places = np.reshape([(each.ra, each.dec) for each in regions if each.kind == kind], (-1, 2))
            marks.set(*(grid.to_pixel(*places.T) if len(places) else ()))
        # Without an anchor the whole field counts as source, and tinting all of it would say nothing.
        asked = None if _is_unanchored(result) else result.sky.mask, grid, regions
        if asked != self._asked:
            self._asked = asked
            document.background.submit("mosaic mask", partial(_overlay, *asked), self._show_overlay)
        self_calibrated = is_self_calibrated(document.observation)
        self.hint_label.setText(_FOR_FILTERS if self_calibrated else self.hint)
        self.plot.setVisible(not self_calibrated)
        self._show_redundancy(result, self_calibrated=self_calibrated)

    def deactivate(self) -> None:
        self._asked = None
        for tint in self._tints:
            tint.hide()
        for outline in (self._key, self._brush, *self._marks.values()):
            outline.set()

    def hover(self, shown: MosaicLayers, point: Point) -> None:
        if not self._stroke:
            radii = [self.radius.value()] if self.brush and math.isfinite(point[0]) else []
            self._brush.set_circles(shown.current.grid, *point, *radii)

    def handle_at(self, shown: MosaicLayers, point: Point, reach: float) -> str:
        return self.brush or ""

    def cursor_for(self, handle: str) -> Qt.CursorShape:
        return Qt.CursorShape.CrossCursor if handle else Qt.CursorShape.ArrowCursor

    def click(self, shown: MosaicLayers, point: Point) -> None:
        self._draw(shown, [point])

    def drag(self, shown: MosaicLayers, handle: str, start: Point, now: Point, finished: bool) -> None:
        radius = self.radius.value() / shown.current.grid.pixel_size
        stroke = self._stroke = self._stroke or [start]
        while (left := math.dist(stroke[-1], now)) >= _SPACING * radius:
            (x, y) = stroke[-1]
            share = _SPACING * radius / left
            stroke.append((x + share * (now[0] - x), y + share * (now[1] - y)))
        if finished:
            self._stroke = []
            self._brush.set()
            self._draw(shown, [*stroke, now])
        else:
            turn = np.append(np.exp(2j * np.pi * np.linspace(0, 1, 25)), np.nan)
            path = (np.array([*stroke, now]) @ [1, 1j])[:, None] + radius * turn
            self._brush.set(path.real.ravel(), path.imag.ravel())

    def clear(self) -> None:
        self.document.apply(replace(self.document.plan, regions=()), "Clear the marks on the mask")

    def _draw(self, shown: MosaicLayers, points: list[Point]) -> None:
        kind = self.brush
        plan = self.document.plan
        places = [place for point in points if math.isfinite(sum(place := shown.current.position_of(*point)))]
        if kind and places:
            radius = self.radius.value()
            marks = (SkyRegion(kind=kind, ra=round(ra, 6), dec=round(dec, 6), radius=radius) for ra, dec in places)
            text = "Mark a source on the mask" if kind == "source" else "Mark blank sky on the mask"
            self.document.apply(replace(plan, regions=(*plan.regions, *marks)), text)

    def _build_controls(self) -> None:
        self.buttons = {"": QRadioButton("Pan"), "source": QRadioButton("Source"), "blank": QRadioButton("Blank sky")}
        self.buttons[""].setChecked(True)
        group = QButtonGroup(self)
        brushes = QHBoxLayout()
        sizes = QHBoxLayout()
        for button in self.buttons.values():
            group.addButton(button)
            brushes.addWidget(button)
        self.radius = radius_box("Brush radius", 1)
        self.clear_button = QPushButton("Clear marks")
        self.clear_button.clicked.connect(self.clear)
        for widget in (Label("Brush"), self.radius, self.clear_button):
            sizes.addWidget(widget)
        self.column.addLayout(brushes)
        self.column.addLayout(sizes)

    @staticmethod
    def _add_tint(canvas: Any) -> Any:
        tint = pg.ImageItem(axisOrder="row-major")
        table = np.zeros((256, 4), np.uint8)
        table[: len(_COLOURS)] = [theme().colour(f"#{each[3:]}", int(each[1:3], 16)).getRgb() for each in _COLOURS]
        tint.setLookupTable(table)
        tint.setZValue(-5)
        tint.setPos(0.5, 0.5)
        return canvas.add_item(tint, bounds=False)

    def _show_overlay(self, codes: np.ndarray) -> None:
        if self._asked is not None:
            self.codes = codes
            for tint in self._tints:
                tint.setImage(codes, autoLevels=False)
                tint.show()
            self._key.set(*(([-1e6], [-1e6]) if (codes == FOUND).any() else ()))  # far off, for the legend's sake

    def _show_redundancy(self, result: Result, *, self_calibrated: bool) -> None:
        found = result.sky.redundancy
        mask_note = result.notes.get(SourceMaskSettings.key)
        note = result.notes.get(RedundancySettings.key)
        users = "the median filters" if self_calibrated else "Redundancy, or the median filters"
        unused = f"No step uses the mask, so marks on it change nothing: switch on {users} with sources masked."
        text = unused if result.sky.mask is None else _sentence(mask_note.text if mask_note else "")
        self.mask_note.setText(_NEVER_ANCHORED if _is_unanchored(result) else text)
        self.note.setText(" ".join(map(_sentence, found.findings())) if found else "")
        self.note.set_role("warning" if found and not found.converged else "text")
        skipped = f"Redundancy {note.text}." if note and note.state == "skipped" else "Redundancy is switched off."
        self.plot.set_placeholder("" if found else skipped)
        self.plot.set_stale(self.document.stale)
        changes = np.array(found.changes if found else ())
        iterations = np.arange(len(changes)) + 1
        for item in (self._curve, self.points):
            item.setData(iterations, changes)
        ticks = iterations[:: len(iterations) // 10 + 1]
        self.plot.plot_item.getAxis("bottom").setTicks([[(int(each), str(each)) for each in ticks]])
