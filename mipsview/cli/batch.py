"""`mipsview reduce --each`: every AOR separately, here or on a cluster, and a table of how each went."""

import argparse
import contextlib
import sys
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from mipscore import InputError
from mipsview.cli import options

if TYPE_CHECKING:
    from mipscore.batch.summary import Row
    from mipscore.pipeline.job import Job

_HEADINGS = (
    ("AORKEY", "Data", "Status", "DCEs", "Noise", "Jumps", "Stim scatter", "Target"),
    ("", "", "", "", "MJy/sr", "/pixel/s", "%", ""),
)
_ALIGNMENT = "<<<>>>><"


def _cells(row: "Row") -> tuple[str, ...]:
    figures = row.noise_mjy_sr, row.jumps_per_pixel_per_s, row.stim_repeatability_percent
    shown = ("-" if each is None else f"{each:#.3g}" for each in figures)
    return str(row.aorkey), row.observation, row.status, str(row.dces or "-"), *shown, row.target


def print_table(rows: list["Row"]) -> None:
    lines = [*_HEADINGS, *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, _ALIGNMENT, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
    if remarks := [f"{row.aorkey} {row.observation}: {row.remarks}" for row in rows if row.remarks]:
        print("", *remarks, sep="\n")


def _log(rows: Iterable["Row"]) -> None:
    """In place of the bar, so that the log of a long batch shows how far it is."""
    if not sys.stderr.isatty():
        for row in rows:
            print(f"{row.aorkey} {row.observation} {row.status}", flush=True)


def _log_wait(text: str) -> None:
    if not sys.stderr.isatty():
        print(text.capitalize(), flush=True)


def run_each(job: "Job", products: tuple[str, ...], args: argparse.Namespace) -> int:
    from mipscore import Recipe
    from mipscore.batch.cluster import cluster_runner
    from mipscore.batch.index import check_index_free, remove_index, write_index
    from mipscore.batch.summary import check_summary_free, write_summary
    from mipscore.batch.tasks import make_tasks, run_batch, run_serially

    check_summary_free(args.output, overwrite=args.overwrite)
    if args.report:
        check_index_free(args.output, overwrite=args.overwrite)
    chosen = (
        contextlib.nullcontext(run_serially) if args.scheduler is None else cluster_runner(args.scheduler, _log_wait)
    )
    with chosen as runner, options.progress_bar() as show:
        tasks, damage = make_tasks(
            job,
            args.output,
            products=products,
            overwrite=args.overwrite,
            progress=lambda done: show("Looking for AORs", done),
        )
        rows = run_batch(tasks, runner, show, _log)
    print_table(rows)
    for sentence in damage:
        print(f"Skipped {sentence}")
    if args.set:
        written = [path for task in tasks for path in task.folder.glob(f"{task.name}*_recipe.toml")]
        options.warn_of_unused_settings(args, map(Recipe.load, written))
    counts = Counter(row.status for row in rows)
    print(f"\n{counts['done']} done, {counts['kept']} kept from an earlier run, {counts['failed']} failed")
    summary = write_summary(rows, args.output)
    if not args.report:
        remove_index(args.output)
    options.print_written([summary, write_index(rows, damage, args.output)] if args.report else [summary])
    if counts["failed"]:
        raise InputError(f"{counts['failed']} of {len(rows)} reductions failed; {summary} says why")
    return 0
