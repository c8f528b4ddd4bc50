"""Large arrays kept in unnamed temporary files, so that they take memory only while they are in use."""

import contextlib
import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mipscore.parallel import Progress, map_chunks, no_progress, thread_count

T = TypeVar("T")

SPILL_ABOVE = 16 << 20
"""Bytes."""
_PIXELS_AT_ONCE = 1 << 19
_CHUNKS_PER_RELEASE = 4
MOST_THREADS = 4
"""Such work waits for memory, so more threads would only hold more of it."""
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def machine_memory() -> float:
    """Bytes of memory in this machine or container, or `MIPSVIEW_MEMORY_GB`; infinite if unknown."""
    with contextlib.suppress(ValueError):
        if (stated := float(os.environ.get("MIPSVIEW_MEMORY_GB", ""))) > 0:
            return stated * 1e9
    found = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            found.append(int(Path(path).read_text()))
    return min(each for each in found if each > 0)


def temporary_space() -> int:
    """Bytes that are free for temporary files; 0 on a system where none are used."""
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free if hasattr(os, "posix_fallocate") else 0
    except OSError:
        return 0


def new_cube(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array to fill. It is an ordinary one if it is small, or if there is no room for a temporary file."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > SPILL_ABOVE and hasattr(os, "posix_fallocate"):
        try:
            with tempfile.TemporaryFile(prefix="mipsview-") as file:
                # Without the space reserved, a full disk would kill the process at the first write.
                os.posix_fallocate(file.fileno(), 0, size)
                return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))
        except OSError:
            pass
    return np.empty(shape, dtype)


def release(*cubes: np.ndarray) -> None:
    """Free the memory of cubes from `new_cube`, given them or views. Their values stay; other arrays are left alone."""
    for cube in cubes:
        owner = cube.base.base if isinstance(cube.base, np.ndarray) else cube.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)


def over_frames(work: Callable[[slice], T], *cubes: np.ndarray, progress: Progress = no_progress) -> list[T]:
    """As `map_chunks`, over a few frames at a time of the cubes that `work` uses, which are released as it goes."""
    size = _PIXELS_AT_ONCE // max(math.prod(cubes[0].shape[1:]), 1) + 1

    def run(some: slice) -> T:
        result = work(some)
        if some.start // size % _CHUNKS_PER_RELEASE == _CHUNKS_PER_RELEASE - 1:
            release(*cubes)
        return result

    results = map_chunks(run, len(cubes[0]), size, progress, threads=min(thread_count(), MOST_THREADS))
    release(*cubes)
    return results


def copy_of(cube: np.ndarray) -> np.ndarray:
    """As `new_cube`, filled."""
    copy = new_cube(cube.shape, cube.dtype)
    over_frames(lambda some: np.copyto(copy[some], cube[some]), cube, copy)
    return copy


def take_frames(cube: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """`cube[frames]`, for sorted indices. The system maps whole megabytes around each frame that is read."""
    return np.concatenate(
        over_frames(lambda some: cube[frames[slice(*frames.searchsorted([some.start, some.stop]))]], cube)
    )
