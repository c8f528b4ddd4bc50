import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401 (so that both BLAS libraries are loaded)
import threadpoolctl

from mipscore.parallel import serial_blas, two_threads


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def test_blas_stays_serial_until_the_last_of_overlapping_threads_is_done():
    entered = threading.Event()
    first_has_left = threading.Event()

    def second():
        with serial_blas():
            entered.set()
            first_has_left.wait()
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        if before == {1}:
            pytest.skip("BLAS has one thread anyway")
        with serial_blas():
            seen = pool.submit(second)
            entered.wait()
        first_has_left.set()
        assert seen.result() == {1}
        assert pool.submit(serial_blas()(blas_threads)).result() == {1}
        assert blas_threads() == before


@pytest.mark.parametrize("threads", ["1", "2"])
def test_two_jobs_each_run_once_and_an_error_in_either_is_raised(threads, monkeypatch):
    monkeypatch.setenv("MIPSVIEW_THREADS", threads)
    calls = []
    with two_threads() as both:
        for turn in range(50):
            assert both(lambda: calls.append(1) or "first", lambda: calls.append(2) or "second") == ("first", "second")
            assert calls.count(1) == calls.count(2) == turn + 1
        with pytest.raises(ZeroDivisionError):
            both(lambda: None, lambda: 1 / 0)
