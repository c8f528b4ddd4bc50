"""Compile kernels with Numba, and keep the machine code in the user's cache folder."""

import contextlib
import enum
import functools
import hashlib
import pickletools
import tempfile
import threading
from collections.abc import Callable
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from mipscore import kernel_cache

_digests: dict[str, str] = {}
"""By module, for those that hold kernels."""
_choosing_folder = threading.Lock()


class _ProgressListener(event.Listener):
    def on_start(self, _: event.Event) -> None:
        kernel_cache.note_start()

    def on_end(self, _: event.Event) -> None:
        kernel_cache.note_end()


event.register("numba:compile", _ProgressListener())


def _constant(value: object) -> object:
    """What Numba would build into a kernel that names `value`, in a form that prints whole. None if nothing."""
    if isinstance(value, Number | np.dtype):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, enum.EnumType):
        return dict(value.__members__)
    if isinstance(value, tuple):
        return [_constant(each) for each in value]
    return None


def _note_module(function: Callable[..., Any]) -> str:
    """Record and return a digest of the function's module: its source, its constants and the kernels that it imports.

    Numba by itself notices a change in the kernel's own file only.
    """
    namespace = function.__globals__
    digest = hashlib.sha256(Path(namespace["__file__"]).read_bytes())
    for name, value in sorted(namespace.items()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if (constant := _constant(value)) is not None:
            digest.update(f"{name} = {constant!r}".encode())
        elif home in _digests and home != function.__module__:
            digest.update(_digests[home].encode())
    _digests[function.__module__] = digest.hexdigest()[:16]
    return _digests[function.__module__]


@functools.cache
def _is_writable(folder: Path) -> bool:
    """Given a folder that it cannot write to, Numba would write beside the source."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for each in [folder, *folder.glob("*/")]:
            tempfile.TemporaryFile(dir=each).close()
    except OSError:
        return False
    return True


def _is_whole(path: Path) -> bool:
    """Whether the file is a series of complete pickles, as Numba's are. None of them is run."""
    content = path.read_bytes()
    try:
        while True:
            *_, (_, _, stop) = pickletools.genops(content)
            content = content[(stop or 0) + 1 :]
            if not content:
                return True
    except ValueError:
        return False


@functools.cache
def _remove_damaged_files(folder: Path) -> None:
    """Numba compiles a kernel again if its file is missing, but fails on one that a power cut has left incomplete."""
    for path in folder.glob("*.nb[ci]"):
        with contextlib.suppress(OSError):
            if not _is_whole(path):
                path.unlink()


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `numba.njit` with these options, releasing the GIL. Nothing is ever written beside the source.

    With nowhere to keep it, the kernel is compiled anew in each process.
    """
    jit = functools.partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **options)

    def compile_on_first_use(function: Callable[..., Any]) -> Any:
        module = function.__module__.rpartition(".")[2]
        folder = kernel_cache.cache_root() / f"{module}-{_note_module(function)}"
        if numba.config.DISABLE_JIT or not _is_writable(folder):
            return jit(function)
        # Numba reads this setting as it wraps a function. Other libraries in the process keep their own folder.
        with _choosing_folder:
            usual = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                dispatcher = jit(function, cache=True)
            finally:
                numba.config.CACHE_DIR = usual
        _remove_damaged_files(Path(dispatcher.stats.cache_path))
        return dispatcher

    return compile_on_first_use


def inner_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """For a function that only kernels call. It compiles in a fraction of a kernel's time."""

    def register(function: Callable[..., Any]) -> Any:
        _note_module(function)
        return register_jitable(no_cfunc_wrapper=True, **options)(function)

    return register
