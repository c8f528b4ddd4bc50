"""The Ramps view: the array, and the selected pixel's ramp with its fit, its jumps and the user's edits."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QHBoxLayout, QProgressBar, QSplitter, QTabWidget, QVBoxLayout, QWidget

from mipscore.analysis.ramp_detail import DceDetail, RampDetail, SurDetail, unfitted_ramp
from mipscore.instrument.flags import READ_FLAG_LABELS, Flag, ReadFlag
from mipscore.ramps.settings import JumpSettings
from mipsview.document.document import Document
from mipsview.document.drops import is_dropped
from mipsview.views.base import View
from mipsview.views.ramps.array_panel import ArrayPanel, ArrayQuantity
from mipsview.views.ramps.comparisons import Comparisons, pinned_overlay, raw_overlay
from mipsview.views.ramps.editing import Editor, Reads
from mipsview.views.ramps.ramp_plots import Overlay, RampPlots
from mipsview.views.ramps.sky_panel import SkyPanel
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label
from mipsview.widgets.parts import action_button, holder, menu_button
from mipsview.widgets.theme import SERIES, theme

_ONE_PLANE = [3000, 6500]
"""The widths of the array and of the ramp, in proportion."""
_TWO_PLANES = [5900, 3600]
"""The same when two arrays are shown."""
_PROVISIONAL = "The slope may change once the full run has measured the noise, and whatever else all ramps share."
_POOR_FIT = "The reads scatter about the line by far more than their noise. The error has been widened to cover that."
_FIRST_FIT = (
    "The fit is on its way. The first time that mipsview runs, it compiles its kernels, which can take a minute."
)


class RampsView(View):
    name = "ramps"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.chosen: Reads | None = None
        self._pointed: int | None = None
        self._selection: object = None
        self._comparisons = Comparisons(document, self)
        self._editor = Editor(document)
        self.array = self._array_panel(ArrayQuantity.SUR_SLOPE)
        self.plots = RampPlots()
        self.sides = QTabWidget(tabPosition=QTabWidget.TabPosition.West)
        self._arrays = holder()
        self._sky_page = holder()
        self._two_planes = False
        self._wide = False
        self._sky_offered = False
        """The sky comes to the front for the first suspect. From then on the choice is the user's."""
        self.heading = Label(elide=True, bold=True)
        self.readout = Label(role="muted", elide=True)
        self.busy_bar = QProgressBar(maximum=0, textVisible=False, maximumWidth=70, maximumHeight=12, visible=False)
        self._add_edit_actions()
        self._add_view_actions()
        self._lay_out()
        self.plots.reads_chosen.connect(self._choose)
        self.plots.pointed.connect(self._point)
        self.plots.threshold_dragged.connect(self._set_threshold)
        self.plots.drag_finished.connect(self._end_drag)
        document.suspect_shown.connect(self._offer_sky)
        document.observation_changed.connect(self._follow_observation)
        self.sides.currentChanged.connect(self._share_width)
        document.selection_changed.connect(self._follow_selection)
        self.redraw_on(document.detail_changed, document.pinned_changed, theme().changed)
        self.redraw_on(
            document.step_changed, document.result_changed, document.stale_changed, document.background.error_changed
        )
        self.redraw_on(self._comparisons.arrived, document.doubt_changed, document.rates.changed)

    def _array_panel(self, plane: ArrayQuantity) -> ArrayPanel:
        panel = ArrayPanel(self.document, self._comparisons, plane)
        panel.pixel_shift_clicked.connect(lambda y, x: self._pin((y, x)))
        self.redraw_on(panel.changed)
        return panel

    # These two are built when first needed, so that they do not hold up the first ramp.

    @cached_property
    def second_plane(self) -> ArrayPanel:
        self._arrays.layout().addWidget(panel := self._array_panel(ArrayQuantity.FIRST_DIFFERENCE), 1)
        return panel

    @cached_property
    def sky(self) -> SkyPanel:
        self._sky_page.layout().addWidget(panel := SkyPanel(self.document))
        return panel

    @property
    def _on_sky(self) -> bool:
        return self.sides.currentWidget() is self._sky_page

    def _add_edit_actions(self) -> None:
        editor = self._editor

        def on_reads(text: str, edit: Callable[[Reads | None], None], key: str) -> QAction:
            def run() -> None:
                if self.document.observation.readout == "raw":
                    edit(self.chosen or (None if self._pointed is None else (self._pointed, self._pointed)))
                else:
                    self.document.message.emit("Only raw ramps have reads to edit")

            return self.add_action(text, run, key, "Edit")

        self.read_actions = {
            "Add jump": on_reads("Add a jump before the read", editor.add_jump, "J"),
            "Veto": on_reads("Veto the jump", editor.veto_jump, "V"),
            "Mask": on_reads("Mask the reads", editor.mask, "M"),
            "Unmask": on_reads("Unmask the reads", editor.unmask, "U"),
        }
        self.drop_actions = [
            self.add_action("Drop or restore this ramp", editor.toggle_ramp, "D", "Edit"),
            self.add_action("Drop or restore this pixel, in every DCE", editor.toggle_pixel, "X", "Edit"),
            self.add_action("Remove this ramp's edits", editor.clear, "Shift+U", "Edit"),
        ]
        for plot in self.plots.plots:
            first = plot.menu.actions()[0]
            plot.menu.insertActions(first, [*self.read_actions.values(), *self.drop_actions])
            plot.menu.insertSeparator(first)
            plot.menu.aboutToShow.connect(self._choose_pointed)

    def _add_view_actions(self) -> None:
        document = self.document

        def overlay(text: str, key: str) -> QAction:
            return self.add_action(text, self.request_redraw, key, checkable=True)

        self.show_raw = overlay("Overlay the ramp before any correction", "R")
        self.show_step = self.add_action(
            "Overlay it without the selected step", self._compare_step, "O", checkable=True
        )
        self.show_fitter = overlay("Overlay the other fitter", "Shift+O")
        self.pin_actions = [
            self.add_action("Pin or unpin this pixel", lambda: self._pin(document.pixel), "K"),
            self.add_action("Unpin all pixels", lambda: document.set_pinned(()), "Shift+K"),
        ]
        self.add_action("Show the array's next quantity", self.array.show_next, "Shift+R")
        self.add_action("Switch between the array and the sky", self._switch_side, "Shift+S", needs_sky=True)
        self.array.add_zoom(
            self.add_action("Zoom to the pixel, or out to the array", self.array.toggle_zoom, "Shift+Z")
        )
        self.add_action("Choose the next read", lambda: self._step_read(1), ".")
        self.add_action("Choose the previous read", lambda: self._step_read(-1), ",")
        self.add_action("Choose one more read", lambda: self._step_read(1, extend=True), ">")
        self.add_action("Choose no read", lambda: self._set_chosen(None), "Esc")

    def _lay_out(self) -> None:
        self.read_buttons = {text: action_button(action, text) for text, action in self.read_actions.items()}
        row = QHBoxLayout()
        row.setSpacing(3)
        row.addWidget(self.heading, 1)
        row.addWidget(self.busy_bar)
        compare = menu_button("Compare", self.show_raw, self.show_step, self.show_fitter, *self.pin_actions)
        for button in (*self.read_buttons.values(), menu_button("Drop", *self.drop_actions), compare):
            row.addWidget(button)
        right = self._ramp_side = QWidget()
        column = QVBoxLayout(right)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        column.addLayout(row)
        column.addWidget(self.plots, 1)
        column.addWidget(self.readout)
        splitter = self._splitter = QSplitter(objectName="ramps", childrenCollapsible=False)
        self._arrays.layout().setContentsMargins(0, 0, 2, 0)
        self._arrays.layout().addWidget(self.array, 1)
        self.sides.setDocumentMode(True)
        self.sides.addTab(self._arrays, "Array")
        self.sides.addTab(self._sky_page, "Sky")
        self.sides.setTabToolTip(1, "The mosaic around this ramp, and the other measurements of that sky (Shift+S)")
        splitter.addWidget(self.sides)
        splitter.addWidget(right)
        splitter.setSizes(_ONE_PLANE)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 4, 4, 0)
        layout.addWidget(splitter)
        self.setFocusProxy(self.array.canvas)

    # Drawing

    def redraw(self) -> None:
        document = self.document
        detail = self.document.detail
        self._ramp_side.setVisible(document.observation.readout != "bcd")
        self._draw_arrays()
        for button in self.read_buttons.values():
            button.setVisible(document.observation.readout == "raw")
        self.busy_bar.setVisible(detail is None and not document.background.error)
        if detail is None or (ramp := document.ramp) is None:
            self._show_unfitted()
            return
        dead = bool(document.observation.dead[document.pixel])
        searched = JumpSettings.key in document.plan.steps and document.plan[JumpSettings].enabled
        self.plots.show_thresholds(detail.upward_threshold, detail.threshold, ramp, movable=searched)
        overlays = {} if dead else self._overlays(detail, ramp)
        self.plots.show_ramp(ramp, overlays, dead=dead, doubtful_read=document.doubtful_read)
        self._show_heading(detail, ramp, dead=dead)
        self._show_readout()

    def _show_unfitted(self) -> None:
        document = self.document
        (y, x) = self.document.pixel
        if document.observation.readout == "raw":
            self.plots.show_unfitted(unfitted_ramp(document.observation, document.dce, y, x))
        else:
            self.plots.reads.set_placeholder(" ")
        self.plots.residuals.set_placeholder(
            "The ramp could not be fitted." if document.background.error else _FIRST_FIT
        )
        self.plots.significance.set_placeholder(" ")
        self.heading.setText(f"x {x + 1}  y {y + 1}:  {'no fit' if document.background.error else 'fitting…'}")
        self.readout.clear()

    def _draw_arrays(self) -> None:
        two_planes = self.document.observation.readout == "sur"
        if two_planes != self._two_planes:
            self._two_planes = two_planes
            self.second_plane.setVisible(two_planes)
            self._share_width()
        if not self._on_sky:
            self.array.redraw()
            if two_planes:
                self.second_plane.redraw()

    def _share_width(self) -> None:
        if self._on_sky:
            self.sky.show()
        if self.document.is_open:
            two_planes = self.document.observation.readout == "sur" and not self._on_sky
            if two_planes != self._wide:
                self._wide = two_planes
                self._splitter.setSizes(_TWO_PLANES if two_planes else _ONE_PLANE)
            self.request_redraw()

    def _follow_observation(self) -> None:
        self.sides.setTabVisible(1, self.document.has_mosaic)
        self.sides.tabBar().setVisible(self.document.has_mosaic)

    def _switch_side(self) -> None:
        if self.sides.isTabVisible(1):
            self.sides.setCurrentIndex(1 - self.sides.currentIndex())

    def _offer_sky(self) -> None:
        if not self._sky_offered and self.sides.isTabVisible(1):
            self._sky_offered = True
            self.sides.setCurrentWidget(self._sky_page)

    def _overlays(self, detail: DceDetail, ramp: RampDetail) -> dict[str, Overlay]:
        overlays = {
            "raw": raw_overlay(ramp) if self.show_raw.isChecked() else None,
            "step": self._comparisons.step_overlay(ramp) if self.show_step.isChecked() else None,
            "fitter": self._comparisons.fitter_overlay() if self.show_fitter.isChecked() else None,
        }
        for index, pixel in enumerate(self.document.pinned[: len(SERIES)]):
            if pixel != self.document.pixel:
                overlays[f"pin {index}"] = pinned_overlay(detail.ramp(*pixel), pixel, ramp)
        return {key: overlay for key, overlay in overlays.items() if overlay}

    def _show_heading(self, detail: DceDetail, ramp: RampDetail, *, dead: bool) -> None:
        document = self.document
        (y, x) = self.document.pixel
        dropped = is_dropped(document.observation, document.plan, detail.dce, document.pixel)
        slope = f"{with_error(ramp.slope, ramp.error)} DN/s" if np.isfinite(ramp.slope) else "no slope"
        provisional = document.provisional and np.isfinite(ramp.slope)
        slope = f"{with_error(ramp.slope, 0)} DN/s, provisional" if provisional else slope
        poor_fit = bool(ramp.mask & Flag.POOR_FIT)
        if poor_fit:
            slope = f"no line fits; {slope}"
        self.heading.setToolTip(_PROVISIONAL if provisional else _POOR_FIT if poor_fit else "")
        self.heading.setText(f"x {x + 1}  y {y + 1}:  {'dead pixel' if dead else slope}")
        self.heading.set_role("hand" if dropped else "warning" if provisional or poor_fit else "text")
        titles = {"DROPPED BY HAND": dropped, "Implied by the two planes": ramp.implied}
        titles["Stim flash"] = document.observation.dces["stim"][detail.dce]
        self.plots.reads.set_title(" · ".join(title for title, holds in titles.items() if holds))

    def _show_readout(self) -> None:
        ramp = self.plots.reads.ramp
        detail = self.document.detail
        if ramp is None or detail is None:
            return
        read = self._pointed if self._pointed is not None else self.chosen[0] if self.chosen else None
        if self.chosen and self.chosen[0] < self.chosen[1]:
            parts = [f"reads {self.chosen[0] + 1}–{self.chosen[1] + 1}", "M masks them, U unmasks them"]
        elif read is not None and read < len(ramp.time):
            parts = [f"read {read + 1}", f"{ramp.time[read]:.2f} s", f"{ramp.corrected[read]:.0f} DN"]
            parts.append("implied" if ramp.implied else READ_FLAG_LABELS[ReadFlag(ramp.read_flags[read])])
            if np.isfinite(sigma := ramp.significance[read]):
                parts.append(f"jump before it: {sigma:+.1f}σ")
        elif isinstance(detail, SurDetail):
            slope = detail.onboard_slope[self.document.pixel]
            first = detail.first_difference[self.document.pixel]
            parts = [f"slope {slope:g}, first difference {first:g}, limit {detail.saturation_threshold:.0f} DN/read"]
        else:
            parts = [
                f"reads {each.start + 1}–{each.stop}: {with_error(each.slope, each.slope_error)} DN/s"
                for each in ramp.segments
            ]
            if np.isfinite(ramp.chi2):
                parts.insert(0, f"reduced χ² {ramp.chi2:.2f}")
        self.readout.setText("  ·  ".join(parts))

    # The chosen reads

    @property
    def _read_count(self) -> int:
        return len(self.document.detail.time) if self.document.detail else 0

    def _set_chosen(self, reads: Reads | None) -> None:
        self.chosen = reads
        self.plots.show_reads_chosen(reads)
        if reads:
            self.array.read_box.setValue(reads[0] + 1)
        self._show_readout()

    def _choose(self, first: int, last: int) -> None:
        if self._read_count:
            self._set_chosen((min(max(first, 0), self._read_count - 1), min(max(last, 0), self._read_count - 1)))

    def _step_read(self, step: int, *, extend: bool = False) -> None:
        first, last = self.chosen or (0, -1 if step > 0 else self._read_count)
        self._choose(first if extend else last + step, last + step)

    def _point(self, read: int | None) -> None:
        self._pointed = read if read is not None and 0 <= read < self._read_count else None
        self._show_readout()

    def _choose_pointed(self) -> None:
        """A context menu acts on the read under the pointer, unless that is among those chosen."""
        read = self._pointed
        if read is not None and not (self.chosen and self.chosen[0] <= read <= self.chosen[1]):
            self._choose(read, read)

    def _follow_selection(self) -> None:
        selection = self.document.observation.name, self.document.dce, self.document.pixel
        if selection != self._selection:
            self._selection = selection
            self.chosen = None
            self.plots.show_reads_chosen(None)
        if (detail := self.document.detail) is None or detail.dce == self.document.dce:  # or else its fit is coming
            self.request_redraw()

    # Changes

    def _pin(self, pixel: tuple[int, int]) -> None:
        if pixel in self.document.pinned or len(self.document.pinned) < len(SERIES):
            self.document.toggle_pin(pixel)
        else:
            self.document.message.emit(f"At most {len(SERIES)} pixels can be pinned")

    def _compare_step(self) -> None:
        if self.show_step.isChecked() and not (self._comparisons.can_switch and self._comparisons.acts_on_ramps):
            self.document.message.emit("To compare, select a step of the ramps that has a check box")
        self.request_redraw()

    def _set_threshold(self, sigma: float, upward: bool) -> None:
        """Either line moves the one threshold; the upward bonus keeps them apart."""
        if detail := self.document.detail:
            declared = next(each for each in JumpSettings.declarations() if each.name == "threshold")
            sigma += detail.threshold - detail.upward_threshold if upward else 0
            value = round(float(np.clip(sigma, declared.low, declared.high)), 2)
            self.document.select_step(JumpSettings.key)
            self.document.change_setting(JumpSettings.key, "threshold", value, dragging=True)

    def _end_drag(self) -> None:
        self.document.end_drag()
        self.request_redraw()
