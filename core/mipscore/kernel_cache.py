"""Where compiled kernels are kept, and what is being compiled. Nothing here waits for Numba to be imported."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import platformdirs

from mipscore.parallel import thread_count
from mipscore.version import __version__

_SLOW = 0.25
"""Seconds. A shorter wait is not worth showing."""
_start_times: list[float] = []
"""Of the kernel that is being compiled, and then of those that it calls. Numba compiles on one thread at a time."""
_finished = 0


def note_start() -> None:
    """Numba has begun to compile a function."""
    _start_times.append(time.monotonic())


def note_end() -> None:
    """Numba has finished the function that it began last."""
    global _finished
    if _start_times:  # empty if another library was compiling when we began to listen
        took = time.monotonic() - _start_times.pop()
        if took > _SLOW and not _start_times:
            _finished += 1


def kernel_being_compiled() -> int:
    """Its number among those that this process has had to wait for, from 1; or 0 if there is none."""
    return _finished + 1 if any(time.monotonic() - start > _SLOW for start in _start_times[:1]) else 0


def cache_root() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("mipsview", appauthor=False) / "kernels"
    return Path(root, __version__)


def compile_ahead() -> list[subprocess.Popen[bytes]]:
    """At the first start with a core to spare, start processes that compile the first ramp's kernels into the cache.

    They end by themselves within seconds. A kernel that they have not finished is compiled on first use as usual.
    """
    started: list[subprocess.Popen[bytes]] = []
    if thread_count() == 1:
        return started
    with contextlib.suppress(OSError):  # this is a later start, or the cache cannot be written to
        (cache_root() / "compiled-ahead").mkdir(parents=True)
        quiet = subprocess.DEVNULL
        for jobs in [["search"], ["fit"]] if thread_count() > 2 else [["search", "fit"]]:
            command = [sys.executable, "-P", "-m", "mipscore.ramps.compile_ahead", *jobs]
            started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
    return started
