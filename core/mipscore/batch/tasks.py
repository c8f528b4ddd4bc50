"""Reduce every AOR of a survey separately, with one recipe."""

import contextlib
import hashlib
import json
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mipscore.batch.record import Record, Stamp
from mipscore.batch.summary import Row, aor_folder, row_of
from mipscore.errors import Cancelled, InputError
from mipscore.instrument.findings import Report
from mipscore.io.archive.aors import AorBand, find_aors
from mipscore.io.atomic import Writer, check_free, write_all_or_nothing
from mipscore.io.calibration_search import of_band
from mipscore.io.sources import Opener, find_files
from mipscore.parallel import Progress, no_progress
from mipscore.pipeline.export import DEFAULT_PRODUCTS, refuse_inputs, writers_for
from mipscore.pipeline.job import Job, Show, reduce_all
from mipscore.pipeline.recipe import Recipe
from mipscore.pipeline.recipe_content import EVERY_BAND
from mipscore.pipeline.recipe_file import recipe_text
from mipscore.pipeline.result import Result
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.version import __version__
from mipscore.wording import plain


@dataclass(frozen=True)
class Task:
    """One band of one AOR. Its paths are absolute, so it can run in any process that sees the same disks."""

    aorkey: int
    job: Job
    folder: Path
    fingerprint: str
    """A hash of everything that the products depend on."""
    products: tuple[str, ...]
    """Keys of `PRODUCTS`."""
    overwrite: bool
    version: str = __version__

    @property
    def name(self) -> str:
        return _stem(self.job.band)

    @property
    def record_path(self) -> Path:
        return self.folder / f"{self.name}_batch.json"

    def failure(self, error: BaseException) -> list[Row]:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {str(error)[:300]}"
        return [Row(aorkey=self.aorkey, observation=self.name, status="failed", remarks=plain(" ".join(cause.split())))]


Runner = Callable[[Sequence[Task], Show], Iterator[tuple[Task, list[Row]]]]
"""Yields each task with its rows as it ends, and tells `Show` how far it is with the next."""


def _stem(band: int | None) -> str:
    return f"mips{band}" if band else "frames"


def _for_band(recipe: Recipe, band: int) -> tuple[Recipe, list[Path]]:
    """The recipe for one band, with absolute paths and no inputs; and the files that its settings name."""
    tables = {name: table for name, table in recipe.tables.items() if name.startswith((EVERY_BAND, _stem(band)))}
    files = []
    for name, table in tables.items():
        values = {step: dict(settings) for step, settings in table.values.items()}
        for step, settings in values.items():
            for each in ALL_STEPS[step].declarations():
                if each.is_file and settings.get(each.name):
                    files.append(Path(os.path.expanduser(settings[each.name])).absolute())  # noqa: PTH111 (never raises)
                    settings[each.name] = str(files[-1])
        tables[name] = replace(table, values=values)
    return Recipe(tables, import_settings=recipe.import_settings), files


def _size_and_date(path: Path | str) -> tuple[int, int]:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return -1, -1
    return status.st_size, status.st_mtime_ns


def _task(
    part: AorBand, job: Job, *, cal_files: list[str], output: Path, products: tuple[str, ...], overwrite: bool
) -> Task:
    recipe, named_files = _for_band(job.recipe.set("import.aorkeys", ""), part.band)
    files = {*(each.file for each in part.files), *cal_files, *map(str, named_files)}
    # The recipe's text has the version of mipsview in it.
    made_from = [
        tomllib.loads(recipe_text(recipe, Path("/"))),
        sorted((Path(file).name, *_size_and_date(file)) for file in files),
        products,
    ]
    fingerprint = hashlib.sha256(json.dumps(made_from, sort_keys=True).encode()).hexdigest()
    if part.shared:
        recipe = recipe.set("import.aorkeys", part.aorkey)
    folder = output.absolute() / aor_folder(part.aorkey)
    own = Job(recipe, part.paths, job.cal and job.cal.absolute(), part.band)
    return Task(part.aorkey, own, folder, fingerprint, products, overwrite)


def make_tasks(
    job: Job,
    output: Path,
    *,
    products: tuple[str, ...] = DEFAULT_PRODUCTS,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> tuple[list[Task], list[str]]:
    """A task for each AOR and band under the job's paths, and sentences on damage that belongs to none of them."""
    with Opener() as opener:
        chosen = find_files([job.cal], opener, Report()) if job.cal else []
    parts, damage = find_aors(job.paths, job.band, job.recipe.import_settings, progress)
    if not parts:
        wanted = f"{job.band} µm data" if job.band else "raw MIPS DCEs or calibrated frames"
        raise InputError(f"{plain(str(job.paths[0]))}: no AOR with {wanted}" + (f" ({damage[0]})" if damage else ""))
    cal_files = {part.band: [each.file for each in of_band(chosen, part.band)] for part in parts}
    return [
        _task(part, job, cal_files=cal_files[part.band], output=output, products=products, overwrite=overwrite)
        for part in parts
    ], damage


def _store(task: Task, writers: dict[Path, Writer], rows: list[Row]) -> None:
    """List the products, write them, and only then mark them finished, so that a killed task is redone."""
    own = Record.read(task.record_path).own_files(task.folder)
    for path in writers:
        check_free(path, task.overwrite or path in own)

    def name(path: Path) -> str:
        return path.relative_to(task.folder).as_posix()

    Record(products={name(path): None for path in sorted({*own, *writers})}).write(task.record_path)
    write_all_or_nothing(writers, overwrite=True)
    drafts = [f".partial-*-{task.name}*", f"{task.name}*_dces/.partial-*"]
    for leftover in (own - writers.keys()).union(*map(task.folder.glob, drafts)):
        with contextlib.suppress(OSError):
            leftover.unlink()
    stamps: dict[str, Stamp | None] = {name(path): Stamp.of(path) for path in writers}
    Record(made_from=task.fingerprint, products=stamps, rows=rows).write(task.record_path)


def run_task(task: Task, show: Show = no_progress) -> list[Row]:
    """Reduce and write. Whatever goes wrong becomes a row, so that it stops no other task."""
    try:
        if task.version != __version__:
            raise InputError(f"the worker has mipsview {__version__}, and the batch was started with {task.version}")
        if not task.folder.parent.is_dir():
            raise InputError(f"{task.folder.parent}: the worker cannot see this folder")
        results = reduce_all(task.job.load(lambda done: show(f"{task.name}: Reading", done)), task.job.recipe, show)
        writers = {
            path: write for each in results for path, write in writers_for(each, task.folder, task.products).items()
        }
        refuse_inputs(list(writers), results)
        rows = [row_of(task.aorkey, result) for result in results if isinstance(result, Result)]
        _store(task, writers, rows)
    except Cancelled:
        raise
    except Exception as error:
        return task.failure(error)
    return rows


def run_serially(tasks: Sequence[Task], show: Show) -> Iterator[tuple[Task, list[Row]]]:
    for task in tasks:

        def show_step(text: str, _: float, folder: str = task.folder.name) -> None:
            show(f"{folder} {text}", 0.0)

        yield task, run_task(task, show_step)


def _kept(task: Task) -> list[Row] | None:
    record = Record.read(task.record_path)
    if task.overwrite or not record.is_finished(task.fingerprint, task.folder):
        return None
    return [replace(row, status="kept") for row in record.rows]


def run_batch(
    tasks: Sequence[Task],
    runner: Runner = run_serially,
    show: Show = no_progress,
    on_end: Callable[[Iterable[Row]], None] = lambda rows: None,
) -> list[Row]:
    """Run the tasks that are not finished already. The rows come in the tasks' order, however they were run."""
    for output in {task.folder.parent for task in tasks}:
        try:
            output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{output}: cannot be written: {error.strerror}") from None
    ended = {task.record_path: rows for task in tasks if (rows := _kept(task))}

    def show_all(text: str, _: float) -> None:
        show(f"{len(ended)} of {len(tasks)} · {text}", len(ended) / len(tasks))

    for task, rows in runner([task for task in tasks if task.record_path not in ended], show_all):
        ended[task.record_path] = rows
        on_end(rows)
    return [row for task in tasks for row in ended[task.record_path]]
