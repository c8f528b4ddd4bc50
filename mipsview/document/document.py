"""The one object that views talk to: observations, plans, the selection, and results as they arrive.

Use it from the GUI thread only. DCEs are indices into the observation and pixels are (y, x), all counted from 0;
only what the user reads counts from 1.
"""

from __future__ import annotations

import time
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from PyQt6.QtCore import QCoreApplication, QObject, QTimer, pyqtSignal
from PyQt6.QtGui import QUndoStack

from mipscore.errors import InputError
from mipsview.document.background import Background
from mipsview.document.open_observation import OpenObservation, Pixel, open_all
from mipsview.document.pipeline_rates import PipelineRates
from mipsview.document.source_choice import SourceChoice
from mipsview.document.undo import PlanChange
from mipsview.document.viewed_images import ViewedImages
from mipsview.document.words import describe_edit

if TYPE_CHECKING:
    import numpy as np

    from mipscore.analysis.ramp_detail import DceDetail, RampDetail
    from mipscore.analysis.sky.maps import SkyMap
    from mipscore.analysis.vetting.source import ChosenSource
    from mipscore.instrument.edits import Edit
    from mipscore.instrument.observation import Observation
    from mipscore.io.archive.finished_images import ImageFile
    from mipscore.pipeline.plan import Plan
    from mipscore.pipeline.recipe import Recipe
    from mipscore.pipeline.reduction import Reduction
    from mipscore.pipeline.result import Result
    from mipscore.pipeline.slope_result import SlopeResult

_SETTLE_MS = 150
"""The full run waits this long after a change, so that it leaves the cores to the DCE on screen during a drag."""
_SETTLE_FOR_SKY_MS = 0
"""With the mosaic in front, it is the run that the user waits for. A newer change stops it within a chunk of DCEs."""


class Document(QObject):
    """`observation`, `plan`, `reduction`, `dce` and `pixel` exist only while `is_open`.

    In place of observations it can hold finished `images`, which are only viewed. `is_open` is then false.
    """

    observation_changed = pyqtSignal()
    """Opened, reloaded or switched band: everything is new. The signals below follow it."""
    plan_changed = pyqtSignal()
    selection_changed = pyqtSignal()
    """`dce`, `pixel` or `sky_position`. For a new DCE, `detail_changed` comes a little later."""
    pinned_changed = pyqtSignal()
    source_changed = pyqtSignal()
    """`source`. It comes at every move of a drag, so measure in the background."""
    revisited = pyqtSignal()
    """A change was undone or redone. If it was to a ramp, that ramp is now selected."""
    suspect_shown = pyqtSignal()
    """Emit it after selecting a ramp for the user to judge, so that its evidence comes to the front."""
    doubt_changed = pyqtSignal()
    step_changed = pyqtSignal()
    detail_changed = pyqtSignal()
    result_changed = pyqtSignal()
    preview_changed = pyqtSignal()
    """A `preview` has come. It goes with `plan_changed` or `result_changed`."""
    stale_changed = pyqtSignal(bool)
    message = pyqtSignal(str)
    """Emit it to put a sentence in the status bar."""
    rates_requested = pyqtSignal()
    """Emit it to ask the user for a file of the pipeline's rates."""
    view_requested = pyqtSignal(str)
    """Emit it with a view's `name`, such as "ramps", to bring that tab to the front."""

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.background = Background(self)
        self.images = ViewedImages(self.background)
        self.undo_stack = QUndoStack(self)
        self.by_name: dict[str, OpenObservation] = {}
        self._absent_plans: dict[str, Plan] = {}
        """The plans of bands that a new reading has left out, in case another brings them back."""
        self.partly_read = False
        """True while only the first few DCEs have been read. There is no `result` until all are."""
        self.sky_position: tuple[float, float] | None = None
        """RA and Dec in degrees. It survives a band switch, which selects the pixel nearest to it."""
        self._source = SourceChoice()
        self.doubtful_read: int | None = None
        """The read that a reason names, if the selected ramp is a suspect."""
        self.step = "jumps"
        """The key of the step that is selected in the step list."""
        self.detail: DceDetail | None = None
        """The DCE on screen under `detail_plan`. It lags `dce` and `plan` by milliseconds; None for BCDs."""
        self.detail_plan: Plan | None = None
        self.detail_outcome: Result | SlopeResult | None = None
        """What `outcome` was when `detail` was asked for. A large frame's images are taken from it."""
        self.provisional = True
        """Whether `detail` was fitted without the noise and the latent fit of its own settings, so may yet change."""
        self.wants_preview = False
        self.preview: np.ndarray | None = None
        """While `stale`: roughly what `result.sci` will become under `plan`. It is to be drawn, and never measured."""
        self._ramp: tuple[DceDetail, Pixel, RampDetail] | None = None
        self._name = ""
        self._drag = 0
        self._stale = True
        self._wanted_step = self.step
        self.rates = PipelineRates(self.background)
        self._settle = QTimer(self, singleShot=True)
        """It runs between a change and the start of the work that follows from it."""
        self._settle.timeout.connect(self._run)

    # What is open

    @property
    def is_open(self) -> bool:
        return bool(self.by_name)

    @property
    def observations(self) -> list[Observation]:
        return [opened.observation for opened in self.by_name.values()]

    @property
    def observation(self) -> Observation:
        return self._current.observation

    @property
    def slopes_only(self) -> bool:
        """Whether another instrument's ramps are open. They have no pointing and no calibration, and so no sky."""
        return self.is_open and self.observation.exposure is not None

    @property
    def has_mosaic(self) -> bool:
        """Whether the reduction makes one."""
        return not self.slopes_only and self.observation.mode != "sed"

    @property
    def reduction(self) -> Reduction:
        """For calling `inspect_dce` in the background. Never call its `run`: make another for that."""
        return self._current.reduction

    @property
    def plan(self) -> Plan:
        return self._current.plan

    @property
    def outcome(self) -> Result | SlopeResult | None:
        """The last good result for `observation`, perhaps under an earlier plan (`outcome.plan`); see `stale`."""
        return self._current.result if self.is_open else None

    @property
    def previous_outcome(self) -> Result | SlopeResult | None:
        """The one before `outcome`; during a drag, the one from before the drag.

        To save memory, that of a large frame is always the one just before, and lasts only through `result_changed`.
        """
        return self._current.previous if self.is_open else None

    @property
    def result(self) -> Result | None:
        """`outcome`, for the views that need calibrated frames or the sky. None while `slopes_only`."""
        return None if self.slopes_only else cast("Result | None", self.outcome)

    @property
    def previous_result(self) -> Result | None:
        return None if self.slopes_only else cast("Result | None", self.previous_outcome)

    @property
    def stale(self) -> bool:
        """True unless there is a result for the present plan, or for one that differs only in what is accepted."""
        return self._current.stale if self.is_open else self.images.shown is None

    @property
    def recipe(self) -> Recipe:
        from mipscore.pipeline.recipe import recipe_of

        return recipe_of(*((opened.observation, opened.plan) for opened in self.by_name.values()))

    @property
    def _current(self) -> OpenObservation:
        return self.by_name[self._name]

    def set_observations(
        self, observations: Sequence[Observation], recipe: Recipe | None = None, *, partly_read: bool = False
    ) -> None:
        """Open observations that are already in memory, with a recipe's plans or the defaults."""
        self._source = SourceChoice()
        self.rates.forget_all()
        self._open(open_all(observations, recipe), partly_read=partly_read)
        self._absent_plans.clear()
        self.undo_stack.clear()

    def replace_observations(self, observations: Sequence[Observation], recipe: Recipe | None = None) -> None:
        """Take a new reading of the same files, and keep the plans, the selection and the undo history."""
        by_name = open_all(observations, recipe)
        self._absent_plans |= {name: opened.plan for name, opened in self.by_name.items() if name not in by_name}
        for name in by_name.keys() & self._absent_plans.keys():
            by_name[name].take_plan(self._absent_plans.pop(name))
        kept = {
            name for name, opened in by_name.items() if name in self.by_name and opened.inherit_from(self.by_name[name])
        }
        if kept != set(self.by_name) and self.undo_stack.count():
            self.undo_stack.clear()
            self.undo_stack.resetClean()
        self._open(by_name, partly_read=False)

    def _open(self, by_name: dict[str, OpenObservation], *, partly_read: bool) -> None:
        self.by_name = by_name
        self.partly_read = partly_read
        self.images.close()
        self._name = self._name if self._name in by_name else next(iter(by_name))
        self.sky_position = self._current.sky_position()
        self._reset_for_observation()

    def set_images(self, files: Sequence[ImageFile], image: SkyMap, index: int = 0) -> None:
        """Close the observations, and view `image`, which was read from `files[index]`."""
        self._settle.stop()
        self.background.runner.cancel("run")
        self.by_name = {}
        self._absent_plans = {}
        self.partly_read = False
        self.detail = self.detail_plan = self.detail_outcome = self._ramp = self.sky_position = self.preview = None
        self.undo_stack.clear()
        self.images.show(files, image, index)

    def switch_to(self, name: str) -> None:
        """Make the observation with this name, such as "mips160", the current one."""
        if name != self._name:
            self._name = name
            if self.sky_position:
                self._current.look_at(self.sky_position)
            self._reset_for_observation()

    def _reset_for_observation(self) -> None:
        self.background.drop_tasks()
        self.detail = self.detail_plan = self.detail_outcome = self._ramp = self.preview = None
        self.step = self._wanted_step if self._wanted_step in self.plan.steps else next(iter(self.plan.steps))
        self._compare_rates()
        self.observation_changed.emit()
        for signal in (self.selection_changed, self.pinned_changed, self.detail_changed, self.result_changed):
            signal.emit()
        self.source_changed.emit()
        self._follow_plan()

    # The selection

    @property
    def dce(self) -> int:
        return self._current.dce

    @property
    def pixel(self) -> Pixel:
        return self._current.pixel

    @property
    def pinned(self) -> tuple[Pixel, ...]:
        return self._current.pinned if self.is_open else ()

    @property
    def ramp(self) -> RampDetail | None:
        """The selected pixel in `detail`."""
        if self.detail is None:
            return None
        if self._ramp is None or self._ramp[:2] != (self.detail, self.pixel):
            self._ramp = self.detail, self.pixel, self.detail.ramp(*self.pixel)
        return self._ramp[2]

    def select(
        self, dce: int | None = None, pixel: Pixel | None = None, sky_position: tuple[float, float] | None = None
    ) -> None:
        """Change what is given, held within the observation. By default the sky position is that of the pixel."""
        opened = self._current
        rows, columns = self.observation.shape
        before = opened.dce, opened.pixel, self.sky_position
        if dce is not None:
            opened.dce = min(max(int(dce), 0), len(self.observation) - 1)
        if pixel is not None:
            opened.pixel = min(max(int(pixel[0]), 0), rows - 1), min(max(int(pixel[1]), 0), columns - 1)
        self.sky_position = sky_position or opened.sky_position()
        if opened.dce != before[0]:
            self._inspect()
        if (opened.dce, opened.pixel, self.sky_position) != before:
            self.selection_changed.emit()

    def set_doubtful_read(self, read: int | None) -> None:
        if read != self.doubtful_read:
            self.doubtful_read = read
            self.doubt_changed.emit()

    def set_pinned(self, pixels: Sequence[Pixel]) -> None:
        self._current.pinned = tuple(dict.fromkeys((int(y), int(x)) for y, x in pixels))
        self.pinned_changed.emit()

    def toggle_pin(self, pixel: Pixel) -> None:
        others = [each for each in self.pinned if each != pixel]
        self.set_pinned(others if pixel in self.pinned else [*others, pixel])

    @property
    def source(self) -> ChosenSource | None:
        """The source or region whose flux the user follows."""
        return self._source.seen_in(self.observation) if self.is_open else None

    def choose_source(self, source: ChosenSource | None) -> None:
        if source != self.source:
            self._source.choose(source, self._name)
            self.source_changed.emit()

    def select_step(self, key: str) -> None:
        """Show this step's form."""
        if key != self.step and key in self.plan.steps:
            self.step = self._wanted_step = key
            self.step_changed.emit()

    # Changes, all of which can be undone

    def apply(self, plan: Plan, text: str, merge_key: Hashable | None = None) -> None:
        """Make `plan` the current one; `text` names the change in the Undo menu.

        Consecutive changes with the same `merge_key` are one step, until `end_drag` is called.
        """
        self.apply_plans({self._name: plan}, text, merge_key)

    def apply_plans(self, plans: dict[str, Plan], text: str, merge_key: Hashable | None = None) -> None:
        before = {name: self.by_name[name].plan for name in plans}
        if plans != before:
            key = None if merge_key is None else (merge_key, tuple(plans), self._drag)
            self.undo_stack.push(
                PlanChange(text, self._install, self._revisit, before=before, after=plans, merge_key=key)
            )

    def end_drag(self) -> None:
        """Call it when a slider or handle is let go, so that the next drag is an undo step of its own."""
        self._drag += 1

    def change_setting(self, key: str, name: str, value: Any, *, dragging: bool = False) -> None:
        """Set one setting of one step. A value out of range is refused with a message."""
        try:
            plan = self.plan.changed(key, **{name: value})
        except InputError as error:
            self.message.emit(str(error))
            return
        step = plan.steps[key]
        label = next(each.label for each in step.declarations() if each.name == name).lower()
        text = f"Switch {step.title} {'on' if value else 'off'}" if name == "enabled" else f"{step.title}: {label}"
        self.apply(plan, text, (key, name) if dragging else None)

    def add_edits(self, *edits: Edit) -> None:
        """Add hand edits (see `Edit.at`) as one step, and say so in the status bar."""
        text = describe_edit(edits[0], self.observation) if len(edits) == 1 else f"{len(edits)} hand edits"
        self.apply(self.plan.with_edits(*edits), text)
        self.message.emit(text)

    def remove_edits(self, *edits: Edit) -> None:
        first = describe_edit(edits[0], self.observation)
        text = f"Remove: {first}" if len(edits) == 1 else f"Remove {len(edits)} hand edits"
        self.apply(self.plan.without_edits(edits), text)
        self.message.emit(text)

    def _install(self, plans: dict[str, Plan]) -> None:
        accepted_only = self._name in plans and self._current.has_outcome_of(plans[self._name])
        for name, plan in plans.items():
            self.by_name[name].plan = plan
        if self._name not in plans:
            self.switch_to(next(iter(plans)))
        elif accepted_only:  # no number changes, so a result stands and a run goes on
            self._inspect()
            self.plan_changed.emit()
        else:
            self._follow_plan()

    def _revisit(self, old: dict[str, Plan], new: dict[str, Plan]) -> None:
        before = old[self._name].edits
        after = new[self._name].edits
        changed = set(before) ^ set(after)
        for edit in (*before, *after):
            if edit in changed and edit.pixel and len(dces := edit.dces_in(self.observation)):
                self.select(None if self.dce in dces else dces[0], edit.pixel)
                break
        self.revisited.emit()

    def _follow_plan(self) -> None:
        self.preview = None
        self.background.clear_error()
        self._inspect()
        self._settle.start(_SETTLE_FOR_SKY_MS if self.wants_preview else _SETTLE_MS)
        self.background.runner.cancel("run")
        self.plan_changed.emit()
        self._check_stale()

    # Background work

    @property
    def reducing(self) -> bool:
        """Whether files are being read, or a result is on its way."""
        return self._settle.isActive() or self.background.runner.busy

    @property
    def stopped(self) -> bool:
        """Whether `resume` has something to take up."""
        return self.is_open and not self.reducing and (self.stale or self.background.long.paused)

    def cancel(self) -> None:
        """Stop what the status bar shows. The last result stays, marked as out of date, until `resume`."""
        self._settle.stop()
        self.background.runner.cancel()
        self.background.long.pause()

    def resume(self) -> None:
        self.background.long.resume()
        self.rerun()

    def rerun(self) -> None:
        self._follow_plan()

    def wait_until_idle(self, timeout: float = 300.0) -> None:
        """Process events until all background work is delivered and drawn. For tests and screenshots."""
        deadline = time.monotonic() + timeout
        calm = 0
        while calm < 3:
            if self._settle.isActive():
                self._settle.start(0)
            QCoreApplication.processEvents()
            calm = 0 if self._settle.isActive() or self.background.busy else calm + 1
            if time.monotonic() > deadline:
                raise TimeoutError(f"still working after {timeout:g} s")
            time.sleep(0.002)

    def close(self, *, wait: float = 0.0) -> bool:
        """Abandon all work for good. Returns whether the threads ended within `wait` seconds each."""
        self._settle.stop()
        return self.background.close(wait)

    def _inspect(self) -> None:
        from mipscore.analysis.ramp_detail import inspect_dce
        from mipscore.analysis.vetting.verdicts import same_settings

        reduction = self.reduction
        plan = self.plan
        dce = self.dce
        latest = self.outcome
        provisional = latest is None or not same_settings(latest.plan, plan)

        def work(_: object) -> DceDetail | None:
            return inspect_dce(reduction, plan, dce, latest=latest)

        def show(detail: DceDetail | None) -> None:
            self.detail = detail
            self.detail_plan = plan
            self.provisional = provisional
            self.detail_outcome = latest
            self.detail_changed.emit()

        self.background.inspector.submit("inspect", work, show, self.background.report_error, interrupt=False)

    def _run(self) -> None:
        opened = self._current
        plan = self.plan
        if self.partly_read or (not opened.stale and opened.has_outcome_of(opened.cached)):
            self.background.progress_changed.emit()  # `reducing` has ended
            return
        if self.detail_plan is None and self.background.inspector.busy:  # its kernels compile first
            self._settle.start(_SETTLE_MS)
            return

        def run(preview: np.ndarray | None = None) -> None:
            self.background.runner.submit(
                "run", partial(opened.run, plan), partial(self.take_result, opened), self.background.report_error
            )
            if preview is not None:
                self.preview = preview
                self.preview_changed.emit()

        if self.wants_preview and self.result and opened.stale:
            self.background.runner.submit(
                "run", partial(opened.preview, plan, self.result), run, self.background.report_error
            )
        else:
            run()

    def take_result(self, opened: OpenObservation, result: Result | SlopeResult) -> None:
        """Keep a result that `runner` has made."""
        last = self.undo_stack.command(self.undo_stack.index() - 1)
        large = self.detail is not None and not self.detail.whole
        if large or last is None or last is not opened.undo_step:
            opened.previous = opened.result
        if opened is self._current and opened.stale:
            self.background.long.forget_paused()  # it was about the result before
        opened.result = result
        opened.undo_step = last
        if opened is self._current:
            self.preview = None
            self._inspect()  # the noise and the latent fit may have changed
            self._check_stale()
            self._compare_rates()
            self.result_changed.emit()
        if large:
            opened.previous = None

    def _compare_rates(self) -> None:
        self.rates.follow(self._name, cast("SlopeResult | None", self.outcome) if self.slopes_only else None)

    def _check_stale(self) -> None:
        if self.stale != self._stale:
            self._stale = self.stale
            self.stale_changed.emit(self._stale)
