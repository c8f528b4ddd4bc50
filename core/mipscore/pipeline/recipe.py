"""A recipe: the inputs, settings and hand edits for any number of observations."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mipscore.errors import InputError
from mipscore.instrument.observation import Observation
from mipscore.io.import_settings import ImportSettings
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe_content import EVERY_BAND, TABLE_NAME, RecipeContent, Table, Values, checked, in_scope
from mipscore.pipeline.recipe_file import read_recipe, write_recipe
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.settings import nearest_name


@dataclass(frozen=True)
class Recipe(RecipeContent):
    """Settings and hand edits. `Recipe()` holds the defaults; a recipe never changes, so its methods return new ones.

    The public methods are `load`, `save` and `set`.
    """

    @classmethod
    def load(cls, source: Path | str) -> "Recipe":
        """Read a recipe.

        Parameters
        ----------
        source
            A recipe file, or the name of a preset: "point-sources", "extended-emission" or "paper".

        Returns
        -------
        Recipe

        Raises
        ------
        InputError
            If the file cannot be read, or names an unknown setting.
        """
        return cls(**vars(read_recipe(source)))

    def save(self, path: Path | str, overwrite: bool = False) -> None:
        """Write the recipe as TOML.

        Parameters
        ----------
        path
            The file to write.
        overwrite
            Whether to replace a file that exists. Otherwise that raises `InputError`.
        """
        write_recipe(self, Path(path), overwrite=overwrite)

    def set(self, name: str, value: Any) -> Self:
        """Change one setting.

        Parameters
        ----------
        name
            Such as "jumps.threshold" for every band, or "mips70.jumps.threshold" for one.
        value
            In the unit that the page of settings gives. Text is converted.

        Returns
        -------
        Recipe
            A new one. This one stays as it is.

        Raises
        ------
        InputError
            If the name is unknown or the value is out of range.
        """
        *scope, step, setting = name.split(".") if "." in name else ("", "")
        if len(scope) > 1 or not step or (scope and not TABLE_NAME.fullmatch(scope[0])):
            known = [f"{key}.{each}" for key, model in ALL_STEPS.items() for each in model.model_fields]
            raise InputError(f"{name!r} is not of the form STEP.NAME; did you mean {nearest_name(name, known)}?")
        if step == ImportSettings.key:
            return replace(self, import_settings=self.import_settings.changed(**{setting: value}))
        new = checked(step, {setting: value})
        tables = dict(self.tables)
        wide = scope[0] if scope else EVERY_BAND
        for target in dict.fromkeys([wide, *(each for each in tables if in_scope(each, wide))]):
            table = tables.get(target, Table())
            tables[target] = replace(table, values={**table.values, step: {**table.values.get(step, {}), **new}})
        return replace(self, tables=tables)


def _tables_for(observation: Observation) -> list[str]:
    return list(dict.fromkeys([EVERY_BAND, observation.kind, observation.name]))


def plan_for(recipe: Recipe, observation: Observation) -> Plan:
    """The defaults, then what the recipe says of all bands, of this kind in any field, and of this observation."""
    plan = Plan.default(observation)
    for table in (recipe.tables.get(name, Table()) for name in _tables_for(observation)):
        for key, values in table.values.items():
            if key in plan.steps:
                used = {each.name for each in plan.steps[key].declarations() if each.applies_to(observation.band)}
                plan = plan.changed(key, **{name: value for name, value in values.items() if name in used})
        plan = Plan(plan.steps, plan.edits + table.edits, plan.tunings + table.tunings, plan.regions + table.regions)
    return plan


def values_of(plan: Plan, band: int) -> Values:
    """Every setting that applies to the band."""
    return {
        key: {each.name: getattr(settings, each.name) for each in settings.declarations() if each.applies_to(band)}
        for key, settings in plan.steps.items()
    }


def recipe_of(*planned: tuple[Observation, Plan]) -> Recipe:
    """The complete state of observations that were loaded together."""
    tables = {
        observation.name: Table(values_of(plan, observation.band), plan.edits, plan.tunings, plan.regions)
        for observation, plan in planned
    }
    first = planned[0][0]
    return Recipe(tables, first.inputs, first.cal_folder, ImportSettings().changed(**first.import_settings))


def unused_settings(names: Iterable[str], complete: Iterable[Recipe]) -> list[str]:
    """Those of the settings `names`, written as for `Recipe.set`, that no observation of the `complete` recipes has."""
    tables = [each for recipe in complete for each in recipe.tables.items()]

    def is_used(*parts: str) -> bool:
        scope, step, setting = (EVERY_BAND, *parts)[-3:]
        found = (setting in table.values.get(step, ()) for name, table in tables if in_scope(name, scope))
        return step == ImportSettings.key or any(found)

    return [name for name in dict.fromkeys(names) if not is_used(*name.split("."))]


def names_in(recipe: Recipe) -> list[str]:
    """The observations that the recipe has a table for."""
    return [name for name in recipe.tables if name != EVERY_BAND]
