"""A whole job: the files to read and the recipe to reduce them with."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from mipscore.errors import InputError, Unreducible
from mipscore.instrument.observation import Observation
from mipscore.io.atomic import check_free
from mipscore.parallel import Progress, no_progress
from mipscore.pipeline.loading import load_observations
from mipscore.pipeline.recipe import Recipe, names_in, plan_for
from mipscore.pipeline.recipe_paths import is_foreign
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.slope_result import SlopeResult

T = TypeVar("T")
Show = Callable[[str, float], None]
"""Told in words what is running, and how far it has got. It may raise `Cancelled`."""


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    paths: tuple[Path, ...]
    cal: Path | None = None
    band: int | None = None
    names: tuple[str, ...] = ()
    """The observations wanted; all if empty."""

    def load(self, progress: Progress = no_progress, limit: int | None = None) -> list[Observation]:
        def choose(found: list[Observation]) -> list[Observation]:
            return [each for each in found if each.name in self.names or each.kind in self.names] or found

        for path in filter(None, (*self.paths, self.cal)):
            if is_foreign(path) and not path.exists():
                raise InputError(
                    f"{path}: is a path on another system, and is not in the same place relative to the recipe; "
                    "name the data (and --cal) yourself, or correct the recipe"
                )
        settings = self.recipe.import_settings
        return load_observations(
            self.paths, band=self.band, cal=self.cal, settings=settings, progress=progress, limit=limit, choose=choose
        )


def resolve(recipe: Recipe, paths: Sequence[Path] = (), cal: Path | None = None, band: int | None = None) -> Job:
    """What is given takes the place of what the recipe says. With no paths, only its own observations are redone."""
    names = () if paths else tuple(names_in(recipe))
    return Job(recipe, tuple(paths) or recipe.inputs, cal or recipe.cal, band, names)


def refuse_existing(observations: Sequence[Observation], folder: Path) -> None:
    """Fail before the work, not after it."""
    for observation in observations:
        products = ("slopes.fits",) if observation.exposure else ("mosaic.fits", "frames.fits")
        for product in (*products, "recipe.toml"):
            check_free(folder / f"{observation.stem}_{product}", overwrite=False)


def _refuse_empty(result: Result | SlopeResult) -> None:
    observation = result.observation
    if observation.exposure and np.isnan(result.sci).all():
        raise Unreducible(
            "no ramp has a slope: all are saturated, missing, flagged or dropped", origin=observation.origin
        )
    if observation.mode != "sed" and np.isnan(result.sci).all():
        cause = "every measurement is saturated, missing, uncalibrated or dropped"
        raise Unreducible(f"the {observation.name} mosaic is empty: {cause}", origin=observation.origin)


def reduce_each(
    items: Iterable[T], reduce: Callable[[T], Result | SlopeResult]
) -> tuple[dict[T, Result | SlopeResult], dict[T, Unreducible]]:
    """The results; and the errors of those that cannot be reduced or come out empty, which hold back no other."""
    results = {}
    failures = {}
    for item in items:
        try:
            result = reduce(item)
            _refuse_empty(result)
            results[item] = result
        except Unreducible as error:
            failures[item] = error
    return results, failures


def reduce_all(
    observations: Sequence[Observation], recipe: Recipe, show: Show = no_progress
) -> list[Result | SlopeResult]:
    """One that cannot be reduced, such as a few stray DCEs, is skipped and named if another of its band can."""

    def reduce_one(observation: Observation) -> Result | SlopeResult:
        plan = plan_for(recipe, observation)
        return Reduction(observation).run(
            plan, lambda key, done: show(f"{observation.name}: {plan.steps[key].title}", done)
        )

    results, failures = reduce_each(observations, reduce_one)
    for observation, failure in failures.items():
        other = next((each for each in results if each.band == observation.band), None)
        if other is None:
            raise Unreducible(f"{failure}; --band reduces the others") if results else failure
        dces = observation.dces[["aorkey", "expid", "dcenum"]].tolist()
        other.report.add(
            "unwanted",
            f"{observation.name}, {len(observation)} DCEs: {failure.cause}",
            subject=observation.name,
            dces=dces,
        )
    return list(results.values())
