"""The Mosaic view: the sky, a row of choices above it, and the tools beside it."""

import math
from functools import partial
from html import escape
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import (
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QSplitter,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from mipscore.analysis.self_calibration import is_self_calibrated
from mipscore.analysis.sky.maps import SkyMap
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.source_mask import SourceMaskSettings
from mipsview.document.document import Document
from mipsview.document.undo import Swap
from mipsview.views.base import View
from mipsview.views.mosaic.aperture_tool import ApertureTool
from mipsview.views.mosaic.bar import ColourBox, GoToBox, ImageBox, LayerBox
from mipsview.views.mosaic.cut_tool import CutTool
from mipsview.views.mosaic.display import LAYERS, CompareMode, MosaicDisplay
from mipsview.views.mosaic.header_viewer import HeaderViewer
from mipsview.views.mosaic.mask_tool import MaskTool
from mipsview.views.mosaic.overlays.menu import OverlayMenu
from mipsview.views.mosaic.pane import Outline, SkyPane
from mipsview.views.mosaic.pixel_tool import PixelTool
from mipsview.views.mosaic.readout import describe_pixel, describe_reference, warning_for
from mipsview.views.mosaic.scale_panel import ScalePanel
from mipsview.views.mosaic.tool import Point, Tool
from mipsview.widgets.label import Label
from mipsview.widgets.parts import action_button, add_choices, menu_button, select_data

_REACH = 4
"""Screen pixels within which a drag takes hold of a handle."""
_PANEL_WIDTH = 320
_NO_POINT = math.nan, math.nan
_CLOSE_UP = 0.25
"""Image pixels to a screen pixel: going to a position zooms in at least this far."""

_LAYER_ACTIONS = {
    "removed": "Show what was removed",
    "before": "Show the mosaic before removal",
    "halves": "Show the difference of two halves of the data",
}


class MosaicView(View):
    name = "mosaic"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._own_step = ""
        """The step that was last selected in this tab. Coming back to it leaves the tool as it was."""
        display = self.display = MosaicDisplay(document)
        self.footprint = Outline(display.panes, "DCE", "#ffc933")
        self.detector_pixel = Outline(display.panes, "", "#ff7b39")
        self._pixel_centre = Outline(display.panes, "its pixel", "#ff7b39", symbol="d", size=7)
        self.pixel_tool = PixelTool(display)
        self.aperture_tool = ApertureTool(display)
        self.cut_tool = CutTool(display)
        self.mask_tool = MaskTool(display)
        self.tools: tuple[Tool, ...] = self.pixel_tool, self.aperture_tool, self.cut_tool, self.mask_tool
        self.tabs = QTabWidget()
        self.readout = Label(role="muted", elide=True)
        self.comparison = Label(role="muted", elide=True)
        self.warning = Label(role="warning", wrap=True)
        self._handle = ""
        self._pointer = _NO_POINT
        self.scale_panel = ScalePanel(display)
        self._add_choices()
        self._add_comparison()
        self._add_tool_actions()
        self.overlay_menu = OverlayMenu(self, self.aperture_tool, self.cut_tool)
        self._lay_out()
        self._connect()
        if self.has_data():
            self.image_box.fill()
            self._offer_tools()
            self._follow_step()

    @property
    def tool(self) -> Tool:
        return self.tools[self.tabs.currentIndex()]

    @property
    def _steps_with_mask(self) -> tuple[str, ...]:
        """Those that the mask tool is about."""
        if self.document.is_open and is_self_calibrated(self.document.observation):
            return (SourceMaskSettings.key,)
        return SourceMaskSettings.key, RedundancySettings.key

    def has_data(self) -> bool:
        return self.document.is_open or self.document.images.shown is not None

    def redraw(self) -> None:
        if current := self.display.current:
            self.layer_box.offer(current.layers)
        self.display.mode = self.mode_box.currentData()
        self.display.layer = self.layer_box.currentData()
        self.display.refresh()
        self._annotate()

    def pin(self) -> None:
        if current := self.display.current:
            self._set_reference(current)
            change = "Change a setting" if current.result else "Open another image"
            self.document.message.emit(f"Pinned as A. {change}, then compare.")

    def open_image(self, path: Path) -> None:
        """Make any FITS image the A of this band. It needs a WCS if the mosaic has one."""

        def compare(found: SkyMap) -> None:
            self._set_reference(found)
            if self.mode_box.currentData() == CompareMode.NOW:
                select_data(self.mode_box, CompareMode.SIDE_BY_SIDE)

        self.document.background.clear_error()
        needs_wcs = self.document.images.shown is None or self.document.images.shown.on_sky
        self.document.background.submit("mosaic file", partial(SkyMap.read, path, needs_wcs=needs_wcs), compare)

    def show_header(self) -> None:
        if current := self.display.current:
            HeaderViewer(self, current, self.display.reference)

    # Building

    def _add_choices(self) -> None:
        self.image_box = ImageBox(self.document)
        self.layer_box = LayerBox()
        self.colour_box = ColourBox(self.display)
        self.go_to_box = GoToBox(self.display)
        self.layer_box.currentIndexChanged.connect(self.request_redraw)
        self._layer_actions = {
            layer: self.add_action(
                _LAYER_ACTIONS.get(layer, f"Show the {layer}"), partial(select_data, self.layer_box, layer), str(number)
            )
            for number, layer in enumerate(LAYERS, 1)
        }
        self.scale_action = self.add_action("Limits and stretch", self._toggle_scale, "L", checkable=True)
        self.header_action = self.add_action("FITS header…", self.show_header, "H")
        self.add_action("Go to coordinates", self.go_to_box.start_typing, "Ctrl+G")
        self.grid_action = self.add_action("Coordinate grid", self.request_redraw, "G", checkable=True)
        self.footprint_action = self.add_action("Footprint of the DCE", self.request_redraw, "Shift+G", checkable=True)
        self.footprint_action.setChecked(True)
        self.add_action("Zoom to fit", self.display.zoom_to_fit, "Z")

    def _add_comparison(self) -> None:
        self.mode_box = QComboBox(toolTip="How to compare with A", accessibleName="How to compare with A")
        add_choices(self.mode_box, CompareMode)
        self.mode_box.currentIndexChanged.connect(self.request_redraw)
        self.pin_action = self.add_action("Pin this mosaic as A", self.pin, "K")
        self.open_action = self.add_action("Open a FITS image as A…", self._ask_for_image, "Shift+I", "File")
        keys = {
            "Show A": (CompareMode.ONLY_A, "T"),
            "Blink with A": (CompareMode.BLINK, "B"),
            "Show A side by side": (CompareMode.SIDE_BY_SIDE, "S"),
        }
        keys["Show the difference from A"] = CompareMode.DIFFERENCE, "-"
        for text, (mode, key) in keys.items():
            self.add_action(text, partial(self._toggle_mode, mode), key)
        self.forget_action = self.add_action("Forget A", partial(self._set_reference, None), "Shift+K")

    def _add_tool_actions(self) -> None:
        self._need_frames = [self.footprint_action]
        self._tool_actions: dict[Tool, QAction] = {}
        for tool, key in zip(self.tools, ("I", "E", "C", "Shift+M"), strict=True):
            self.tabs.addTab(tool, tool.title)
            action = self.add_action(f"{tool.title} tool", partial(self.tabs.setCurrentWidget, tool), key)
            self._tool_actions[tool] = action
            if tool in (self.pixel_tool, self.mask_tool):
                self._need_frames.append(action)
        self.add_action("Centre the aperture on its source", self.aperture_tool.centre_on_source, menu="Edit")
        self.add_action("Copy the aperture's figures", self.aperture_tool.copy, menu="Edit")
        for kind, text, key in (("source", "sources", "M"), ("blank", "blank sky", "U")):
            draw = partial(self._toggle_brush, kind)
            self._need_frames.append(self.add_action(f"Draw {text} on the mask", draw, key, "Edit"))
        self._need_frames.append(self.add_action("Clear the marks on the mask", self.mask_tool.clear, menu="Edit"))

    def _lay_out(self) -> None:
        self.scale_button = action_button(self.scale_action, "Scale")
        self.scale_button.setCheckable(True)
        self.scale_panel.hide()
        self.show_button = menu_button("Show", self.header_action, self.grid_action, self.footprint_action)
        self.compare_button = menu_button("Compare", self.pin_action, self.open_action, self.forget_action)
        row = QHBoxLayout()
        main = self.display.main
        row.setSpacing(4)
        for widget in (self.image_box, self.layer_box, self.colour_box, self.scale_button, self.show_button):
            row.addWidget(widget)
        row.addWidget(self.overlay_menu.button)
        row.addWidget(self.go_to_box, 1)
        row.addStretch()
        row.addWidget(self.mode_box)
        row.addWidget(self.compare_button)
        self.tabs.setDocumentMode(True)
        splitter = QSplitter()
        picture = QWidget()
        column = QVBoxLayout(picture)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.scale_panel)
        column.addWidget(self.display, 1)
        splitter.addWidget(picture)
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
        self.redraw_on(document.stale_changed, document.background.error_changed, document.preview_changed)
        self.display.changed.connect(self._annotate)
        self.mask_tool.show_removed.clicked.connect(
            lambda on: select_data(self.layer_box, "removed" if on else "image")
        )
        self.tabs.currentChanged.connect(self._change_tool)
        document.observation_changed.connect(self._offer_tools)
        document.images.changed.connect(self._offer_tools)
        self.go_to_box.found.connect(self._go_to)
        self.overlay_menu.picked.connect(self._go_to)
        document.step_changed.connect(self._follow_step)
        for pane in self.display.panes:
            pane.pressed.connect(partial(self._on_press, pane))
            pane.canvas.moved.connect(partial(self._on_move, pane))
            pane.canvas.clicked.connect(self._on_click)
            pane.canvas.arrow_pressed.connect(partial(self._on_arrow, pane))
            pane.dragged.connect(self._on_drag)

    # Choices

    def _set_reference(self, reference: SkyMap | None) -> None:
        """Undo brings back an A that is replaced or forgotten."""
        swap = partial(self._swap_reference, self.display.name)
        if self.display.reference not in (None, reference):
            self.document.undo_stack.push(Swap("Replace A" if reference else "Forget A", swap, reference))
        else:
            swap(reference)

    def _swap_reference(self, name: str, reference: SkyMap | None) -> SkyMap | None:
        old = self.display.references.pop(name, None)
        self.display.forget_scales_of_a()
        if reference is None:
            select_data(self.mode_box, CompareMode.NOW)
        else:
            self.display.references[name] = reference
        self.request_redraw()
        return old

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

    def _toggle_scale(self) -> None:
        self.scale_panel.setVisible(self.scale_action.isChecked())
        self.scale_button.setChecked(self.scale_action.isChecked())

    def _offer_tools(self) -> None:
        """A finished image has no measurements behind it to list or to mask."""
        has_frames = self.document.is_open
        if has_frames != self.tabs.isTabVisible(0):
            for tool in (self.pixel_tool, self.mask_tool):
                self.tabs.setTabVisible(self.tabs.indexOf(tool), has_frames)
            self.tabs.setCurrentWidget(self.pixel_tool if has_frames else self.aperture_tool)
        for action in self._need_frames:
            action.setEnabled(has_frames)
        title = self.mask_tool.title if RedundancySettings.key in self._steps_with_mask else "Source mask"
        self.tabs.setTabText(self.tabs.indexOf(self.mask_tool), title)
        self._tool_actions[self.mask_tool].setText(f"{title} tool")
        self._change_tool()

    def _go_to(self, point: Point) -> None:
        """The tool in front goes there too, unless it would draw on the mask."""
        main = self.display.main
        main.canvas.look_at(point[0] + 1, point[1] + 1, min(main.scale, _CLOSE_UP))
        main.canvas.setFocus()
        self._pointer = _NO_POINT
        if self.tool is not self.mask_tool:
            self._click(point)

    def _change_tool(self) -> None:
        for tool in self.tools:
            tool.deactivate()
        self.request_redraw()

    def _follow_step(self) -> None:
        """The aperture and cut tools stay in front, so that the user sees what a setting does to them."""
        step = self.document.step
        is_new = self.document.step != self._own_step
        if self.isVisible():
            self._own_step = step
        if is_new and self.tool is self.pixel_tool and step in self._steps_with_mask:
            self.tabs.setCurrentWidget(self.mask_tool)

    # Drawing

    def _annotate(self) -> None:
        """All that goes with the picture."""
        shown = self.display.shown
        has_a = self.display.reference is not None
        for widget in (self.mode_box, self.comparison):
            widget.setVisible(has_a)
        self.forget_action.setEnabled(has_a)
        self.tabs.setVisible(shown is not None)
        self.overlay_menu.refresh()
        self._show_readout()
        self.warning.setText(warning_for(shown.current) if shown else "")
        self.warning.setVisible(bool(self.warning.text()))
        if shown is None:
            return
        for layer, action in self._layer_actions.items():
            action.setEnabled(layer in shown.current.layers)
        self.grid_action.setEnabled(shown.current.on_sky)
        for pane in self.display.panes:
            pane.marks.shows_lines = self.grid_action.isChecked()
            pane.marks.update()
        self._draw_footprint(shown.current)
        self.comparison.setText(describe_reference(shown))
        self.comparison.setToolTip(f"<p>{escape(self.comparison.text())}</p>")
        self.tool.refresh(shown)

    def _draw_footprint(self, current: SkyMap) -> None:
        if current.result is None or not self.footprint_action.isChecked():
            for outline in (self.footprint, self.detector_pixel, self._pixel_centre):
                outline.set()
            return
        overlaps = current.result.sky.overlaps
        dce = self.document.dce
        pixel = self.document.pixel
        self.footprint.set(*overlaps.footprint(dce).T)
        self.detector_pixel.set(*overlaps.pixel_corners(dce, *pixel)[[0, 1, 2, 3, 0]].T)
        self._pixel_centre.set(*overlaps.to_grid(dce, *pixel))

    def _show_readout(self) -> None:
        """For the pixel under the pointer, or else the selected one."""
        shown = self.display.shown
        point = self._pointer
        if shown and math.isnan(point[0]) and self.document.sky_position:
            point = shown.current.pixel_of(self.document.sky_position)
        self.readout.setText(describe_pixel(shown, point) if shown else "")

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
