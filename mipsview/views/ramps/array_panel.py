"""The array in the DCE on screen, as any of several quantities."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QSpinBox

from mipscore.frontend.analysis import DceDetail, SurDetail, rough_slopes
from mipscore.frontend.observations import Flag, Observation, describe_flags
from mipscore.frontend.reduction import JumpSettings
from mipsview.document.document import Document
from mipsview.document.drops import dropped_pixels
from mipsview.views.ramps.comparisons import Comparisons
from mipsview.widgets.fields import ShortcutsFirst
from mipsview.widgets.parts import add_choices, select_data
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.theme import SERIES


class ArrayQuantity(Enum):
    """What the array can show."""

    SLOPE = "Slope"
    UNCERTAINTY = "Uncertainty"
    READ = "Read"
    DIFFERENCE = "Difference"
    JUMP_COUNT = "Jump count"
    SUR_SLOPE = "SUR slope"
    FIRST_DIFFERENCE = "First difference"
    CALIBRATED = "Calibrated"
    FLAGS = "Flags"
    STEP_EFFECT = "Step's effect"


_FLAG_MARKS = {
    Flag.JUMP: ("jump", "red", "t1"),
    Flag.SPIKE: ("spike", "orange", "star"),
    Flag.READOUT_JUMP: ("readout jump", "purple", "t2"),
    Flag.SATURATED: ("saturated", "cyan", "s"),
    Flag.MISSING: ("missing reads", "blue", "+"),
    Flag.NO_SLOPE: ("no slope", "blue", "h"),
    Flag.OUTLIER: ("outlier", "green", "o"),
    Flag.HAND_EDITED: ("edited by hand", "hand", "d"),
    Flag.HAND_DROPPED: ("dropped by hand", "hand", "x"),
}
_ALWAYS_MARKED = Flag.HAND_EDITED | Flag.HAND_DROPPED
_BY_READ = (ArrayQuantity.READ, ArrayQuantity.DIFFERENCE)
_LATER = ArrayQuantity.CALIBRATED, ArrayQuantity.FLAGS, ArrayQuantity.STEP_EFFECT
_TIPS = {
    ArrayQuantity.SLOPE: "The fitted rate of each ramp, as exported",
    ArrayQuantity.UNCERTAINTY: "The 1σ uncertainty of each pixel's value",
    ArrayQuantity.JUMP_COUNT: "The number of jumps, mostly cosmic-ray hits, in each ramp",
    ArrayQuantity.SUR_SLOPE: "The slope that was fitted on board (SUR: sample up the ramp)",
    ArrayQuantity.FIRST_DIFFERENCE: "The difference of two early reads, which stands in where a ramp saturates",
    ArrayQuantity.FLAGS: "A marker on each pixel that has a flag",
    ArrayQuantity.READ: "One read, before any correction",
    ArrayQuantity.DIFFERENCE: "One corrected read minus the read before it",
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


def quantities(observation: Observation) -> tuple[ArrayQuantity, ...]:
    if observation.readout == "bcd":
        return *_LATER, ArrayQuantity.UNCERTAINTY
    own = (
        (ArrayQuantity.SUR_SLOPE, ArrayQuantity.FIRST_DIFFERENCE)
        if observation.readout == "sur"
        else (*_BY_READ, ArrayQuantity.JUMP_COUNT)
    )
    return ArrayQuantity.SLOPE, ArrayQuantity.UNCERTAINTY, *own, *_LATER


class ArrayPanel(ImageView):
    changed = pyqtSignal()
    """The user has chosen another quantity or read."""

    def __init__(self, document: Document, comparisons: Comparisons, plane: ArrayQuantity) -> None:
        """`plane` is what it shows first of a SUR frame."""
        super().__init__()
        self._plane = plane
        self._scaled_for: object = None
        self._document, self._comparisons = document, comparisons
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
        self.marks = {
            flag: self.canvas.add_points(name, role, symbol, 7, bounds=False)
            for flag, (name, role, symbol) in _FLAG_MARKS.items()
        }
        self.pins = [self.canvas.add_points("", role, symbol, 12, False, False) for role, symbol in SERIES]
        self.describe = self._describe
        self.quantity_box.currentIndexChanged.connect(self.changed)
        self.read_box.valueChanged.connect(self.changed)
        self.pixel_clicked.connect(lambda y, x: document.select(pixel=(y, x)))

    @property
    def quantity(self) -> ArrayQuantity:
        return self.quantity_box.currentData()

    def show_next(self, step: int = 1) -> None:
        self.quantity_box.setCurrentIndex((self.quantity_box.currentIndex() + step) % self.quantity_box.count())

    def redraw(self) -> None:
        document = self._document
        self._offer(quantities(document.observation))
        self.read_box.setVisible(self.quantity in _BY_READ)
        picture = self._picture(document.detail)
        self.canvas.set_placeholder(picture if isinstance(picture, str) else "")
        if isinstance(picture, str):
            self.set_image(None)
            self.set_marker(document.pixel)
            return
        self._mark_flags()
        self.canvas.view_box.setAspectLocked(True, 0.4 if len(picture.image) <= 3 else 1)  # 160 µm is a thin strip
        self.canvas.fit_to(~document.observation.dead)
        self.set_image(picture.image, picture.unit, picture.limits, picture.symmetric, self._keeps_limits(picture))
        self.set_stale(picture.from_result and document.stale)
        self.set_marker(document.pixel)
        for index, (points, pixel) in enumerate(
            zip(self.pins, [*document.pinned, *[None] * len(SERIES)], strict=False)
        ):
            points.setData(*(([pixel[1] + 1], [pixel[0] + 1]) if pixel else ()))
            self.canvas.legend.names[points] = "pinned" if index == 0 else ""

    def _keeps_limits(self, picture: _Picture) -> bool:
        """The jump settings move only a few slopes, so the colours keep their meaning until the result arrives."""
        document, detail, plan = self._document, self._document.detail, self._document.detail_plan
        if detail is None or plan is None:
            self._scaled_for = None
            return False
        others = [step for key, step in plan.steps.items() if key != JumpSettings.key]
        before, self._scaled_for = self._scaled_for, (detail.dce, picture.unit, others, plan.edits, plan.tunings)
        return before == self._scaled_for and document.stale and self.quantity == ArrayQuantity.SLOPE

    def _offer(self, names: tuple[ArrayQuantity, ...]) -> None:
        box, current = self.quantity_box, self.quantity
        if names != tuple(box.itemData(index) for index in range(box.count())):
            with QSignalBlocker(box):
                box.clear()
                add_choices(box, names, _TIPS)
                select_data(box, self._plane if self._plane in names else current)

    def _picture(self, detail: DceDetail | None) -> _Picture | str:
        """Or else why there is none."""
        document, quantity = self._document, self.quantity
        if quantity == ArrayQuantity.STEP_EFFECT:
            return self._effect(detail)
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
                self.read_box.setRange(1 + (quantity == ArrayQuantity.DIFFERENCE), len(detail.time))
            read = self.read_box.value()
            if quantity == ArrayQuantity.READ:
                return _Picture(detail.raw_image(read - 1), f"Raw read {read} (DN)")
            kind = "Read" if detail.whole else "Raw read"
            return _Picture(detail.difference_image(read - 1), f"{kind} {read} − {read - 1} (DN)")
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

    def _effect(self, detail: DceDetail | None) -> _Picture | str:
        document, comparisons = self._document, self._comparisons
        title, sign = document.plan.steps[document.step].title, 1 if comparisons.is_on else -1
        if not comparisons.can_switch:
            return f"{title} cannot be switched off. Select a step that has a check box."
        if comparisons.acts_on_ramps:
            if detail is None or (other := comparisons.switched_detail()) is None:
                return "Comparing…"
            return _Picture(sign * (detail.slope - other.slope), f"With − without {title} (DN/s)", symmetric=True)
        if document.stale or not document.result or (frames := comparisons.switched_frames()) is None:
            return "Comparing…"
        change = sign * (document.result.sky.frames.sci[document.dce] - frames[document.dce])
        return _Picture(change, f"With − without {title} (MJy/sr)", symmetric=True)

    def _mark_flags(self) -> None:
        document, detail, result = self._document, self._document.detail, self._document.result
        dce = document.dce if detail is None else detail.dce
        later: Any = result.sky.frames.mask[dce] & ~np.uint16(Flag.HAND_DROPPED) if result else 0
        if detail is not None:
            later = detail.mask | later & Flag.OUTLIER.value
        self._mask = later | dropped_pixels(document.observation, document.plan, dce) * Flag.HAND_DROPPED.value
        for flag, points in self.marks.items():
            wanted = self.quantity == ArrayQuantity.FLAGS or flag & _ALWAYS_MARKED
            y, x = np.nonzero((self._mask & flag.value > 0) & ~document.observation.dead) if wanted else ((), ())
            points.setData(np.add(x, 1), np.add(y, 1))

    def _describe(self, y: int, x: int) -> str:
        inside = y < self._mask.shape[0] and x < self._mask.shape[1]
        return ", ".join(describe_flags(int(self._mask[y, x]))) if inside else ""
