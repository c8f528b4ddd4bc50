"""Bring a recipe of format 1 to format 2, so that it gives the results that it gave, or says why not.

Each change is one function in `_CHANGES`. It rewrites one table of the recipe in place, before the table is checked,
and yields a sentence for the user about whatever it did.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from mipscore.pipeline.recipe_content import checked, in_scope

_IN_EVERY_EXPORT = {"grid", "sources", "redundancy", "outliers", "coadd"}
_ROUGHNESS_PER_SIGMA = 1.5


@dataclass(frozen=True)
class _OldTable:
    """What a recipe says of one observation or of all, by step and then by setting. Values are as they were typed."""

    steps: dict[str, dict[str, Any]]
    wider: list[dict[str, dict[str, Any]]]
    """The tables that this one overrides, from `all` on. They have been migrated already."""

    @property
    def is_complete(self) -> bool:
        """Whether mipsview wrote it, and so listed every setting that there was."""
        return self.steps.keys() >= _IN_EVERY_EXPORT

    def own(self, step: str) -> dict[str, Any]:
        return self.steps.get(step, {})

    def in_force(self, step: str) -> dict[str, Any]:
        """With the values that it takes from wider tables."""
        return {name: value for table in (*self.wider, self.steps) for name, value in table.get(step, {}).items()}


def _split_source_settings(table: _OldTable) -> Iterator[str]:
    """Redundancy read `threshold` and `margin` in units of its own."""
    sources = table.own("sources")
    values = checked("sources", sources)
    if "threshold" in values:
        roughness = sources.setdefault("roughness", _ROUGHNESS_PER_SIGMA * values["threshold"])
        yield f"Redundancy now takes sources.roughness = {roughness} in place of sources.threshold."
    if "margin" in values:
        spread = sources.setdefault("spread", round(values["margin"]))
        yield f"Redundancy now takes sources.spread = {spread} in place of sources.margin."


def _name_redundancy_method(table: _OldTable) -> Iterator[str]:
    """No anchor and no drift together chose the paper's iteration."""
    redundancy = table.own("redundancy")
    if "method" in redundancy or not redundancy.keys() & {"anchor", "drift"}:
        return
    values = checked("redundancy", table.in_force("redundancy"))
    if values.get("anchor") == "never" and not values.get("drift", True):
        redundancy["method"] = "paper"
        yield "The paper's iteration is now chosen by redundancy.method = paper."
    elif values.get("method") == "paper":
        redundancy["method"] = "joint"


def _spell_second_term(table: _OldTable) -> Iterator[str]:
    """It was a switch, or "auto"."""
    latents = table.own("latents")
    try:
        is_on = TypeAdapter(bool).validate_python(latents.get("second_term"))
    except ValidationError:
        return
    latents["second_term"] = "yes" if is_on else "no"
    yield f"latents.second_term is now written as {latents['second_term']}."


def _keep_ramp_fit(table: _OldTable) -> Iterator[str]:
    """A complete table stands for one result, so what has been added to the fit of the ramps stays off."""
    if not (table.is_complete and table.own("slopes")):
        return
    for step, name in (("noise", "shared_shape"), ("slopes", "cover_poor_fits")):
        values = table.steps.setdefault(step, {})
        if name not in values:
            values[name] = False
            yield f"The new {step}.{name} is off, as it was then; it is better switched on."


def _tell_of_replaced_methods(table: _OldTable) -> Iterator[str]:
    """Before the step `level_aors` there was another map-maker, which no setting brings back."""
    if table.is_complete and "level_aors" not in table.steps:
        yield (
            "The redundancy step has a better method than in mipsview 1.0, as have bright stars and outliers at "
            "24 µm, so the mosaic will differ."
        )
    elif table.is_complete:
        yield "At 70 and 160 µm, redundancy now keeps more sky and finds more afterglow, so mosaics will differ."


def _tell_of_self_calibration(table: _OldTable) -> Iterator[str]:
    """One fit has replaced three steps at 24 µm. Each of its parts still goes by the switch of the step that it was."""
    if table.own("self_calibration") or table.own("jailbars"):
        yield (
            "At 24 µm, self-calibration, jailbars and frame offsets are now one fit, so the mosaic will differ. "
            "It is best with self_calibration.enabled and jailbars.enabled on, as they now are by default."
        )


_CHANGES = (
    _tell_of_replaced_methods,
    _tell_of_self_calibration,
    _keep_ramp_fit,
    _split_source_settings,
    _name_redundancy_method,
    _spell_second_term,
)


def migrate_from_format_1(tables: dict[str, dict[str, Any]]) -> str:
    """Rewrite the recipe's tables, given by name, in place. Returns what to tell the user; empty if nothing changed."""
    sentences: list[str] = []
    done: dict[str, dict[str, dict[str, Any]]] = {}
    for name in sorted(tables, key=len):
        # Edits, tunings and regions are lists, and stay as they are.
        steps = {key: values for key, values in tables[name].items() if isinstance(values, dict)}
        table = _OldTable(steps, [each for scope, each in done.items() if in_scope(name, scope)])
        for change in _CHANGES:
            sentences += change(table)
        tables[name].update(steps)
        done[name] = steps
    if not sentences:
        return ""
    return " ".join(["This recipe was converted from format 1.", *dict.fromkeys(sentences)])
