"""Compile kernels with Numba, and keep the machine code in the user's cache folder."""

import functools
import hashlib
import tempfile
from collections.abc import Callable
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from mipscore.kernel_cache import cache_root, counting, one_process_at_a_time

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
    """None if the source cannot be read."""
    module = namespace["__name__"]
    try:
        _digests[module] = _digest(namespace)
    except OSError:
        return None
    return cache_root() / f"{module.rpartition('.')[2]}-{_digests[module]}"


class _ForLoading:
    """Numba's target context, for loading a kernel. Its `refresh` would import the whole compiler, in about 0.4 s."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        rtsys.initialize(self._context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def _keep_in(folder: Path, dispatcher: Any) -> bool:
    """Have the kernel's machine code kept there, and loaded quickly. Returns whether the folder can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual  # other libraries in the process keep their own
    load = dispatcher._cache.load_overload
    dispatcher._cache.load_overload = lambda signature, context: load(signature, _ForLoading(context))
    return True


def _share_compiling(dispatcher: Any, folder: Path | None) -> None:
    """Open the cache at first use, and count the time. If another process is compiling the kernel, wait for it."""
    compile_or_load = dispatcher.compile
    kept_in = functools.cache(lambda: folder if folder and _keep_in(folder, dispatcher) else None)

    def compile_once(signature: Any) -> Any:
        # Numba's lock comes first, or two threads could each hold one of the two.
        with global_compiler_lock, counting(), one_process_at_a_time(kept_in(), dispatcher.__name__):
            return compile_or_load(signature)

    dispatcher.compile = compile_once
    # No kernel uses another package's extensions, to find which Numba reads the metadata of all that are installed.
    dispatcher._compilation_chain_init_hook = lambda: None


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `numba.njit` with these options, releasing the GIL. Nothing is ever written beside the source.

    With nowhere to keep it, the kernel is compiled anew in each process.
    """

    def compile_on_first_use(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            _share_compiling(dispatcher, _cache_folder(function.__globals__))
        return dispatcher

    return compile_on_first_use


def note_source(function: Callable[..., Any]) -> None:
    """Have an edit to the module of this function recompile the kernels that import it."""
    if hasattr(function, "__globals__"):
        _digests[function.__module__] = _digest(function.__globals__)


def inner_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """For a function that only kernels call, and that makes no array. It compiles in a fraction of a kernel's time."""

    def register(function: Callable[..., Any]) -> Any:
        note_source(function)
        return register_jitable(_nrt=False, no_cfunc_wrapper=True, **options)(function)

    return register
