"""The Mosaic view: the sky, a row of choices above it, and the tools beside it."""

import math
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import (
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QSplitter,
    QTabWidget,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from mipscore.frontend.analysis import SkyMap, format_position, plan_changes
from mipscore.frontend.reduction import RedundancySettings, SourceMaskSettings
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.mosaic.aperture_tool import ApertureTool
from mipsview.views.mosaic.cut_tool import CutTool
from mipsview.views.mosaic.display import LAYERS, CompareMode, MosaicDisplay, MosaicLayers
from mipsview.views.mosaic.mask_tool import MaskTool
from mipsview.views.mosaic.pane import Outline, SkyPane
from mipsview.views.mosaic.pixel_tool import PixelTool
from mipsview.views.mosaic.tool import Point, Tool
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label
from mipsview.widgets.parts import add_choices, select_data, tip_for

_REACH = 4
"""Screen pixels within which a drag takes hold of a handle."""
_PANEL_WIDTH = 320
_NO_POINT = math.nan, math.nan

_LAYER_ACTIONS = {
    "removed": "Show what was removed",
    "before": "Show the mosaic before removal",
    "halves": "Show the difference of two halves of the data",
}
_NOT_ANCHORED = "Redundancy: not anchored, so only what the overlaps constrain is removed."


class MosaicView(View):
    name = "mosaic"
    title = "Mosaic"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        display = self.display = MosaicDisplay(document)
        self.footprint = Outline(display.panes, "DCE", "#ffc933")
        self.detector_pixel = Outline(display.panes, "", "#ff7b39")
        self._pixel_centre = Outline(display.panes, "its pixel", "#ff7b39", symbol="d", size=7)
        self.pixel_tool, self.aperture_tool = PixelTool(display), ApertureTool(display)
        self.cut_tool, self.mask_tool = CutTool(display), MaskTool(display)
        self.tools: tuple[Tool, ...] = self.pixel_tool, self.aperture_tool, self.cut_tool, self.mask_tool
        self.tabs = QTabWidget()
        self.readout, self.comparison = Label(role="muted", elide=True), Label(role="muted", elide=True)
        self.warning = Label(_NOT_ANCHORED, role="warning", wrap=True)
        self._handle, self._pointer = "", _NO_POINT
        self._add_choices()
        self._add_tool_actions()
        self._lay_out()
        self._connect()

    @property
    def tool(self) -> Tool:
        return self.tools[self.tabs.currentIndex()]

    def applies(self) -> bool:
        return self.document.observation.mode != "sed"

    def redraw(self) -> None:
        self.display.mode, self.display.layer = self.mode_box.currentData(), self.layer_box.currentData()
        self.display.refresh()
        self._annotate()

    def pin(self) -> None:
        if result := self.document.result:
            self._set_reference(SkyMap.of(result))
            self.document.message.emit("Pinned as A. Change a setting, then compare.")

    def open_image(self, path: Path) -> None:
        """Make any FITS image with a WCS the A of this band."""

        def compare(found: SkyMap) -> None:
            self._set_reference(found)
            if self.mode_box.currentData() == CompareMode.NOW:
                select_data(self.mode_box, CompareMode.SIDE_BY_SIDE)

        self.document.clear_error()
        self.document.submit("mosaic file", partial(SkyMap.read, path), compare)

    # Building

    def _add_choices(self) -> None:
        self.layer_box, self.mode_box = QComboBox(), QComboBox()
        for index, layer in enumerate(LAYERS):
            self.layer_box.addItem(layer.capitalize(), layer)
            text = _LAYER_ACTIONS.get(layer, f"Show the {layer}")
            self.add_action(text, partial(self.layer_box.setCurrentIndex, index), str(index + 1))
        add_choices(self.mode_box, CompareMode)
        for box, tip in ((self.layer_box, "What the picture shows"), (self.mode_box, "How to compare with A")):
            box.setToolTip(tip)
            box.setAccessibleName(tip)
            box.currentIndexChanged.connect(self.request_redraw)
        self.grid_action = self.add_action("Coordinate grid", self.request_redraw, "G", checkable=True)
        self.footprint_action = self.add_action("Footprint of the DCE", self.request_redraw, "O", checkable=True)
        self.footprint_action.setChecked(True)
        self.add_action("Zoom to fit", self.display.zoom_to_fit, "F")
        self.pin_action = self.add_action("Pin this result as A", self.pin, "A")
        self.open_action = self.add_action("Open a FITS image as A…", self._ask_for_image, "Shift+A", "File")
        keys = {
            "Show A": (CompareMode.ONLY_A, "T"),
            "Blink with A": (CompareMode.BLINK, "B"),
            "Show A side by side": (CompareMode.SIDE_BY_SIDE, "S"),
        }
        keys["Show the difference from A"] = CompareMode.DIFFERENCE, "D"
        for text, (mode, key) in keys.items():
            self.add_action(text, partial(self._toggle_mode, mode), key)
        self.forget_action = self.add_action("Forget A", partial(self._set_reference, None))

    def _add_tool_actions(self) -> None:
        for tool, key in zip(self.tools, "PECR", strict=True):
            self.tabs.addTab(tool, tool.title)
            self.add_action(f"{tool.title} tool", partial(self.tabs.setCurrentWidget, tool), key)
        self.add_action("Centre the aperture on its source", self.aperture_tool.centre_on_source, menu="Edit")
        self.add_action("Copy the aperture's figures", self.aperture_tool.copy, menu="Edit")
        for kind, text, key in (("source", "sources", "M"), ("blank", "blank sky", "U")):
            self.add_action(f"Draw {text} on the mask", partial(self._toggle_brush, kind), key, "Edit")
        self.add_action("Clear the marks on the mask", self.mask_tool.clear, menu="Edit")

    def _button(self, action: QAction, text: str) -> QToolButton:
        action.setIconText(text)
        action.setToolTip(tip_for(action))
        button = self.buttons[action] = QToolButton()
        button.setDefaultAction(action)
        return button

    def _lay_out(self) -> None:
        self.buttons: dict[QAction, QToolButton] = {}
        row, main = QHBoxLayout(), self.display.main
        row.setSpacing(4)
        row.addWidget(self.layer_box)
        for box in (main.limits_box, main.stretch_box):
            row.addWidget(box)
            box.show()
        row.addWidget(self._button(self.grid_action, "Grid"))
        row.addWidget(self._button(self.footprint_action, "Footprint"))
        row.addStretch()
        row.addWidget(self._button(self.pin_action, "Pin as A"))
        row.addWidget(self._button(self.open_action, "Open as A…"))
        row.addWidget(self.mode_box)
        row.addWidget(self._button(self.forget_action, "Forget A"))
        self.tabs.setDocumentMode(True)
        splitter = QSplitter()
        splitter.addWidget(self.display)
        panel = QWidget()  # holds the tools' place while they are hidden, or the mosaic would change its scale
        QVBoxLayout(panel).addWidget(self.tabs)
        panel.layout().setContentsMargins(0, 0, 0, 0)
        policy = self.tabs.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.tabs.setSizePolicy(policy)
        splitter.addWidget(panel)
        splitter.setCollapsible(0, False)
        splitter.setStretchFactor(0, 1)
        splitter.setSizes([2 * _PANEL_WIDTH, _PANEL_WIDTH])
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 2)
        layout.setSpacing(3)
        layout.addLayout(row)
        layout.addWidget(self.warning)
        layout.addWidget(splitter, 1)
        below = QHBoxLayout()
        below.addWidget(self.readout, 3)
        below.addWidget(self.comparison, 2)
        self.comparison.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        layout.addLayout(below)
        self.setFocusProxy(main.canvas)

    def _connect(self) -> None:
        document = self.document
        self.redraw_on(document.result_changed, document.selection_changed, document.plan_changed)
        self.redraw_on(document.stale_changed, document.error_changed, self.display.restyled)
        self.display.changed.connect(self._annotate)
        self.mask_tool.show_removed.clicked.connect(
            lambda on: select_data(self.layer_box, "removed" if on else "image")
        )
        self.tabs.currentChanged.connect(self._change_tool)
        document.observation_changed.connect(self._change_tool)
        document.step_changed.connect(self._follow_step)
        for pane in self.display.panes:
            pane.pressed.connect(partial(self._on_press, pane))
            pane.canvas.moved.connect(partial(self._on_move, pane))
            pane.canvas.clicked.connect(self._on_click)
            pane.canvas.arrow_pressed.connect(partial(self._on_arrow, pane))
            pane.dragged.connect(self._on_drag)

    # Choices

    def _set_reference(self, reference: SkyMap | None) -> None:
        name = self.document.observation.name
        if reference is None:
            self.display.references.pop(name, None)
            select_data(self.mode_box, CompareMode.NOW)
        else:
            self.display.references[name] = reference
        self.request_redraw()

    def _ask_for_image(self) -> None:
        kinds = "FITS images (*.fits *.fit *.fts *.fits.gz);;All files (*)"
        if name := QFileDialog.getOpenFileName(self, "Open a FITS image to compare with", "", kinds)[0]:
            self.open_image(Path(name))

    def _toggle_mode(self, mode: CompareMode) -> None:
        if self.display.reference is None:
            self.document.message.emit("Pin a result as A, or open an image as A, first.")
        else:
            select_data(self.mode_box, CompareMode.NOW if self.mode_box.currentData() == mode else mode)

    def _toggle_brush(self, kind: str) -> None:
        again = self.tool is self.mask_tool and self.mask_tool.brush == kind
        self.tabs.setCurrentWidget(self.mask_tool)
        self.mask_tool.buttons["" if again else kind].setChecked(True)

    def _change_tool(self) -> None:
        for tool in self.tools:
            tool.deactivate()
        self.request_redraw()

    def _follow_step(self) -> None:
        """The aperture and cut tools stay in front, so that the user sees what a setting does to them."""
        if self.tool is self.pixel_tool and self.document.step in (SourceMaskSettings.key, RedundancySettings.key):
            self.tabs.setCurrentWidget(self.mask_tool)

    # Drawing

    def _annotate(self) -> None:
        """All that goes with the picture."""
        shown, has_a = self.display.shown, self.display.reference is not None
        for widget in (self.mode_box, self.buttons[self.forget_action], self.comparison):
            widget.setVisible(has_a)
        self.tabs.setVisible(shown is not None)
        self._show_readout()
        result = shown.current.result if shown else None
        unanchored = bool(result and result.sky.redundancy and result.plan[RedundancySettings].anchor == "never")
        self.warning.setVisible(unanchored)
        if shown is None or result is None:
            return
        for pane in self.display.panes:
            pane.marks.shows_lines = self.grid_action.isChecked()
            pane.marks.update()
        overlaps, dce = result.sky.overlaps, self.document.dce
        wanted = self.footprint_action.isChecked()
        self.footprint.set(*(overlaps.footprint(dce).T if wanted else ()))
        corners = overlaps.pixel_corners(dce, *self.document.pixel)[[0, 1, 2, 3, 0]]
        self.detector_pixel.set(*(corners.T if wanted else ()))
        self._pixel_centre.set(*(overlaps.to_grid(dce, *self.document.pixel) if wanted else ()))
        self._describe_reference(shown)
        self.tool.refresh(shown)

    def _describe_reference(self, shown: MosaicLayers) -> None:
        reference, result = shown.reference, shown.current.result
        if reference is None or result is None:
            return
        if reference.result is None:
            text = f"A: {reference.name}"
        elif reference.result.observation.inputs != result.observation.inputs:
            text = f"A: {reference.result.observation.origin}"
        else:
            text = "A → now: " + ("; ".join(plan_changes(reference.result.plan, result.plan)) or "no setting changed")
        self.comparison.setText(text)
        self.comparison.setToolTip(f"<p>{escape(text)}</p>")

    def _show_readout(self) -> None:
        """For the pixel under the pointer, or else the selected one."""
        shown, point = self.display.shown, self._pointer
        if shown and math.isnan(point[0]) and self.document.sky_position:
            point = shown.current.pixel_of(self.document.sky_position)
        x, y = np.rint(point)
        if shown is None or not (0 <= y < shown.now.shape[0] and 0 <= x < shown.now.shape[1]):
            self.readout.clear()
            return
        pixel, mosaic = (int(y), int(x)), shown.current.mosaic
        parts = [f"x {x + 1:.0f}  y {y + 1:.0f}", format_position(*shown.current.position_of(x, y))]
        if np.isfinite(mosaic.sci[pixel]):
            parts += [f"{with_error(mosaic.sci[pixel], mosaic.err[pixel])} MJy/sr", f"{mosaic.cov[pixel]:.1f} frames"]
            parts += [f"{shown.layer} {with_error(shown.now[pixel], 0)}"] * (shown.layer in _LAYER_ACTIONS)
        else:
            parts.append("no data")
        if shown.then is not None:
            parts.append(f"A {with_error(shown.then[pixel], 0)}")
        self.readout.setText(" · ".join(parts))

    # The mouse and the arrow keys go to the tool in front

    def _on_press(self, pane: SkyPane, x: float, y: float) -> None:
        shown = self.display.shown
        self._handle = self.tool.handle_at(shown, (x, y), _REACH * pane.scale) if shown else ""
        pane.set_drag_reported(bool(self._handle))

    def _on_move(self, pane: SkyPane, x: float, y: float) -> None:
        self._pointer = x - 1, y - 1
        self._show_readout()
        if shown := self.display.shown:
            self.tool.hover(shown, self._pointer)
            handle = self.tool.handle_at(shown, self._pointer, _REACH * pane.scale)
            pane.canvas.viewport().setCursor(self.tool.cursor_for(handle))

    def _on_click(self, x: float, y: float) -> None:
        self._click((x - 1, y - 1))

    def _on_arrow(self, pane: SkyPane, up: int, right: int) -> None:
        if pane.marker:
            self._pointer = _NO_POINT
            self._click((pane.marker[1] + right, pane.marker[0] + up))

    def _click(self, point: Point) -> None:
        shown = self.display.shown
        if shown and all(-0.5 <= at < size - 0.5 for at, size in zip(point, shown.now.shape[::-1], strict=True)):
            self.tool.click(shown, point)

    def _on_drag(self, start: Point, now: Point, finished: bool) -> None:
        if self.display.shown and self._handle:
            self.tool.drag(self.display.shown, self._handle, (start[1], start[0]), (now[1], now[0]), finished)
