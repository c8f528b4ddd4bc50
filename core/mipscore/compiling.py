"""Compile kernels with Numba, and keep the machine code in the user's cache folder."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs

from mipscore.version import __version__

_digests: dict[str, str] = {}
"""By module, for those that hold kernels."""


def _digest(namespace: dict[str, Any]) -> str:
    """Of all that a module's kernels are compiled from: its source, its constants and the kernels that it imports.

    Numba by itself notices a change in the kernel's own file only.
    """
    digest = hashlib.sha256(Path(namespace["__file__"]).read_bytes())
    for name, value in sorted(namespace.items()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if all(isinstance(each, Number | np.ndarray) for each in (value if isinstance(value, tuple) else [value])):
            digest.update(f"{name} = {value!r}".encode())
        elif home in _digests and home != namespace["__name__"]:
            digest.update(_digests[home].encode())
    return digest.hexdigest()[:16]


def _cache_folder(namespace: dict[str, Any]) -> Path | None:
    """None if it cannot be written to."""
    module = namespace["__name__"]
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("mipsview", appauthor=False) / "kernels"
    try:
        _digests[module] = _digest(namespace)
        folder = Path(root, __version__, f"{module.rpartition('.')[2]}-{_digests[module]}")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `numba.njit` with these options, releasing the GIL. Nothing is ever written beside the source.

    With nowhere to keep it, the kernel is compiled anew in each process.
    """

    def compile_on_first_use(function: Callable[..., Any]) -> Any:
        folder, usual = _cache_folder(function.__globals__), numba.config.CACHE_DIR
        # Numba reads this setting as it decorates. Other libraries in the process keep their own.
        numba.config.CACHE_DIR = str(folder or usual)
        try:
            return numba.njit(nogil=True, cache=folder is not None, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return compile_on_first_use
