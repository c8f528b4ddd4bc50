"""The array in the DCE on screen, as any of several quantities."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QComboBox, QSpinBox, QToolButton

from mipscore.analysis.ramp_detail import DceDetail, SurDetail
from mipscore.analysis.rough_slopes import rough_slopes
from mipscore.instrument.flags import Flag, describe_flags
from mipscore.instrument.observation import Observation
from mipscore.ramps.settings import JumpSettings
from mipsview.document import late_imports
from mipsview.document.document import Document
from mipsview.document.drops import dropped_pixels
from mipsview.views.ramps.comparisons import Comparisons
from mipsview.views.ramps.flag_marks import FlagMarks
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.parts import action_button, add_choices, select_data
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.theme import SERIES


class ArrayQuantity(Enum):
    """What the array can show."""

    SLOPE = "Slope"
    UNCERTAINTY = "Uncertainty"
    CHI2 = "Reduced χ²"
    READ = "Read"
    DIFFERENCE = "Difference"
    JUMP_COUNT = "Jump count"
    SUR_SLOPE = "SUR slope"
    FIRST_DIFFERENCE = "First difference"
    CALIBRATED = "Calibrated"
    FLAGS = "Flags"
    STEP_EFFECT = "Step's effect"
    PIPELINE_RATE = "Pipeline's rate"
    PIPELINE_DIFFERENCE = "Ours − pipeline"


_CLOSE_UP = 40
"""The pixels across the view, when it is zoomed to one of them."""
_CHI2_LIMITS = (0.0, 5.0)
"""Fixed, so that a good fit looks the same in every file, and noise does not look like a fault."""
_BY_READ = (ArrayQuantity.READ, ArrayQuantity.DIFFERENCE)
_LATER = ArrayQuantity.CALIBRATED, ArrayQuantity.FLAGS, ArrayQuantity.STEP_EFFECT
_OF_PIPELINE = ArrayQuantity.PIPELINE_RATE, ArrayQuantity.PIPELINE_DIFFERENCE
_TIPS = {
    ArrayQuantity.CHI2: "How well a line fits each ramp. Near 1 is good, and far above 1 the ramp is curved or noisy",
    ArrayQuantity.PIPELINE_RATE: "The rate in the pipeline's file",
    ArrayQuantity.PIPELINE_DIFFERENCE: "Our slope minus the rate in the pipeline's file",
    ArrayQuantity.SLOPE: "The fitted rate of each ramp, as exported",
    ArrayQuantity.UNCERTAINTY: "The 1σ uncertainty of each pixel's value",
    ArrayQuantity.JUMP_COUNT: "The number of jumps, mostly cosmic-ray hits, in each ramp",
    ArrayQuantity.SUR_SLOPE: "The slope that was fitted on board (SUR: sample up the ramp)",
    ArrayQuantity.FIRST_DIFFERENCE: "The difference of two early reads, which stands in where a ramp saturates",
    ArrayQuantity.FLAGS: "A marker on each pixel that has a flag",
    ArrayQuantity.READ: "One read, before any correction",
    ArrayQuantity.DIFFERENCE: "One read minus the read before it",
    ArrayQuantity.CALIBRATED: "The frame as it goes into the mosaic",
    ArrayQuantity.STEP_EFFECT: "The frame with the step that is selected in the list, minus the frame without it",
}


@dataclass(frozen=True, eq=False)
class _Picture:
    image: np.ndarray
    unit: str
    limits: tuple[float, float] | None = None
    symmetric: bool = False
    from_result: bool = False


def quantities(observation: Observation, *, compared: bool = False) -> tuple[ArrayQuantity, ...]:
    """`compared`: whether the pipeline's rates are open."""
    if observation.readout == "bcd":
        return *_LATER, ArrayQuantity.UNCERTAINTY
    own = (
        (ArrayQuantity.SUR_SLOPE, ArrayQuantity.FIRST_DIFFERENCE)
        if observation.readout == "sur"
        else (ArrayQuantity.CHI2, *_BY_READ, ArrayQuantity.JUMP_COUNT)
    )
    later = [each for each in _LATER if observation.exposure is None or each != ArrayQuantity.CALIBRATED]
    return ArrayQuantity.SLOPE, ArrayQuantity.UNCERTAINTY, *own, *later, *(_OF_PIPELINE if compared else ())


class ArrayPanel(ImageView):
    changed = pyqtSignal()
    """The user has chosen another quantity or read."""

    def __init__(self, document: Document, comparisons: Comparisons, plane: ArrayQuantity) -> None:
        """`plane` is what it shows first of a SUR frame."""
        super().__init__()
        self._plane = plane
        self._scaled_for: object = None
        self._document = document
        self._comparisons = comparisons
        self._mask = np.zeros((0, 0), np.uint16)
        self.quantity_box = QComboBox(toolTip="What the array shows", accessibleName="Quantity")
        self.quantity_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.read_box = QSpinBox(toolTip="The read that the array shows", accessibleName="Read", minimum=1, value=2)
        ShortcutsFirst(self.read_box)
        self.add_control(self.quantity_box)
        self.add_control(self.read_box)
        self.controls.setSpacing(3)
        for box in (self.quantity_box, self.limits_box, self.stretch_box):
            box.setMinimumWidth(60)
        self._flag_marks = FlagMarks(self.canvas)
        self.marks = self._flag_marks.points
        self._drawn_from: object = None
        self._from_result = False
        self.zoom_button: QToolButton | None = None
        self.pins = [
            self.canvas.add_points("", role, symbol, 12, filled=False, bounds=False) for role, symbol in SERIES
        ]
        self.describe = self._describe
        self.quantity_box.currentIndexChanged.connect(self.changed)
        self.read_box.valueChanged.connect(self.changed)
        self._wants_difference = False
        document.rates.opened.connect(self._ask_for_difference)
        self.pixel_clicked.connect(lambda y, x: document.select(pixel=(y, x)))

    @property
    def quantity(self) -> ArrayQuantity:
        return self.quantity_box.currentData()

    def show_next(self, step: int = 1) -> None:
        self.quantity_box.setCurrentIndex((self.quantity_box.currentIndex() + step) % self.quantity_box.count())

    def _ask_for_difference(self) -> None:
        self._wants_difference = True

    def add_zoom(self, action: QAction) -> None:
        """A button, for arrays so large that a pixel cannot be seen."""
        self.zoom_button = action_button(action, "Zoom")
        self.controls.insertWidget(self.controls.count() - 2, self.zoom_button)
        self.canvas.menu.insertAction(self.canvas.menu.actions()[0], action)

    def toggle_zoom(self) -> None:
        if self.canvas.fitted:
            y, x = self._document.pixel
            across = min(_CLOSE_UP, max(self._document.observation.shape) / 2)
            self.canvas.look_at(x + 1, y + 1, across / max(self.canvas.view_box.width(), 1))
        else:
            self.canvas.zoom_to_fit()

    def redraw(self) -> None:
        document = self._document
        self._offer(quantities(document.observation, compared=document.rates.comparison is not None))
        if self._wants_difference and document.rates.comparison:
            self._wants_difference = False
            select_data(self.quantity_box, ArrayQuantity.PIPELINE_DIFFERENCE)
        self.read_box.setVisible(self.quantity in _BY_READ)
        if self.zoom_button:
            self.zoom_button.setVisible(document.slopes_only)
        sources = self._sources()
        if sources is None or sources != self._drawn_from:
            self._drawn_from = sources
            self._draw_picture()
        self.set_stale(self._from_result and document.stale)
        self._mark_pixels()

    def _sources(self) -> tuple[object, ...] | None:
        """All that the picture of a large frame depends on, so that a drag leaves it alone. None for a small one."""
        document = self._document
        detail = document.detail
        if not document.slopes_only or (detail is not None and detail.whole):
            return None
        frame = document.dce, detail and detail.dce, document.detail_outcome
        choice = (
            self.quantity,
            self.read_box.value(),
            document.step if self.quantity == ArrayQuantity.STEP_EFFECT else "",
        )
        return document.observation, frame, choice, document.plan.edits, document.rates.comparison

    def _draw_picture(self) -> None:
        document = self._document
        picture = self._picture(document.detail)
        if not (isinstance(picture, str) or late_imports.is_loaded(late_imports.SCALES)):
            late_imports.load_after_paint(document.background, late_imports.SCALES, self.redraw)
            self._drawn_from = None
            picture = "The picture is on its way."
        self.canvas.set_placeholder(picture if isinstance(picture, str) else "")
        if isinstance(picture, str):
            self.set_image(None)
            return
        self._from_result = picture.from_result or (document.detail is not None and not document.detail.whole)
        self._from_result &= self.quantity not in (*_BY_READ, ArrayQuantity.PIPELINE_RATE)
        self._mark_flags()
        self.canvas.view_box.setAspectLocked(True, 0.4 if len(picture.image) <= 3 else 1)  # 160 µm is a thin strip
        self.canvas.fit_to(~document.observation.dead)
        self.set_image(
            picture.image, picture.unit, picture.limits, symmetric=picture.symmetric, steady=self._keeps_limits(picture)
        )

    def _mark_pixels(self) -> None:
        document = self._document
        y, x = document.pixel
        if document.pixel != self.marker and not self.canvas.view_box.viewRect().contains(x + 1, y + 1):
            self.canvas.centre_on(x + 1, y + 1)
        self.set_marker(document.pixel)
        for index, points in enumerate(self.pins):
            pixel = document.pinned[index] if index < len(document.pinned) else None
            points.setData(*(([pixel[1] + 1], [pixel[0] + 1]) if pixel else ()))
            self.canvas.legend.names[points] = "pinned" if index == 0 else ""

    def _keeps_limits(self, picture: _Picture) -> bool:
        """The jump settings move only a few slopes, so the colours keep their meaning until the result arrives."""
        document = self._document
        detail = self._document.detail
        plan = self._document.detail_plan
        if detail is None or plan is None:
            self._scaled_for = None
            return False
        others = [step for key, step in plan.steps.items() if key != JumpSettings.key]
        before = self._scaled_for
        self._scaled_for = (detail.dce, picture.unit, others, plan.edits, plan.tunings)
        return before == self._scaled_for and document.stale and self.quantity == ArrayQuantity.SLOPE

    def _offer(self, names: tuple[ArrayQuantity, ...]) -> None:
        box = self.quantity_box
        current = self.quantity
        if names != tuple(box.itemData(index) for index in range(box.count())):
            with QSignalBlocker(box):
                box.clear()
                add_choices(box, names, _TIPS)
                select_data(box, self._plane if self._plane in names else current)

    def _picture(self, detail: DceDetail | None) -> _Picture | str:
        """Or else why there is none."""
        document = self._document
        quantity = self.quantity
        if quantity == ArrayQuantity.STEP_EFFECT:
            return self._effect(detail)
        if quantity in _OF_PIPELINE:
            return self._pipeline_picture()
        if quantity == ArrayQuantity.CALIBRATED or document.observation.readout == "bcd":
            frames = document.result.sky.frames if document.result else document.observation.frames
            if frames is None:
                return "The calibrated frame comes with the first reduction."
            if quantity == ArrayQuantity.UNCERTAINTY:
                return _Picture(frames.err[document.dce], "Uncertainty (MJy/sr)", from_result=True)
            return _Picture(frames.sci[document.dce], "Brightness (MJy/sr)", from_result=True)
        if detail is None and document.observation.readout == "raw":
            return _Picture(rough_slopes(document.observation, document.dce), "Median step of raw reads (DN/s)")
        if detail is None:
            return "Fitting…"
        if quantity in _BY_READ:
            with QSignalBlocker(self.read_box):
                first = 2 if quantity == ArrayQuantity.DIFFERENCE else 1
                self.read_box.setRange(first, len(detail.time))
            read = self.read_box.value()
            if quantity == ArrayQuantity.READ:
                return _Picture(detail.raw_image(read - 1), f"Raw read {read} (DN)")
            kind = "Read" if detail.whole else "Raw read"
            return _Picture(detail.difference_image(read - 1), f"{kind} {read} − {read - 1} (DN)")
        if detail.rough:
            if quantity in (ArrayQuantity.SLOPE, ArrayQuantity.FLAGS):
                return _Picture(detail.slope, "Rough slope, before the fit (DN/s)")
            return "This comes with the fit of the whole frame."
        if quantity == ArrayQuantity.CHI2:
            return _Picture(detail.chi2, "Reduced χ²", _CHI2_LIMITS)
        if quantity == ArrayQuantity.JUMP_COUNT:
            count = detail.jump_count
            return _Picture(count, "Count (jumps)", (0, max(3, np.nanmax(count))))
        if isinstance(detail, SurDetail) and quantity == ArrayQuantity.SUR_SLOPE:
            return _Picture(detail.onboard_slope, "On-board slope (DN/read)")
        if isinstance(detail, SurDetail) and quantity == ArrayQuantity.FIRST_DIFFERENCE:
            return _Picture(detail.first_difference, "First difference (DN/read)")
        if quantity == ArrayQuantity.UNCERTAINTY:
            return _Picture(detail.error, "Uncertainty (DN/s)")
        return _Picture(detail.slope, "Slope (DN/s)")

    def _pipeline_picture(self) -> _Picture:
        comparison = self._document.rates.comparison
        assert comparison is not None
        plane = comparison.plane(self._document.dce)
        if self.quantity == ArrayQuantity.PIPELINE_RATE:
            return _Picture(comparison.rates[plane], "Pipeline's rate (DN/s)")
        ours = "Our mean" if comparison.averaged else "Ours"
        return _Picture(comparison.difference[plane], f"{ours} − pipeline (DN/s)", symmetric=True, from_result=True)

    def _effect(self, detail: DceDetail | None) -> _Picture | str:
        document = self._document
        comparisons = self._comparisons
        title = document.plan.steps[document.step].title
        sign = 1 if comparisons.is_on else -1
        if not comparisons.can_switch:
            return f"{title} cannot be switched off. Select a step that has a check box."
        if comparisons.acts_on_ramps:
            if detail is not None and not detail.whole:
                return "This frame is too large to fit twice at once. Press O to see the step's effect on one ramp."
            if detail is None or (other := comparisons.switched_detail()) is None:
                return "Comparing…"
            return _Picture(sign * (detail.slope - other.slope), f"With − without {title} (DN/s)", symmetric=True)
        if document.stale or not document.result or (frames := comparisons.switched_frames()) is None:
            return "Comparing…"
        change = sign * (document.result.sky.frames.sci[document.dce] - frames[document.dce])
        return _Picture(change, f"With − without {title} (MJy/sr)", symmetric=True)

    def _mark_flags(self) -> None:
        document = self._document
        detail = self._document.detail
        result = self._document.result
        dce = document.dce if detail is None else detail.dce
        later: Any = np.uint16(0)
        if result:
            later = result.sky.frames.mask[dce] & ~np.uint16(Flag.HAND_DROPPED)
        if detail is not None:
            later = detail.mask & ~np.uint16(Flag.HAND_DROPPED) | later & Flag.OUTLIER.value
        self._mask = later | dropped_pixels(document.observation, document.plan, dce) * np.uint16(Flag.HAND_DROPPED)
        self._flag_marks.show(self._mask, document.observation.dead, every_flag=self.quantity == ArrayQuantity.FLAGS)

    def _describe(self, y: int, x: int) -> str:
        inside = y < self._mask.shape[0] and x < self._mask.shape[1]
        return ", ".join(describe_flags(int(self._mask[y, x]))) if inside else ""
