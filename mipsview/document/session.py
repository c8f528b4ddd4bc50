"""Opening, saving and exporting, in the background and without dialogs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from PyQt6.QtCore import QObject, QTimer, pyqtSignal

from mipscore.errors import InputError
from mipsview.document.document import Document
from mipsview.document.exporting import Exported, export_all
from mipsview.document.folders import cache_folder
from mipsview.document.open_observation import OpenObservation, pixel_with_clear_jump
from mipsview.document.pipeline_rates import rates_beside_ramps
from mipsview.document.worker import ShowProgress

if TYPE_CHECKING:
    from mipscore.analysis.sky.maps import SkyMap
    from mipscore.instrument.observation import Observation
    from mipscore.io.archive.finished_images import ImageFile
    from mipscore.pipeline.job import Job
    from mipscore.pipeline.plan import Plan
    from mipscore.pipeline.recipe import Recipe

    _Found = tuple["_Images | Job", list[Observation], bool]
    """With the observations that have been read, and whether only in part."""

FIRST_DCES = 24
"""DCEs read before the rest, so that vetting can start."""
_WATCH_MS = 50
_PAINT_MS = 100


def is_recipe(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not path.is_dir()


def job_for(paths: Sequence[Path]) -> Job:
    """Folders and files, a recipe, or a recipe with the data to use it on."""
    from mipscore.pipeline.job import resolve
    from mipscore.pipeline.recipe import Recipe

    recipes = [path for path in paths if is_recipe(path)]
    if len(recipes) > 1:
        raise InputError(f"{recipes[1]}: only one recipe can be opened at a time")
    job = resolve(Recipe.load(recipes[0]) if recipes else Recipe(), [path for path in paths if path not in recipes])
    if recipes and not job.paths:
        raise InputError(f"{recipes[0]}: names no inputs; open the data first, then use File > Apply a recipe")
    return job


class _Images(NamedTuple):
    files: list[ImageFile]
    first: SkyMap


def _images_or_job(paths: Sequence[Path]) -> _Images | Job:
    """A single image, and mosaics without their frames, are viewed. Anything else is reduced."""
    from mipscore.analysis.sky.maps import SkyMap
    from mipscore.io.archive.finished_images import finished_images

    files = finished_images(paths)
    return (
        _Images(files, SkyMap.read(files[0].path, files[0].chip, files[0].plane, needs_wcs=False))
        if files
        else job_for(paths)
    )


class Session(QObject):
    """A failure goes to `Background.report_error`, and leaves what was open as it was."""

    opened = pyqtSignal(list)
    """The paths that the user gave, once their first DCEs show."""
    ramp_shown = pyqtSignal()
    """The first ramp of what is still being read has been drawn, or has failed."""
    recipe_noticed = pyqtSignal(str)
    """The notice of the recipe that was just opened or applied, which may be empty."""
    changed = pyqtSignal()
    """`recipe_path`, `title` or `unsaved` may have changed."""
    unread_changed = pyqtSignal()
    recovered = pyqtSignal(Path)
    open_blocked = pyqtSignal(object)
    """The user went on working while other files were read. Comes with a function to call if they may open."""
    export_blocked = pyqtSignal(list, object)
    """Files that an export would replace, and a function to call if it may."""

    def __init__(
        self,
        document: Document,
        preload: Callable[[], None],
        preload_rest: Callable[[], None],
        build_views: Callable[[], object],
    ) -> None:
        """Before anything opens, a worker calls `preload`; then the GUI thread calls `build_views`.

        `preload_rest` is called once the first ramp shows.
        """
        super().__init__(document)
        self.document = document
        self._preload = preload
        self._build_views = build_views
        self._preload_rest = preload_rest
        self._ramp_shown = threading.Event()
        self._ramp_shown.set()
        self.ramp_shown.connect(self._ramp_shown.set)
        self._watch = QTimer(self, interval=_WATCH_MS)
        self._watch.timeout.connect(self._watch_first_ramp)
        self.job: Job | None = None
        self.recipe_path: Path | None = None
        self._in_recipe_file: list[str] = []
        self.title = ""
        self.unread: Job | None = None
        """What last failed to open, until the user dismisses it or goes back to work. `read_again` tries it again."""
        self.why_unread = ""
        self._once_read: Callable[[], None] = lambda: None
        self._opened_on: object = None
        document.plan_changed.connect(self._forget_unread)
        document.background.error_changed.connect(lambda: None if document.background.error else self._forget_unread())
        document.undo_stack.cleanChanged.connect(self.changed)
        document.detail_changed.connect(self._show_a_jump)

    @property
    def unsaved(self) -> bool:
        return self.document.is_open and not self.document.undo_stack.isClean()

    @property
    def recipe(self) -> Recipe:
        return self.document.recipe

    @property
    def only_in_recipe_file(self) -> list[str]:
        """The observations that `recipe_path` has work on, and that saving would drop because they are not open."""
        from mipscore.pipeline.recipe_content import in_scope

        return [
            name for name in self._in_recipe_file if not any(in_scope(each, name) for each in self.document.by_name)
        ]

    @property
    def _plans(self) -> dict[OpenObservation, Plan]:
        return {opened: opened.plan for opened in self.document.by_name.values()}

    # Reading

    def open(self, paths: Sequence[Path], *, recovered: bool = False) -> None:
        """`recovered`: the path is an autosave, so its work is still unsaved.

        A file of the pipeline's rates that comes with a file of ramps is compared with them.
        """
        given = [path.absolute() for path in paths]
        beside = rates_beside_ramps(given)
        paths = [path for path in given if path != beside]

        def done() -> None:
            self.title = self.title or paths[0].name
            if recovered:
                self.document.undo_stack.resetClean()
                self.recovered.emit(paths[0])
            elif len(paths) == 1 and is_recipe(paths[0]):
                self.recipe_path = paths[0]
                self._in_recipe_file = list(self.job.names if self.job else ())
            if beside and self.document.slopes_only:
                self.document.rates.open(beside)
            elif beside:
                self.document.message.emit(f"{beside.name} was not opened, as there are no ramps to compare it with")
            self.opened.emit([] if recovered else given)

        self._open(lambda _: _images_or_job(paths), done)

    def open_demo(self) -> None:
        def make(report: ShowProgress) -> Job:
            from mipscore.simulate.demo import demo_folder

            return job_for([demo_folder(cache_folder(), partial(report, "Simulating the demo"))])

        def done() -> None:
            self.title = "Demo (simulated)"
            self.opened.emit([])

        self._open(make, done)

    def _open(self, make_job: Callable[[ShowProgress], _Images | Job], done: Callable[[], None]) -> None:
        tried: list[Job] = []

        def fail(error: Exception) -> None:
            self._fail(error, tried[0] if tried else None)

        def read_first(report: ShowProgress) -> _Found:
            report("Starting", 0.0)
            self._preload()
            job = make_job(report)
            progress = partial(report, "Reading")
            if isinstance(job, _Images):
                return job, [], False
            tried.append(job)
            try:
                first_dces = job.load(progress, FIRST_DCES)
            except InputError:  # the first few files may be the only bad ones
                return job, job.load(progress), False
            if all(each.exposure and len(each) < FIRST_DCES for each in first_dces):  # that was all of them
                return job, first_dces, False
            # A few DCEs of each AOR cannot tell which AORs overlap, and so what the fields are called.
            if any(each.field_name for each in first_dces):
                del first_dces  # full frames would take their memory twice
                return job, job.load(progress), False
            return job, first_dces, True

        def show_later(plans: dict[OpenObservation, Plan], found: _Found) -> None:
            self.document.background.runner.submit(
                "open", lambda _: found, partial(show, plans), self.document.background.report_error
            )

        def show(plans: dict[OpenObservation, Plan], found: _Found) -> None:
            """`plans` are those that the user has agreed to leave."""
            job, observations, partly = found
            self._build_views()
            if plans != self._plans:
                self.open_blocked.emit(lambda: show_later(self._plans, found))
                return
            if isinstance(job, _Images):
                self.job = None
                self.recipe_path = None
                self.title = ""
                self.unread = None
                self.document.set_images(*job)
                done()
                self.changed.emit()
                self.recipe_noticed.emit("")
                return
            try:
                self.document.set_observations(observations, job.recipe, partly_read=partly)
            except InputError as error:
                fail(error)
                return
            self.job = job
            self.recipe_path = None
            self.title = job.paths[0].name
            self._opened_on = self.document.dce, self.document.pixel
            done()
            self.changed.emit()
            self.recipe_noticed.emit(job.recipe.notice)
            if partly:
                self._ramp_shown.clear()
                self._watch.start()
                self._read(job)

        self._once_read = done
        self.document.background.clear_error()
        self.document.background.runner.cancel("run")
        self.document.background.runner.submit("open", read_first, partial(show, self._plans), fail)

    def _read(self, job: Job, *, is_change: bool = False) -> None:
        def show(observations: list[Observation]) -> None:
            try:
                self.document.replace_observations(observations, job.recipe)
            except InputError as error:
                self._fail(error)
                return
            self.job = job
            if is_change:
                self.document.undo_stack.resetClean()

        def work(report: ShowProgress) -> list[Observation]:
            report("Reading", 0.0)
            while not self._ramp_shown.wait(0.05):  # reading holds the GIL, and would slow the first ramp severalfold
                report("Reading", 0.0)
            self._preload_rest()
            return job.load(partial(report, "Reading"))

        self.document.background.runner.submit("open", work, show, self._fail)

    def _watch_first_ramp(self) -> None:
        if self.document.detail_plan is not None or not self.document.background.is_working("inspect"):
            self._watch.stop()
            QTimer.singleShot(_PAINT_MS, self.ramp_shown)

    def _fail(self, error: Exception, unread: Job | None = None) -> None:
        if self.document.is_open:
            self.document.rerun()  # the reduction that gave way to the reading
        self.unread = unread
        self.why_unread = str(error)
        self.document.background.report_error(error)
        self.unread_changed.emit()

    def _forget_unread(self) -> None:
        if self.unread and self.document.is_open:
            self.unread = None
            self.unread_changed.emit()

    def _show_a_jump(self) -> None:
        """Once, when the first DCE has been fitted, and only if the user has not moved on."""
        document = self.document
        if self._opened_on and document.detail is not None:
            untouched = self._opened_on == (document.dce, document.pixel)
            self._opened_on = None
            if untouched:
                document.select(pixel=pixel_with_clear_jump(document.detail))

    def read_again(self, import_settings: dict[str, Any] | None = None, cal: Path | None = None) -> None:
        """The same inputs, perhaps with other import settings or calibration files. Settings and edits stay."""
        if job := self.unread or self.job:
            recipe = job.recipe
            for name, value in (import_settings or {}).items():
                recipe = recipe.set(f"import.{name}", value)
            changed = replace(job, recipe=recipe, cal=cal or job.cal)
            if self.unread:
                self._open(lambda _: changed, self._once_read)
                return
            self.document.background.clear_error()
            self.document.background.runner.cancel("run")
            self._read(changed, is_change=bool(import_settings or cal))

    def resume(self) -> None:
        """Take up whatever was cancelled or failed."""
        if not self.document.partly_read:
            self.document.resume()
        elif self.job and not self.document.background.is_working("open"):
            self.document.background.clear_error()
            self._read(self.job)

    # Recipes

    def save(self, path: Path) -> bool:
        """Replaces the file, so ask first. Returns whether it was written."""
        try:
            self.recipe.save(path, overwrite=True)
        except InputError as error:
            self.document.background.report_error(error)
            return False
        self.recipe_path = path
        self._in_recipe_file = list(self.document.by_name)
        self.document.undo_stack.setClean()
        self.document.message.emit(f"Saved {path}")
        self.recipe_noticed.emit("")  # it is this release's recipe now
        self.changed.emit()
        return True

    def apply_recipe(self, source: Path | str | None, text: str) -> None:
        """Every band takes the settings of a recipe, a preset or the defaults. The recipe's edits join the user's."""
        from mipscore.pipeline.recipe import Recipe, plan_for

        plans = {}
        try:
            recipe = Recipe() if source is None else Recipe.load(source)
            for name, opened in self.document.by_name.items():
                new = plan_for(recipe, opened.observation)
                plan = opened.plan
                regions = tuple(dict.fromkeys(plan.regions + new.regions))
                plan = replace(plan, steps=new.steps, regions=regions).with_edits(*new.edits)
                for tuning in new.tunings:
                    plan = plan.with_tuning(tuning)
                plans[name] = plan
        except InputError as error:
            self.document.background.report_error(error)
            return
        self.document.apply_plans(plans, text)
        self.document.message.emit(text)
        self.recipe_noticed.emit(recipe.notice)

    # Products

    def export(
        self,
        folder: Path,
        products: Collection[str] | None = None,
        names: Collection[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Reduce the bands in `names`, or all, under their present plans; then write all the products or none."""
        document = self.document
        plans = {each: plan for each, plan in self._plans.items() if names is None or each.observation.name in names}
        if document.partly_read or document.background.is_working("open"):
            document.message.emit("Nothing was exported: the files are still being read")
            return

        def done(outcome: Exported) -> None:
            for opened, result in outcome.results.items():
                if opened.stale:
                    document.take_result(opened, result)
            if outcome.existing:
                self.export_blocked.emit(
                    outcome.existing, partial(self.export, folder, products, names, overwrite=True)
                )
                return
            document.message.emit(f"Exported {len(outcome.written)} files to {folder}")
            if outcome.left_out:
                document.background.report_error(InputError(" ".join(outcome.left_out)))
            elif self.recipe_path is None and plans == self._plans:
                document.undo_stack.setClean()  # the recipe is among the products

        document.background.clear_error()
        work = partial(export_all, plans, folder, products=products, overwrite=overwrite)
        document.background.runner.submit("export", work, done, document.background.report_error, interrupt=False)
