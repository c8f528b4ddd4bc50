"""Where compiled kernels are kept, and what is being compiled. Nothing here waits for Numba to be imported."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import platformdirs

from mipscore.parallel import thread_count
from mipscore.version import __version__

_LONGEST_WAIT = 60.0
"""Seconds. The process that holds a lock may have been suspended."""
_SLOW = 0.25
"""Seconds. Loading a kernel from the cache takes far less."""
_begun: list[float] = []
_finished = 0


@contextlib.contextmanager
def counting() -> Iterator[None]:
    """Around the compiling or loading of a kernel, which one thread does at a time."""
    global _finished
    _begun.append(time.monotonic())
    try:
        yield
    finally:
        begun = _begun.pop()
        _finished += not _begun and time.monotonic() - begun > _SLOW


def kernel_being_compiled() -> int:
    """Its number among those that this process has had to wait for, from 1; or 0 if there is none."""
    return _finished + 1 if any(time.monotonic() - begun > _SLOW for begun in _begun[:1]) else 0


def cache_root() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("mipsview", appauthor=False) / "kernels"
    return Path(root, __version__)


def _lock(file: IO[str]) -> None:
    import fcntl

    deadline = time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.01)


@contextlib.contextmanager
def one_process_at_a_time(folder: Path | None, name: str) -> Iterator[None]:
    """Hold a lock on this kernel's place in the cache, where the system allows it."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(ImportError, OSError):
            if folder:
                _lock(held.enter_context((folder / f"{name}.lock").open("a")))
        yield


def compile_ahead() -> list[subprocess.Popen[bytes]]:
    """With an empty cache and a core to spare, start processes that compile the kernels of the first ramp into it.

    They end by themselves within seconds. If one fails, its kernels are compiled on first use as usual.
    """
    started = []
    with contextlib.suppress(OSError):
        root = cache_root()
        root.mkdir(parents=True, exist_ok=True)
        has_spare_core = thread_count() > 1 and sys.platform != "win32"  # which lacks the lock
        if has_spare_core and os.access(root, os.W_OK) and not any(root.glob("likelihood-*/*/*.nbc")):
            quiet = subprocess.DEVNULL
            for jobs in [["search"], ["fit"]] if thread_count() > 2 else [["search", "fit"]]:
                command = [sys.executable, "-P", "-m", "mipscore.ramps.compile_ahead", *jobs]
                started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
    return started
