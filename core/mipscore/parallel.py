"""Run kernels over chunks on a thread pool, with progress and cancellation."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_M_ARENA_MAX = -8

Progress = Callable[[float], None]
"""Called with the fraction done. It may raise `Cancelled`."""


def no_progress(*_: object) -> None:
    """The progress callback of a caller who does not watch."""


def part_of(progress: Progress, start: float, share: float) -> Progress:
    """The progress of one part of a job."""
    return lambda done: progress(start + share * done)


def thread_count() -> int:
    """Cores that this process may use, or `MIPSVIEW_THREADS`."""
    wanted = os.environ.get("MIPSVIEW_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _c_function(name: str) -> Any:
    """From the system's C library; None if it has no such function."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _share_heap() -> None:
    """The GNU C library would give each thread a heap of its own, and each would keep about 20 MB for good."""
    if mallopt := _c_function("mallopt"):
        mallopt(_M_ARENA_MAX, 1)


def trim_heap() -> None:
    """Return freed memory to the system. The GNU C library keeps it, so one step's would add to the next one's."""
    if trim := _c_function("malloc_trim"):
        trim(0)


def map_chunks(
    work: Callable[[slice], T], count: int, size: int, progress: Progress = no_progress, *, threads: int | None = None
) -> list[T]:
    """Apply `work` to consecutive slices of `range(count)` and return the results in order.

    The slices do not depend on the number of threads, so neither do the results.
    """
    chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    if len(chunks) == 1:
        only = work(chunks[0])
        progress(1.0)
        return [only]
    results = []
    if thread_count() > 2:
        _share_heap()
    pool = ThreadPoolExecutor(threads or thread_count())
    try:
        for result in pool.map(work, chunks):
            results.append(result)
            progress(len(results) / len(chunks))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


Job = Callable[[], Any]
Both = Callable[[Job, Job], tuple[Any, Any]]
"""Runs two jobs that do not depend on each other, and gives their results."""


def in_turn(first: Job, second: Job) -> tuple[Any, Any]:
    return first(), second()


@contextlib.contextmanager
def two_threads() -> Iterator[Both]:
    """For many pairs of jobs that are too short to start a pool for each."""

    def both(first: Job, second: Job) -> tuple[Any, Any]:
        future = pool.submit(second)
        # On a busy machine it is quicker to do the job than to wait for the other thread to start it.
        return first(), second() if future.cancel() else future.result()

    with ThreadPoolExecutor(1) as pool:
        yield both if thread_count() > 1 else in_turn


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (SciPy has its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: list[int]) -> list[int]:
    """Returns the counts as they were."""
    before = [library.num_threads for library in _blas().lib_controllers]
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # threadpoolctl 3.8 ignores all other threads until the one that set a count has left such a block.
    with _blas().limit(limits=None):
        pass
    return before


_earlier_counts: list[list[int]] = []
_blas_lock = threading.Lock()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS rounds differently on different numbers of threads, and a recipe must give the same bits on any."""
    with _blas_lock:
        _earlier_counts.append(_set_blas_threads([1] * len(_blas().lib_controllers)))
    try:
        yield
    finally:
        # The count is the whole process's. The last thread to leave undoes what the first to enter did.
        with _blas_lock:
            _set_blas_threads(_earlier_counts.pop())
