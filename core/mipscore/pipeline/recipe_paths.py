"""Find the files that a recipe names, after it has been moved within one system or to another."""

import os
import re
import unicodedata
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath

from mipscore.errors import InputError


def _as_written(name: str) -> PurePath:
    """By the rules of the system that the path is from."""
    windows = PureWindowsPath(name)
    if not name.startswith("/") and (windows.is_absolute() or "\\" in name):
        return windows
    return PurePosixPath(name)


def is_foreign(path: Path) -> bool:
    """Whether it is an absolute path of another kind of system."""
    return _as_written(str(path)).is_absolute() and not path.is_absolute()


def stored(path: Path | str) -> str:
    """As a recipe holds it: absolute, here or on the system that it is from."""
    return str(path if is_foreign(Path(path)) else Path(path).absolute())


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _existing(folder: Path, parts: tuple[str, ...]) -> Path | None:
    """Windows and macOS ignore case, and macOS stores accents its own way, so one near match of a name will do."""
    for part in parts:
        # Path.exists raises on a name that is too long.
        if not os.path.exists(folder / part):  # noqa: PTH110
            try:
                (part,) = (each.name for each in folder.iterdir() if _folded(each.name) == _folded(part))
            except (OSError, ValueError):
                return None
        folder = folder.parent if part == ".." else folder / part
    return folder


def locate(name: str, saved_in: str, folder: Path) -> Path:
    """Where `name` is, for a recipe that was saved in `saved_in` and is now in `folder`.

    That is the same place relative to the recipe if there is something there, or else the place as written.
    """
    path = _as_written(name)
    if PureWindowsPath(name).drive and re.search(r"[\b\t\n\f\r]", name):  # TOML read "D:\new" with a newline
        raise InputError(f"the path {name!r} holds a control character; put a path with backslashes in single quotes")
    if path.parts[:1] == ("~",):
        path = Path.home().joinpath(*path.parts[1:])
        name = str(path)
    if not path.anchor:
        return _existing(folder, path.parts) or folder.joinpath(*path.parts)
    origin = _as_written(saved_in)
    for steps_up, shared in enumerate([origin, *origin.parents]):
        if shared.anchor and path.is_relative_to(shared):
            start = Path(os.path.normpath(folder.joinpath(*[".."] * steps_up)))
            return _existing(start, path.parts[len(shared.parts) :]) or Path(name)
    return Path(name)
