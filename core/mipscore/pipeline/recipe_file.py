"""Recipes as TOML files."""

import re
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from mipscore.calibration.latents.model import LatentTuning
from mipscore.errors import InputError
from mipscore.instrument.edits import Edit
from mipscore.io.atomic import write_atomically
from mipscore.io.import_settings import ImportSettings
from mipscore.io.text import decode
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.recipe_content import EVERY_BAND, TABLE_NAME, RecipeContent, Table, checked
from mipscore.pipeline.recipe_migration import migrate_from_format_1
from mipscore.pipeline.recipe_paths import locate, stored
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.settings import nearest_name
from mipscore.version import __version__

FORMAT = 2
LARGEST = 64 << 20
PRESETS = {"point-sources": "Point sources", "extended-emission": "Extended emission", "paper": "The paper's methods"}

_LISTS: dict[str, type[BaseModel]] = {"edits": Edit, "tunings": LatentTuning, "regions": SkyRegion}
_TOP = ("format", "mipsview", "folder", "inputs", "cal", "import")
_TOML_RULES = (
    "TOML needs straight quotes, single quotes around backslashes, a decimal point, and true and false in lower case"
)


def _with_paths(step: str, values: dict[str, Any], convert: Callable[[str], Path | str]) -> dict[str, Any]:
    return values | {name: str(convert(values[name])) for name in ALL_STEPS[step].file_settings() if values.get(name)}


def recipe_text(recipe: RecipeContent, folder: Path) -> str:
    """The TOML for a file in `folder`, which is recorded so that the recipe can be moved along with its data."""
    document: dict[str, Any] = {"format": FORMAT, "mipsview": __version__, "folder": str(folder.absolute())}
    document["inputs"] = [stored(path) for path in recipe.inputs]
    if recipe.cal:
        document["cal"] = stored(recipe.cal)
    document["import"] = recipe.import_settings.model_dump()
    for name, table in recipe.tables.items():
        document[name] = {step: _with_paths(step, dict(values), stored) for step, values in table.values.items()}
        for key in _LISTS:
            if items := getattr(table, key):
                document[name][key] = [item.model_dump(exclude_none=True) for item in items]
    return "# A mipsview recipe. Pixels and reads count from 1.\n" + tomli_w.dumps(document)


def recipe_writer(recipe: RecipeContent, path: Path) -> Callable[[Path], None]:
    try:
        data = recipe_text(recipe, path.parent).encode()
    except UnicodeEncodeError:
        raise InputError(f"{path}: a path in the recipe is not valid Unicode; rename that folder") from None

    def write(draft: Path) -> None:
        draft.write_bytes(data)

    return write


def write_recipe(recipe: RecipeContent, path: Path, *, overwrite: bool) -> None:
    write_atomically(path, recipe_writer(recipe, path), overwrite=overwrite)


def read_recipe(source: Path | str) -> RecipeContent:
    path = Path(source)
    try:
        if str(source) in PRESETS and not path.is_file():
            data = (resources.files("mipsview_resources") / "presets" / f"{source}.toml").read_bytes()
        else:
            with path.open("rb") as stream:
                data = stream.read(LARGEST + 1)
        if len(data) > LARGEST:
            raise InputError(f"is larger than {LARGEST >> 20} MB, so it is not a recipe")
        return _parse(_toml(decode(data)), path.absolute().parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except RecursionError as error:
        raise InputError(f"{path}: is not a TOML recipe: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _toml(text: str) -> dict[str, Any]:
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        quoted = f": {lines[int(number[1]) - 1].strip()[:80]!r}" if number else ""
        raise InputError(f"is not a TOML recipe: {error}{quoted}. {_TOML_RULES}") from None


def _typed(value: Any, kind: type, name: str) -> Any:
    if not isinstance(value, kind) or (isinstance(value, str) and "\0" in value):
        wanted = {"dict": "a table", "list": "a list", "str": "text"}[kind.__name__]
        raise InputError(f"{name} must be {wanted}")
    return value


def _parse(document: dict[str, Any], folder: Path) -> RecipeContent:
    version = document.get("format")
    if version is None:
        raise InputError(f"is not a recipe: it needs the line `format = {FORMAT}`")
    if type(version) is not int or version < 1:
        raise InputError(f"format = {version!r}: it should be a whole number from 1, with no quotes")
    if version > FORMAT:
        raise InputError(f"has format {version}, and this mipsview reads up to {FORMAT}; upgrade it")
    saved_in = _typed(document.get("folder", str(folder)), str, "folder")

    def find(name: str) -> Path:
        return locate(_typed(name, str, "a path"), saved_in, folder)

    written = {}
    for name, table in document.items():
        if TABLE_NAME.fullmatch(name):
            written[name] = _typed(table, dict, name)
        elif name in ALL_STEPS:
            raise InputError(f"[{name}] needs a band; did you mean [{EVERY_BAND}.{name}]?")
        elif name not in _TOP:
            valid = [*_TOP, EVERY_BAND, "mips24", "mips70", "mips160"]
            raise InputError(f"unknown name {name!r}; did you mean {nearest_name(name, valid)!r}?")
    notice = migrate_from_format_1(written) if version == 1 else ""
    tables = {name: _parse_table(name, table, find) for name, table in written.items()}
    inputs = tuple(find(name) for name in _typed(document.get("inputs", []), list, "inputs"))
    cal = find(document["cal"]) if "cal" in document else None
    imports = ImportSettings().changed(**_typed(document.get("import", {}), dict, "import"))
    return RecipeContent(tables, inputs, cal, imports, notice)


def _parse_table(name: str, table: dict[str, Any], find: Callable[[str], Path]) -> Table:
    lists: dict[str, Any] = {}
    values = {}
    for key, content in table.items():
        if key in _LISTS:
            rows = enumerate(_typed(content, list, f"{name}.{key}"), 1)
            lists[key] = tuple(_parse_item(_LISTS[key], row, f"{name}.{key}, entry {number}") for number, row in rows)
        elif key not in ALL_STEPS:
            raise InputError(f"unknown step {name}.{key}; did you mean {nearest_name(key, [*ALL_STEPS, *_LISTS])!r}?")
        else:
            values[key] = _with_paths(key, checked(key, _typed(content, dict, f"{name}.{key}")), find)
    return Table(values, **lists)


def _parse_item(model: type[BaseModel], row: Any, where: str) -> BaseModel:
    for key in _typed(row, dict, where):
        if key not in model.model_fields:
            raise InputError(f"{where}: unknown name {key!r}; did you mean {nearest_name(key, model.model_fields)!r}?")
    try:
        return model.model_validate(row)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(": ".join([where, *map(str, first["loc"][:1]), cause])) from None
