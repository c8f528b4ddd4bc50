"""Where the user's preferences, autosaves, log and demo are kept. `MIPSVIEW_HOME` puts them all in one folder."""

import os
from pathlib import Path
from typing import TypeVar

import platformdirs
from PyQt6.QtCore import QSettings

T = TypeVar("T")


def _folder(name: str, usual: Path) -> Path:
    home = os.environ.get("MIPSVIEW_HOME")
    return Path(home).absolute() / name if home else usual


def data_folder() -> Path:
    return _folder("data", platformdirs.user_data_path("mipsview", appauthor=False))


def cache_folder() -> Path:
    return _folder("cache", platformdirs.user_cache_path("mipsview", appauthor=False))


class Preferences:
    """Without `remember`, nothing is read or kept."""

    def __init__(self, remember: bool = True) -> None:
        folder = _folder("config", platformdirs.user_config_path("mipsview", appauthor=False))
        self._store = QSettings(str(folder / "mipsview.ini"), QSettings.Format.IniFormat) if remember else None

    def get(self, key: str, default: T) -> T:
        """The default, too, if the file holds another kind of value."""
        value = None if self._store is None else self._store.value(key)
        return value if isinstance(value, type(default)) else default

    def set(self, key: str, value: object) -> None:
        if self._store is not None:
            self._store.setValue(key, value)
            self._store.sync()
