"""A whole job: the files to read and the recipe to reduce them with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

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
        return load_observations(self.paths, self.band, self.cal, self.recipe.import_settings, progress, limit, choose)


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


def refuse_empty(result: Result | SlopeResult) -> None:
    observation = result.observation
    if observation.exposure and np.isnan(result.sci).all():
        raise Unreducible(f"{observation.origin}: no ramp has a slope: all are saturated, missing, flagged or dropped")
    if observation.mode != "sed" and np.isnan(result.sci).all():
        cause = "every measurement is saturated, missing, uncalibrated or dropped"
        raise Unreducible(f"{observation.origin}: the {observation.name} mosaic is empty: {cause}")


def reduce_all(
    observations: Sequence[Observation], recipe: Recipe, show: Show = no_progress
) -> list[Result | SlopeResult]:
    """One that cannot be reduced, such as a few stray DCEs, is skipped and named if another of its band can."""

    def reduce_one(observation: Observation) -> Result | SlopeResult:
        plan = plan_for(recipe, observation)
        result = Reduction(observation).run(
            plan, lambda key, done: show(f"{observation.name}: {plan.steps[key].title}", done)
        )
        refuse_empty(result)
        return result

    results = []
    failures = []
    for observation in observations:
        try:
            results.append(reduce_one(observation))
        except Unreducible as error:
            failures.append((observation, error))
    for observation, failure in failures:
        other = next((each.observation for each in results if each.observation.band == observation.band), None)
        if other is None:
            raise Unreducible(f"{failure}; --band reduces the others") if results else failure
        cause = str(failure).removeprefix(f"{observation.origin}: ")
        dces = observation.dces[["aorkey", "expid", "dcenum"]].tolist()
        other.report.add(
            "unwanted", f"{observation.name}, {len(observation)} DCEs: {cause}", subject=observation.name, dces=dces
        )
    return results
