"""Declare a setting once. Forms, recipes, `--set`, FITS cards and the reference page read the declaration."""

import difflib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mipscore.errors import InputError


@dataclass(frozen=True)
class Declaration:
    """All that is known about one setting. `kind` is bool, int, float or str."""

    label: str
    help: str
    unit: str = ""
    low: float | None = None
    high: float | None = None
    by_band: Mapping[int, Any] = field(default_factory=dict)
    bands: tuple[int, ...] = ()
    zero_means: str = ""
    is_file: bool = False
    name: str = ""
    kind: type = float
    default: Any = None
    choices: tuple[str, ...] = ()

    def default_for(self, band: int) -> Any:
        return self.by_band.get(band, self.default)

    def applies_to(self, band: int) -> bool:
        return not self.bands or band in self.bands


def setting(default: Any, label: str, help: str, **details: Any) -> Any:
    """A field of a `Settings` model; `details` are fields of `Declaration`.

    Numbers need `low` and `high`. `by_band` holds defaults that differ by band, and `bands` limits the setting to
    some. `zero_means` names what 0 stands for, such as "measured". A `Literal` annotation gives a list of choices.
    """
    declared = Declaration(label, help, **details)
    info: Any = Field(default, ge=declared.low, le=declared.high)
    info.metadata.append(declared)
    return info


def nearest_name(name: str, valid: Iterable[str]) -> str:
    """The valid name that a misspelt one most likely means."""
    return next(iter(difflib.get_close_matches(name, list(valid), n=1, cutoff=0)), "")


class Settings(BaseModel):
    """A frozen group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    key: ClassVar[str]
    title: ClassVar[str]

    @classmethod
    def declarations(cls) -> list[Declaration]:
        found = []
        for name, info in cls.model_fields.items():
            declared = next(item for item in info.metadata if isinstance(item, Declaration))
            choices = get_args(info.annotation) if get_origin(info.annotation) is Literal else ()
            kind = str if choices else info.annotation
            known = {"name": name, "kind": kind, "default": info.default, "choices": choices}
            found.append(Declaration(**(vars(declared) | known)))
        return found

    @classmethod
    @functools.cache
    def file_settings(cls) -> tuple[str, ...]:
        """The names of those that name a file."""
        return tuple(each.name for each in cls.declarations() if each.is_file)

    @classmethod
    def for_band(cls, band: int) -> Self:
        return cls(**{each.name: each.default_for(band) for each in cls.declarations()})

    def changed(self, /, **values: Any) -> Self:
        """A copy with new values, which may be text. Raises `InputError` for a wrong name or value."""
        fields = type(self).model_fields
        for name in values:
            if name not in fields:
                nearest = nearest_name(name, fields)
                raise InputError(f"unknown setting {self.key}.{name}; did you mean {self.key}.{nearest}?")
        try:
            return type(self)(**(self.model_dump() | values))
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].replace("Input should", "it should")
            raise InputError(f"{self.key}.{first['loc'][0]} = {first['input']!r}: {cause}") from None


class Switchable(Settings):
    """The settings of a step that can be switched off. The class's docstring is its help text."""

    enabled: bool = setting(True, "On", "Apply this step.")


def switch(default: bool, **details: Any) -> Any:
    """The `enabled` field of a step that is not on by default in every band."""
    return setting(default, "On", "Apply this step.", **details)
