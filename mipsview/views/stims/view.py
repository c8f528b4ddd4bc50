"""The Stims view: inspect and tune the latents of stim flashes, or at 24 µm of bright sources."""

from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QCheckBox, QFileDialog, QHBoxLayout, QVBoxLayout, QWidget

from mipscore.analysis.latent_tuning import LatentTuner
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.calibration.latents.fold import EARLY
from mipscore.calibration.latents.model import LatentSettings, LatentTuning, Parameter
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.stims import commands
from mipsview.views.stims.controls import Controls
from mipsview.views.stims.effect import EffectTracker
from mipsview.views.stims.fold import FoldPlots
from mipsview.views.stims.hand_list import HandList
from mipsview.views.stims.history import HistoryPanel
from mipsview.views.stims.maps import ArrayMap
from mipsview.views.stims.preview import MosaicPreview
from mipsview.views.stims.quantities import latent_cause
from mipsview.views.stims.scope import KINDS, ScopeBar, region_text
from mipsview.widgets.label import Label
from mipsview.widgets.parts import splitter

_AT_THE_NOISE = 1.5


def _column(*parts: Any, stretch: QWidget) -> QWidget:
    column = QWidget()
    layout = QVBoxLayout(column)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        if isinstance(part, QWidget):
            layout.addWidget(part, int(part is stretch))
        else:
            layout.addLayout(part)
    return column


class StimsView(View):
    name = "stims"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.scope = ScopeBar(document)
        self.fold = FoldPlots()
        self.controls = Controls()
        self.hand_list = HandList()
        self.map = ArrayMap()
        self.history = HistoryPanel(document)
        self.preview = MosaicPreview(document)
        self.effect = EffectTracker(document)
        self.log_axis = QCheckBox("Log axis")
        self.log_axis.setToolTip("<p>One exponential is then a straight line. Within the noise the axis is linear.</p>")
        self.figure = Label(elide=True)
        self.tuner: LatentTuner | None = None
        """What is drawn; None until there is a result."""
        self._dragging = False
        self._visited = object()
        self._lay_out()
        self._connect()
        self._add_actions()

    def redraw(self) -> None:
        document = self.document
        region = self.scope.region
        result = document.result
        has_flashes = StimSettings.key in document.plan.steps
        latents = result.calibrated.latents if result else None
        self._arrange(has_flashes)
        self.preview.refresh()
        self.hand_list.show_tunings(document.observation, document.plan.tunings)
        if has_flashes:
            self.history.refresh(region)
        for widget in (self.controls, self.map):
            widget.setEnabled(latents is not None)
        if result is None or latents is None:
            self._show_nothing()
            return
        tuner = LatentTuner(latents.fitted, latents.folded, document.plan.tunings, region)
        self._show_tuner(tuner)
        self.effect.follow(result)
        rows, estimated = self.effect.rows(tuner)
        self.fold.effect.show_rows(rows, estimated=estimated)
        self.preview.show_source(self.effect.source)
        # Hand values and the flashes' settings leave the folded data as they are; any other setting may not.
        stale = any(step != result.plan.steps[key] for key, step in document.plan.steps.items() if key != "stims")
        self.fold.set_stale(stale)
        self.map.set_stale(stale)

    def go_to_worst(self) -> None:
        """Tune the worst pixel; from there, the next worst."""
        if self.tuner and (ranking := self.tuner.worst_pixels()):
            pixel = self.document.pixel
            rank = 0
            if self.scope.kind == "pixel" and (pixel, self.tuner.tunings) == self._visited and pixel in ranking:
                rank = (ranking.index(pixel) + 1) % len(ranking)
            self._visited = ranking[rank], self.tuner.tunings
            self.document.select(pixel=ranking[rank])
            self.scope.choose("pixel")
            residual = self.tuner.residuals[ranking[rank]]
            sigma = self.tuner.significance[ranking[rank]]
            place = f"Worst pixel {rank + 1} of {len(ranking)}"
            self.document.message.emit(f"{place}: {residual:+.2%} is left, {abs(sigma):.1f}σ.".replace("-", "−"))

    def _arrange(self, has_flashes: bool) -> None:
        """Without a flash history, the mosaic has more room beside the curve than under it."""
        if self.history.isHidden() == has_flashes:
            self.history.setVisible(has_flashes)
            self._plots.setOrientation(Qt.Orientation.Vertical if has_flashes else Qt.Orientation.Horizontal)
            self._plots.setSizes([320, 230] if has_flashes else [420, 240])

    def _show_nothing(self) -> None:
        self.tuner = None
        self.fold.set_placeholder("The folded latent appears once the reduction has run.")
        self.map.canvas.set_placeholder(" ")
        self.map.set_image(None)
        self.figure.clear()

    def _show_tuner(self, tuner: LatentTuner) -> None:
        observation = self.document.observation
        old = self.tuner
        new_fit = old is None or old.folded is not tuner.folded or not old.has_fit_of(tuner)
        self.tuner = tuner
        band = observation.band
        if new_fit:
            self.map.show_data(tuner, observation.dead, band)
            self.map.canvas.set_placeholder("")
        if new_fit or old is None or (old.region != tuner.region).any():
            self.fold.show_data(tuner, band)
            self.controls.show_region(tuner)
        self.fold.show_model(tuner, dragging=self._dragging)
        self.controls.show_values(tuner, band)
        settings = self.document.plan[LatentSettings]
        automatic = settings.enabled and settings.source == "fit" and not tuner.within()
        self.controls.buttons["automatic"].setEnabled(not automatic)
        self.map.show_model(tuner, dragging=self._dragging)
        self.map.set_marker(self.document.pixel if self.scope.kind in ("pixel", "readout") else None)
        self._show_figure(tuner)

    def _show_figure(self, tuner: LatentTuner) -> None:
        observation = self.document.observation
        curve = tuner.curve
        where = region_text(observation, tuner.region)
        light = latent_cause(observation.band)
        self.fold.plot.set_title(where[0].upper() + where[1:])
        dead = observation.dead[tuner.region].all()
        reason = "no bright source fell there" if observation.band == 24 else "no DCE follows a flash"
        self.fold.set_placeholder(
            "" if len(curve.time) else f"Nothing to fold for {where}: {'dead' if dead else reason}."
        )
        text = ""
        role = "text"
        if not self.document.plan[LatentSettings].enabled:
            text = "Latent removal is switched off."
            role = "warning"
        elif curve.before > 0 and curve.after > 0:
            text = f"Before {curve.before:.3%} → after {curve.after:.3%}, noise {curve.noise:.3%}"
            role = "green" if curve.after < _AT_THE_NOISE * curve.noise else "text"
            role = "warning" if curve.after > 1.05 * curve.before else role
        self.figure.setText(text)
        self.figure.set_role(role)
        self.figure.setToolTip(
            f"<p>The rms of this curve over the first {EARLY:g} s, in percent of the {light}: without the correction, "
            "with it, and as noise alone would leave it. A mean hides the errors of single pixels: see the map.</p>"
        )

    def _tune(self, tunings: tuple[LatentTuning, ...], dragging: bool) -> None:
        self._dragging = dragging
        commands.tune(self.document, tunings, dragging=dragging)

    def _drag_handle(self, start: LatentTuner, parameter: Parameter, move: float) -> None:
        self._tune(start.dragged(parameter, move, self.controls.mode), dragging=True)

    def _end_drag(self) -> None:
        self._dragging = False
        self.document.end_drag()
        self.request_redraw()

    def _clear(self, tunings: tuple[LatentTuning, ...]) -> None:
        commands.clear(self.document, tunings)

    def _back_to_automatic(self) -> None:
        commands.back_to_automatic(self.document, self.tuner)

    def _match(self) -> None:
        if self.tuner:
            commands.match(self.document, self.tuner, self.controls.mode)

    def _load(self) -> None:
        kinds = "Latent files (*latent*.fits *LATENT*.fits);;All files (*)"
        if path := QFileDialog.getOpenFileName(self, "Load latent parameters", "", kinds)[0]:
            commands.load(self.document, Path(path))

    def _forget(self) -> None:
        self.tuner = None
        self._visited = None
        self._dragging = False

    def _connect(self) -> None:
        document = self.document
        scope = self.scope
        self.redraw_on(document.plan_changed, document.result_changed, document.selection_changed)
        self.redraw_on(scope.changed, document.source_changed, self.effect.changed)
        self.log_axis.toggled.connect(self.fold.set_log)
        document.observation_changed.connect(self._forget)
        self.fold.dragged.connect(self._drag_handle)
        self.controls.tuned.connect(self._tune)
        for source in (self.fold, self.controls):
            source.drag_finished.connect(self._end_drag)
        self.controls.cleared.connect(self._clear)
        self.hand_list.cleared.connect(self._clear)
        self.hand_list.chosen.connect(lambda tuning: scope.go_to(tuning.region(document.observation.shape)))
        self.map.pixel_clicked.connect(scope.pick)
        self.map.pixel_shift_clicked.connect(scope.toggle)
        self.map.boxed.connect(scope.select)

    def _add_actions(self) -> None:
        for number, kind in enumerate(KINDS, 1):
            self.add_action(f"Tune the {kind}", partial(self.scope.choose, kind), str(number))
        buttons = self.controls.buttons
        for button, text, slot, key, menu in (
            (self.map.worst, "Go to the worst pixel", self.go_to_worst, "W", "View"),
            (buttons["match"], "Match a1 and τ1 to the points", self._match, "Shift+F", "Reduce"),
            (
                buttons["automatic"],
                "Clear hand values for the automatic fit",
                self._back_to_automatic,
                "Shift+U",
                "Edit",
            ),
            (self.controls.load, "Load latent parameters…", self._load, "", "File"),
        ):
            button.clicked.connect(self.add_action(text, slot, key, menu).trigger)

    def _lay_out(self) -> None:
        self.figure.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        heading = QHBoxLayout()
        heading.addWidget(self.scope)
        heading.addWidget(self.log_axis)
        heading.addWidget(self.figure, 1)
        heading.setContentsMargins(0, 0, 8, 0)
        lower = splitter((self.history, 440), (self.preview, 210))
        self._plots = splitter((self.fold, 320), (lower, 230), vertical=True)
        left = _column(heading, self._plots, stretch=self._plots)
        right = _column(self.controls, self.hand_list, self.map, stretch=self.map)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 2)
        layout.addWidget(splitter((left, 660), (right, 275)))
