"""What a recipe holds. `recipe_file` reads and writes it, and `Recipe` adds the public methods."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mipscore.calibration.latents.model import LatentTuning
from mipscore.errors import InputError
from mipscore.instrument.edits import Edit
from mipscore.io.import_settings import ImportSettings
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.settings import nearest_name

EVERY_BAND = "all"
TABLE_NAME = re.compile(r"all|frames\w*|ramps\w*|mips(24|70|160)([a-z_]\w*)?")

Values = Mapping[str, Mapping[str, Any]]
"""By step and then by setting."""


@dataclass(frozen=True)
class Table:
    """What a recipe says about one observation, or about all. Settings that it does not name keep their defaults."""

    values: Values = field(default_factory=dict)
    edits: tuple[Edit, ...] = ()
    tunings: tuple[LatentTuning, ...] = ()
    regions: tuple[SkyRegion, ...] = ()


def checked(step: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values in their proper types. Raises `InputError`, naming the nearest valid name for a wrong one."""
    if step not in ALL_STEPS:
        raise InputError(f"unknown step {step!r}; did you mean {nearest_name(step, [*ALL_STEPS, 'import'])!r}?")
    settings = ALL_STEPS[step]().changed(**values)
    return {name: getattr(settings, name) for name in values}


def in_scope(name: str, scope: str) -> bool:
    """Whether a setting for `scope`, such as "all" or "mips70", reaches the observation with this name."""
    return scope in (EVERY_BAND, name) or name.startswith(f"{scope}_")


@dataclass(frozen=True)
class RecipeContent:
    """The tables by name, and where the data come from."""

    tables: Mapping[str, Table] = field(default_factory=dict)
    inputs: tuple[Path, ...] = ()
    cal: Path | None = None
    import_settings: ImportSettings = field(default_factory=ImportSettings)
    notice: str = field(default="", compare=False, repr=False)
    """What was changed as the recipe was converted from an earlier format; or empty."""
