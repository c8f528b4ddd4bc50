"""The whole observation, one point per DCE: a way to move through it, and to drop DCEs or correct their roles."""

from enum import Enum
from functools import partial

import numpy as np
from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QToolButton, QVBoxLayout

from mipscore.instrument.edits import Role
from mipscore.instrument.flags import JumpKind
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.result import Result
from mipscore.robust import nanmedian
from mipscore.wording import count
from mipsview.document.document import Document
from mipsview.document.drops import dropped_dces, edits_over, without_dces
from mipsview.document.words import worded
from mipsview.views.base import View
from mipsview.widgets.dces import DceBox
from mipsview.widgets.parts import add_choices, menu_button, select_data
from mipsview.window.timeline_plot import TimelinePlot


class TimelineQuantity(Enum):
    """What the timeline can show for each DCE."""

    MEDIAN_SLOPE = "Median slope"
    PIXEL_SLOPE = "Pixel's slope"
    MEDIAN_SKY = "Median sky"
    PIXEL_SKY = "Pixel's sky"
    JUMPS = "Jumps"


_SLOPES = TimelineQuantity.MEDIAN_SLOPE, TimelineQuantity.PIXEL_SLOPE
_OF_ONE_PIXEL = TimelineQuantity.PIXEL_SLOPE, TimelineQuantity.PIXEL_SKY
_TIPS = {
    TimelineQuantity.MEDIAN_SLOPE: "The median slope of the array, before calibration",
    TimelineQuantity.PIXEL_SLOPE: "The slope of the selected pixel, before calibration",
    TimelineQuantity.MEDIAN_SKY: "The median of the calibrated frame",
    TimelineQuantity.PIXEL_SKY: "The calibrated value of the selected pixel",
    TimelineQuantity.JUMPS: "The number of jumps, mostly cosmic-ray hits, on the whole array",
}
_ROLES: tuple[Role, ...] = ("on", "off", "dark")


def _cube(result: Outcome, quantity: TimelineQuantity) -> np.ndarray:
    if isinstance(result, Result) and quantity not in _SLOPES:
        return result.sky.frames.sci
    assert result.slopes is not None
    return result.slopes.slope


def _per_dce(result: Outcome, quantity: TimelineQuantity) -> np.ndarray:
    if quantity is TimelineQuantity.JUMPS and (slopes := result.slopes) is not None:
        found = slopes.jumps["dce"][slopes.jumps["kind"] == JumpKind.JUMP]
        return np.bincount(found, minlength=len(result.observation)).astype(float)
    cube = _cube(result, quantity)
    parts = np.array_split(cube.reshape(len(cube), -1), min(1 + cube.size // 2_000_000, len(cube)))
    return np.concatenate([nanmedian(part, axis=1) for part in parts])


class Timeline(View):
    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.plot = TimelinePlot()
        self.range: tuple[int, int] | None = None
        """The first and last DCE of a dragged range."""
        self.quantity_box = QComboBox(toolTip="What the timeline shows", accessibleName="Timeline")
        self.dce_box = DceBox()
        self._asked: object = None
        self._values: tuple[TimelineQuantity, np.ndarray] | None = None
        self._drawn: object = None
        self._add_actions()
        self._lay_out()
        self.plot.chosen.connect(self._choose)
        self.plot.range_chosen.connect(self._set_range)
        self.dce_box.valueChanged.connect(lambda number: self._choose(number - 1))
        document.observation_changed.connect(self._reset_for_observation)
        self.redraw_on(document.selection_changed, document.result_changed, document.plan_changed)
        self.redraw_on(document.stale_changed, self.quantity_box.currentIndexChanged)
        if document.is_open:
            self._reset_for_observation()

    def _add_actions(self) -> None:
        document = self.document
        self.add_action("Next DCE", lambda: self._choose(document.dce + 1), "PgDown").setShortcuts(["PgDown", "]"])
        self.add_action("Previous DCE", lambda: self._choose(document.dce - 1)).setShortcuts(["PgUp", "["])
        self.add_action("First DCE", lambda: self._choose(0), "Home")
        self.add_action("Last DCE", lambda: self._choose(len(document.observation)), "End")
        self.add_action("Extend the range of DCEs", lambda: self._extend(1), "Shift+PgDown")
        self.add_action("Extend the range of DCEs backward", lambda: self._extend(-1), "Shift+PgUp")
        drop = self.add_action("Drop or restore the selected DCEs", self.toggle_drop, "Ctrl+D", "Edit")
        self.role_actions = {
            role: self.add_action(f"Mark the selected DCEs as {role}", partial(self.set_role, role), key, "Edit")
            for role, key in zip(_ROLES, ("Ctrl+Shift+N", "Ctrl+Shift+F", "Ctrl+Shift+K"), strict=True)
        }
        self.edit_actions = [drop, *self.role_actions.values()]
        first = self.plot.menu.actions()[0]
        self.plot.menu.insertActions(first, self.edit_actions)
        self.plot.menu.insertSeparator(first)

    def _lay_out(self) -> None:
        self.drop_button = QToolButton(text="Drop DCE")
        self.role_button = menu_button("Role", *self.role_actions.values())
        self.drop_button.setToolTip("Ctrl+D. Drag with Shift in the timeline to select a range.")
        self.drop_button.clicked.connect(self.toggle_drop)
        buttons = QHBoxLayout()
        column = QVBoxLayout()
        layout = QHBoxLayout(self)
        buttons.addWidget(self.drop_button)
        buttons.addWidget(self.role_button)
        buttons.addStretch()
        column.setSpacing(3)
        column.addWidget(self.quantity_box)
        column.addWidget(self.dce_box)
        column.addLayout(buttons)
        column.addStretch()
        self.quantity_box.setMinimumWidth(135)
        layout.setContentsMargins(2, 0, 4, 0)
        layout.addLayout(column)
        layout.addWidget(self.plot, 1)

    @property
    def selected(self) -> np.ndarray:
        first, last = self.range or (self.document.dce, self.document.dce)
        return np.arange(first, last + 1)

    def toggle_drop(self) -> None:
        document = self.document
        dces = self.selected
        observation = document.observation
        plan = without_dces(document.plan, "drop_dces", observation, dces)
        verb = "Restore"
        if not dropped_dces(observation, document.plan)[dces].all():
            plan = plan.with_edits(*edits_over("drop_dces", observation, dces))
            verb = "Drop"
        text = worded(f"{verb} {count(len(dces), 'DCE')}", observation)
        document.apply(plan, text)
        document.message.emit(text)

    def set_role(self, role: Role) -> None:
        document = self.document
        dces = self.selected
        plan = without_dces(document.plan, "set_role", document.observation, dces)
        text = f"Mark {count(len(dces), 'DCE')} as {role}"
        document.apply(plan.with_edits(*edits_over("set_role", document.observation, dces, role)), text)
        document.message.emit(text)

    def redraw(self) -> None:
        document = self.document
        observation = self.document.observation
        quantity = self.quantity_box.currentData()
        roles = ROLES_BY_MODE.get(observation.mode, ())
        if self.range and not self.range[0] <= document.dce <= self.range[1]:
            self.range = None
        values = self._values_of(quantity)
        dropped = dropped_dces(observation, document.plan)
        pixel = document.pixel if quantity in _OF_ONE_PIXEL else None
        state = document.outcome, quantity, pixel, document.plan.edits
        if state != self._drawn:
            self._drawn = state
            given = frame_roles(observation, document.plan.edits) if roles else np.full(len(observation), "")
            by_hand = given != frame_roles(observation, ()) if roles else np.zeros(len(observation), bool)
            unit = "jumps" if quantity is TimelineQuantity.JUMPS else "DN/s" if quantity in _SLOPES else "MJy/sr"
            self.plot.show_dces(observation, values, unit, dropped, given, by_hand)
        self.plot.show_selection(document.dce, self.range)
        self.plot.set_stale(document.stale and values is not None)
        for role, action in self.role_actions.items():
            action.setVisible(role in roles)
            action.setEnabled(role in roles)  # every action comes into view again with the window
        self.role_button.setVisible(bool(roles))
        selected = len(self.selected)
        verb = "Restore" if dropped[self.selected].all() else "Drop"
        self.drop_button.setText(worded(f"{verb} {selected} DCEs" if selected > 1 else f"{verb} DCE", observation))
        with QSignalBlocker(self.dce_box):
            self.dce_box.setValue(document.dce + 1)

    def _values_of(self, quantity: TimelineQuantity) -> np.ndarray | None:
        result = self.document.outcome
        (y, x) = self.document.pixel
        if result is None:
            return None
        if quantity in _OF_ONE_PIXEL:
            return _cube(result, quantity)[:, y, x]
        if self._asked != (result, quantity):
            self._asked = result, quantity
            self.document.background.submit(
                "timeline", partial(_per_dce, result, quantity), partial(self._keep, quantity)
            )
        return self._values[1] if self._values and self._values[0] == quantity else None

    def _keep(self, quantity: TimelineQuantity, values: np.ndarray) -> None:
        self._values = (quantity, values)
        self._drawn = None
        self.request_redraw()

    def _reset_for_observation(self) -> None:
        observation = self.document.observation
        current = self.quantity_box.currentData()
        self._asked = self._values = self._drawn = self.range = None
        with QSignalBlocker(self.quantity_box), QSignalBlocker(self.dce_box):
            self.quantity_box.clear()
            lacking = {"bcd": (*_SLOPES, TimelineQuantity.JUMPS), "sur": (TimelineQuantity.JUMPS,)}.get(
                observation.readout, ()
            )
            if self.document.slopes_only:
                lacking = TimelineQuantity.MEDIAN_SKY, TimelineQuantity.PIXEL_SKY
            add_choices(self.quantity_box, (each for each in TimelineQuantity if each not in lacking), _TIPS)
            select_data(self.quantity_box, current)
            self.dce_box.set_dces(observation.dces, integrations=self.document.slopes_only)
        self.plot.zoom_to_fit()

    def _choose(self, dce: int) -> None:
        self.range = None
        self.document.select(dce=dce)
        self.request_redraw()

    def _set_range(self, start: int, end: int) -> None:
        self.document.select(dce=end)
        start = min(max(start, 0), len(self.document.observation) - 1)
        self.range = min(start, self.document.dce), max(start, self.document.dce)
        self.request_redraw()

    def _extend(self, step: int) -> None:
        dce = self.document.dce
        first, last = self.range or (dce, dce)
        self._set_range(first if dce == last else last, dce + step)
