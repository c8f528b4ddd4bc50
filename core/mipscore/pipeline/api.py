"""`load` and `reduce`, for scripts."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

from mipscore.errors import InputError
from mipscore.instrument.observation import Observation
from mipscore.pipeline.loading import load_observations
from mipscore.pipeline.recipe import Recipe, plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.slope_result import SlopeResult

RecipeLike = Recipe | Path | str | None


def _as_recipe(recipe: RecipeLike) -> Recipe:
    return recipe if isinstance(recipe, Recipe) else Recipe() if recipe is None else Recipe.load(recipe)


def load(
    path: Path | str | Iterable[Path | str],
    band: int | str | None = None,
    *,
    cal: Path | str | None = None,
    recipe: RecipeLike = None,
) -> Observation:
    """Read one observation, and recover any missing calibration from the BCDs beside it.

    Parameters
    ----------
    path
        One or more folders, files or archive zips of MIPS data, or one file of ramps from JWST or WFC3/IR.
    band
        24, 70 or 160; it is needed if there are several. Where a band was observed in several ways or fields, its
        number gives the largest set, and a name such as "mips70fine" or "mips70_m31" gives another.
    cal
        A folder of calibration files, to use in place of those beside the data.
    recipe
        A `Recipe`, a recipe file or the name of a preset. It supplies the import settings.

    Returns
    -------
    Observation

    Raises
    ------
    InputError
        If nothing is usable, the band is ambiguous, or a file in `cal` is wrong.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    recipe = _as_recipe(recipe)
    settings = recipe.import_settings
    number = int(band) if band is not None and str(band).isdigit() else None

    def choose(found: list[Observation]) -> list[Observation]:
        names = ", ".join(each.name for each in found)
        if band is not None and number is None:
            found = [each for each in found if band in (each.name, each.kind)] or _refuse(
                found, f"no {band}, only {names}"
            )
        elif len(found) > 1 and any(each.exposure for each in found):
            _refuse(found, f"{names}; give one file, or choose a name with band=")
        elif len({each.band for each in found if each.readout != "bcd"} or {each.band for each in found}) > 1:
            _refuse(found, f"{names}; choose one with band=")
        chosen = min(found, key=lambda each: each.readout == "bcd")
        if others := [each.name for each in found if each.kind == chosen.kind and each is not chosen]:
            chosen.report.add(
                "warning", f"This is the largest of several fields; band= names the others: {', '.join(others)}"
            )
        return [chosen]

    cal_folder = recipe.cal if cal is None else Path(cal)
    return load_observations(paths, band=number, cal=cal_folder, settings=settings, choose=choose)[0]


def _refuse(found: list[Observation], content: str) -> NoReturn:
    raise InputError(f"{', '.join(map(str, found[0].inputs[:3]))}: holds {content}")


def reduce(observation: Observation, recipe: RecipeLike = None) -> Result | SlopeResult:
    """Reduce an observation to a mosaic, a spectrum, a brightness or slopes, as its mode requires.

    Parameters
    ----------
    observation
        From `load`.
    recipe
        A `Recipe`, a recipe file or the name of a preset. None gives the defaults.

    Returns
    -------
    Result or SlopeResult
        A `Result`, whose images are in MJy/sr; but for the ramps of JWST or WFC3/IR a `SlopeResult`, in DN/s.

    Raises
    ------
    InputError
        If the observation lacks what a reduction needs, such as stim flashes or a pointing.
    """
    return Reduction(observation).run(plan_for(_as_recipe(recipe), observation))
