"""Run a batch's tasks on a Dask scheduler's workers."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mipscore.batch.summary import Row
from mipscore.batch.tasks import Runner, Task, run_task
from mipscore.errors import InputError
from mipscore.pipeline.job import Show
from mipscore.wording import count, plain

PATIENCE = 10.0
"""Seconds to wait for the scheduler to answer."""
NO_WORKERS = "waiting for the scheduler to have workers"
_POLL = 0.2


@contextlib.contextmanager
def cluster_runner(address: str, on_wait: Callable[[str], None] = lambda text: None) -> Iterator[Runner]:
    """Connects at once, so that a wrong address fails before any work is done.

    `on_wait` is told the first time that the scheduler has no workers.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask distributed: in mipsview's source folder, run pip install '.[cluster]'"
        ) from None
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except OSError:
        raise InputError(f"{plain(address)}: no Dask scheduler answered within {PATIENCE:g} s") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{plain(address)}: not a usable scheduler address: {plain(str(error))}") from None
    try:
        yield partial(_run, client, address, on_wait)
    finally:
        # Closing also withdraws the tasks that have not started.
        with contextlib.suppress(OSError):
            client.close()


def _rows(future: Any, task: Task) -> list[Row]:
    from distributed import KilledWorker

    try:
        return list(future.result())
    except KilledWorker:
        return task.failure(InputError("every worker that took it died, perhaps for lack of memory"))
    except Exception as error:
        return task.failure(error)


def _workers(client: Any) -> int | None:
    """None if the scheduler has gone."""
    try:
        return len(client.nthreads()) if client.status == "running" else None
    except (OSError, RuntimeError, AttributeError):
        return None


def _run(
    client: Any, address: str, on_wait: Callable[[str], None], tasks: Sequence[Task], show: Show
) -> Iterator[tuple[Task, list[Row]]]:
    # Bound beforehand, because Dask would take a dataclass argument apart to look for futures in it.
    waiting = {client.submit(partial(run_task, task), pure=False): task for task in tasks}
    has_waited = False
    while waiting:
        workers = _workers(client)
        for future in [each for each in waiting if each.done() and not each.cancelled()]:
            task = waiting.pop(future)
            yield task, _rows(future, task)
        if workers is None or any(each.cancelled() for each in waiting):
            lost = InputError(f"the scheduler at {address} went away or dropped the task")
            yield from ((task, task.failure(lost)) for task in waiting.values())
            return
        if not (workers or has_waited):
            has_waited = True
            on_wait(NO_WORKERS)
        show(f"on {count(workers, 'worker')}" if workers else NO_WORKERS, 0.0)
        time.sleep(_POLL)
