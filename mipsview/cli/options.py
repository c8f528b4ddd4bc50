"""Options and output that several commands share."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from mipscore import InputError

if TYPE_CHECKING:
    from mipscore import Recipe
    from mipscore.pipeline.outcome import Outcome

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_recipe_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recipe", metavar="FILE", help="a recipe file, or a preset: point-sources, extended-emission or paper"
    )
    add_set_option(parser, "change a setting, such as jumps.threshold=5, or mips160.jumps.threshold=5 for one band")


def add_set_option(parser: argparse.ArgumentParser, help: str, step: str = "STEP") -> None:
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar=f"{step}.NAME=VALUE", help=help)


def assignments(args: argparse.Namespace, step: str = "") -> Iterator[tuple[str, str]]:
    """The name and value of each `--set`. With `step`, the settings of any other are refused."""
    for assignment in args.set:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals or (step and not name.startswith(f"{step}.")):
            raise InputError(f"--set {assignment!r}: expected {step or 'STEP'}.NAME=VALUE")
        yield name, value


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--band", type=int, choices=(24, 70, 160), help="only this band")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_product_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--split", action="store_true", help="also write _sci.fits, _err.fits and _cov.fits, for Montage and SWarp"
    )
    parser.add_argument(
        "--report", action="store_true", help="also write _report.html: the checks, the warnings and what to cite"
    )


def recipe_from(args: argparse.Namespace) -> "Recipe":
    from mipscore import Recipe

    recipe = Recipe.load(args.recipe) if args.recipe else Recipe()
    if recipe.notice:
        print(f"{args.recipe}: {recipe.notice}")
    if getattr(args, "paths", None):
        # A recipe's choice of AORs goes with its own inputs.
        recipe = recipe.set("import.aorkeys", "")
    for name, value in assignments(args):
        recipe = recipe.set(name, value)
    return recipe


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """One line on a terminal that shows what is running; nothing elsewhere."""
    if not sys.stderr.isatty():
        yield lambda text, done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda text, done: bar.update(task, description=f"{escape(text):<32}", completed=done)


def print_summary(result: "Outcome") -> None:
    observation = result.observation
    if observation.exposure:
        print(f"{observation.name}: {observation.exposure.instrument}, {observation.report.found[0]}")
    else:
        print(f"{observation.name}: {len(observation)} DCEs, {observation.mode.replace('_', ' ')}")
    for key, note in result.notes.items():
        if note.text and note.state != "off":
            state = "" if note.state == "done" else f"{note.state}: "
            print(f"  {result.plan.steps[key].title:<18} {state}{note.text}")
    for heading in ("Assumed", "Missing", "Skipped"):
        for sentence in getattr(observation.report, heading.lower()):
            print(f"  {heading:<18} {sentence}")
    if observation.agreement:
        for sentence in observation.agreement.summary[1:3]:
            print(f"  {'Against the BCDs':<18} {sentence}")
    for sentence in result.warnings:
        print(f"Warning: {observation.name}: {sentence}")


def warn_of_unused_settings(args: argparse.Namespace, complete: Iterable["Recipe"]) -> None:
    """`complete` are the recipes of the results."""
    from mipscore.pipeline.recipe import unused_settings

    for name in unused_settings((name for name, _ in assignments(args)), complete):
        print(f"Warning: --set {name} has no effect: it applies to none of these observations")


def print_written(paths: list[Path]) -> None:
    folders = [path.parent for path in paths if path.parent.name.endswith("_dces") and path.name == "images.txt"]
    for path in [path for path in paths if path.parent not in folders] + folders:
        print(f"Wrote {path}")
