"""The flash history: each flash, the curve interpolated between them, and the cosmic-ray hits."""

from typing import Any

import numpy as np
from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QSpinBox, QVBoxLayout, QWidget

from mipscore.analysis.flash_review import REVERSIBLE, FlashReview, edits_to_use_flash, review_flashes
from mipscore.calibration.germanium.flashes import FLASH_LABELS, FlashState, StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import interpolate_stims
from mipscore.instrument.edits import FLASH_ACTIONS, only
from mipsview.document.document import Document
from mipsview.views.stims.scope import region_text
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.plot import Plot
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

_METHODS = {"line": "Weighted line", "spline": "Cubic spline", "nearest": "Nearest"}
_MANY = 60
_WITHOUT_BACKGROUND = (FlashState.NO_BACKGROUND, FlashState.BACKGROUND_ELSEWHERE)
_MARKERS = {
    "good": ("flash", "accent", "o", 6, True),
    "hit": ("with a hit", "accent", "d", 9, False),
    "kept": ("kept by hand", "hand", "s", 8, True),
    "excluded": ("excluded", "hand", "x", 11, True),
    "corrupt": ("corrupt", "red", "star", 13, True),
    "unusable": ("unusable", "muted", "t", 8, False),
}


class FlashHistoryPlot(Plot):
    """A flash that is off the scale, or has no signal, is drawn at the edge. The CSV file has its true value."""

    def __init__(self) -> None:
        super().__init__("Time (min)", "Flash (DN/s)")
        self.review: FlashReview | None = None
        self.places = np.empty((2, 0))
        """Where each flash is drawn."""
        self.hits = self.add_curve("", "red", 1, bounds=False)
        self.add_item(self.hits, style=self._dot_hits, bounds=False)
        self._bars = self.add_error_bars("muted")
        self.curve = self.add_curve("interpolated", "orange", 1)
        self.points = {
            kind: self.add_points(name, colour, symbol, size, filled=filled)
            for kind, (name, colour, symbol, size, filled) in _MARKERS.items()
        }
        self.curve.setZValue(1)
        self.view_box.setDefaultPadding(0.03)
        self.scene().sigMouseMoved.connect(self._hover)

    def show_review(self, review: FlashReview, aorkeys: np.ndarray, *, with_hits: bool) -> None:
        self.review = review
        history = review.history
        time = review.minutes[history.dce]
        good = history.state == FlashState.GOOD
        ends = np.concatenate([history.curve, *((history.signal + way * history.error)[good] for way in (1, -1))])
        ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.array([0.0, 1.0])
        margin = 0.15 * (np.ptp(ends) or 1)
        low = ends.min() - margin
        high = ends.max() + margin
        height = np.clip(np.nan_to_num(history.signal, nan=low), low, high)
        self.places = np.array([time, height])
        states = [history.state == FlashState.CORRUPT, history.state == FlashState.EXCLUDED, ~good]
        kinds = np.select(
            [*states, review.kept, history.hit_fraction > 0.99],
            ["corrupt", "excluded", "unusable", "kept", "hit"],
            "good",
        )
        for kind, points in self.points.items():
            crowded = kind in ("good", "hit", "unusable") and len(time) > _MANY
            points.setData(time[kinds == kind], height[kinds == kind])
            points.setSize(_MARKERS[kind][3] * (0.65 if crowded else 1))
        lacking = np.isin(history.state[kinds == "unusable"], _WITHOUT_BACKGROUND).all()
        self.rename(self.points["unusable"], "no background" if lacking else "unusable")
        self._bars.setData(x=time[good], y=height[good], height=2 * history.error[good])
        breaks = np.flatnonzero(np.diff(aorkeys)) + 1
        self.curve.setData(*(np.insert(each.astype(float), breaks, np.nan) for each in (review.minutes, history.curve)))
        hits = review.minutes[review.hit_dces] if with_hits else np.empty(0)
        self.hits.setData(np.repeat(hits, 3), np.tile([low - margin, high + margin, np.nan], len(hits)))
        self.rename(self.hits, "cosmic ray" if len(hits) == review.hit_count else f"{len(hits)} largest hits")

    def flash_at(self, x: float, y: float) -> int | None:
        return self.nearest(x, y, *self.places) if self.review else None

    def rows(self) -> Rows:
        yield "series", "Time (min)", "Flash (DN/s)", "error"
        if review := self.review:
            history = review.history
            for dce, signal, error, state in zip(
                history.dce, history.signal, history.error, history.state, strict=True
            ):
                yield f"flash: {FLASH_LABELS[state]}", review.minutes[dce], signal, error
            yield from (("interpolated", *row, "") for row in zip(review.minutes, history.curve, strict=True))
            yield from (("cosmic ray", time, "", "") for time in self.hits.getData()[0][::3])

    def _dot_hits(self) -> None:
        pen = theme().pen("red")
        pen.setStyle(Qt.PenStyle.DotLine)
        self.hits.setPen(pen)

    def _hover(self, position: QPointF) -> None:
        point = self.view_box.mapSceneToView(position)
        tip = ""
        flash = self.flash_at(point.x(), point.y())
        if flash is not None and self.review:
            history = self.review.history
            state = history.state[flash]
            signal = history.signal[flash]
            tip = f"Flash {flash + 1}: {FLASH_LABELS[state]}"
            if np.isfinite(signal):
                tip += f"\n{signal:.0f} ± {history.error[flash]:.2g} DN/s"
            if state in REVERSIBLE:
                tip += f"\nClick to {'exclude' if state == FlashState.GOOD else 'use'} it."
        self.setToolTip(tip)
        self.viewport().setCursor(Qt.CursorShape.PointingHandCursor if tip else Qt.CursorShape.ArrowCursor)


class HistoryPanel(QWidget):
    """It works the flashes out for itself from the latest slopes, so a click shows before the mosaic has followed."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self._asked: tuple[Any, ...] = ()
        self._region = np.empty((0, 0), bool)
        self.plot = FlashHistoryPlot()
        self.repeatability = Label(elide=True)
        self.method_box = QComboBox()
        self.flashes_box = QSpinBox()
        declared = {each.name: each for each in StimSettings.declarations()}
        for method in map(str, declared["interpolation"].choices):
            self.method_box.addItem(_METHODS.get(method, method), method)
        self.flashes_box.setRange(int(declared["flashes"].low or 1), int(declared["flashes"].high or 1))
        self.flashes_box.setSuffix(" each side")
        self.flashes_box.setKeyboardTracking(False)
        ShortcutsFirst(self.flashes_box)
        for box, name in ((self.method_box, "interpolation"), (self.flashes_box, "flashes")):
            box.setAccessibleName(declared[name].label)
            box.setToolTip(f"<p>{declared[name].label}. {declared[name].help}</p>")
        self.repeatability.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.method_box.activated.connect(lambda: self._change("interpolation", self.method_box.currentData()))
        self.flashes_box.valueChanged.connect(lambda count: self._change("flashes", count))
        self.plot.clicked.connect(self._click)
        document.observation_changed.connect(self._forget)
        self._forget()
        row = QHBoxLayout()
        layout = QVBoxLayout(self)
        row.addWidget(self.method_box)
        row.addWidget(self.flashes_box)
        row.addWidget(self.repeatability, 1)
        row.setContentsMargins(0, 0, 6, 0)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addLayout(row)
        layout.addWidget(self.plot, 1)

    def refresh(self, region: np.ndarray) -> None:
        document = self._document
        observation = document.observation
        result = document.result
        settings = document.plan[StimSettings]
        self.method_box.setCurrentIndex(self.method_box.findData(settings.interpolation))
        self.method_box.setEnabled(settings.enabled)
        self.flashes_box.setEnabled(settings.enabled and settings.interpolation == "line")
        if settings.flashes != self.flashes_box.value():
            self.flashes_box.setValue(settings.flashes)
        if result is None or (slopes := result.calibrated.slopes) is None:
            return
        edits = only(document.plan.edits, FLASH_ACTIONS)
        self.plot.set_stale(result.plan.steps | {settings.key: settings} != document.plan.steps)
        if (asked := (slopes, settings, edits, region.tobytes())) == self._asked:
            return
        self._asked = asked
        current = (settings, edits) == (result.plan[StimSettings], only(result.plan.edits, FLASH_ACTIONS))

        def review() -> FlashReview:
            stims = result.calibrated.stims if current else None
            if stims is None:
                stims = interpolate_stims(observation, measure_flashes(observation, slopes, settings, edits), settings)
            return review_flashes(observation, stims, slopes.jumps, edits=edits, region=region)

        document.background.submit("flash history", review, lambda found: self._show(found, region), live=True)

    def _show(self, review: FlashReview, region: np.ndarray) -> None:
        observation = self._document.observation
        if not np.array_equal(region, self._region):
            self.plot.zoom_to_fit()
        self._region = region
        # Some pixel of the array is hit in every DCE, and no one hit shows in their mean.
        self.plot.show_review(review, observation.dces["aorkey"], with_hits=not region.all())
        self.plot.set_placeholder("" if (region & ~observation.dead).any() else "A dead pixel has no flashes.")
        mean = review.history.repeatability
        single = review.single_repeatability
        text = f"Repeatability {mean:.2f}%" if np.isfinite(mean) else ""
        self.repeatability.setText(text + (f", pixel {single:.2f}%" if text and np.isfinite(single) else ""))
        self.repeatability.setToolTip(
            "<p>The scatter of a flash about the line between its neighbours: for the mean of the pixels shown, "
            "and with the whole array, for its median pixel too.</p>"
        )

    def _forget(self) -> None:
        self._asked = ()
        self.plot.review = None
        self._region = np.empty((0, 0), bool)
        self.repeatability.clear()
        self.plot.set_placeholder("The flashes follow.")

    def _change(self, name: str, value: object) -> None:
        self._document.change_setting(StimSettings.key, name, value)

    def _click(self, x: float, y: float) -> None:
        document = self._document
        flash = self.plot.flash_at(x, y)
        if flash is None or self.plot.review is None:
            return
        history = self.plot.review.history
        plan = document.plan
        state = history.state[flash]
        if state not in REVERSIBLE or not history.signal[flash] > 0:
            reason = "it has no signal" if state in REVERSIBLE else FLASH_LABELS[state]
            document.message.emit(f"Flash {flash + 1} cannot be used: {reason}.")
            return
        use = state != FlashState.GOOD
        remove, add = edits_to_use_flash(
            document.observation, plan.edits, history.dce[flash], region=self._region, use=use
        )
        text = f"{'Use' if use else 'Exclude'} flash {flash + 1} for {region_text(document.observation, self._region)}"
        document.apply(plan.without_edits(remove).with_edits(*add), text)
        document.message.emit(text)
