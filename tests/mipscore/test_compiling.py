"""The cache of compiled kernels, tried in new processes on a package of two small modules."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mipscore.kernel_cache import cache_root, compile_ahead

CALLEE = "from mipscore.compiling import kernel\n@kernel()\ndef step(x):\n    return x + {}\n"
CALLER = """
from callee import step
from constants import FACTOR
from mipscore.compiling import kernel
@kernel()
def total(x):
    return FACTOR * step(x)
"""
SCRIPT = "from caller import total; print(total(0), sum(total.stats.cache_hits.values()))"


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name, text in {"callee": CALLEE.format(1), "caller": CALLER, "constants": "FACTOR = 10"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def answer_and_cache_hits(source, cache):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
    done = subprocess.run([sys.executable, "-Bc", SCRIPT], env=environment, cwd=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in source.iterdir()) == ["callee.py", "caller.py", "constants.py"]
    return tuple(map(int, done.stdout.split()))


def test_a_kernel_is_kept_until_a_kernel_or_constant_that_it_uses_changes(source, tmp_path):
    cache = tmp_path / "cache"
    assert [answer_and_cache_hits(source, cache) for _ in range(2)] == [(10, 0), (10, 1)]
    (source / "callee.py").write_text(CALLEE.format(2))
    assert answer_and_cache_hits(source, cache) == (20, 0)
    (source / "constants.py").write_text("FACTOR = 100")
    assert answer_and_cache_hits(source, cache) == (200, 0)


def test_a_kernel_runs_with_nowhere_to_keep_it(source, tmp_path):
    (tmp_path / "file").write_text("no folder can be made here, even by root")
    assert answer_and_cache_hits(source, tmp_path / "file") == (10, 0)


def test_of_two_processes_that_need_a_kernel_at_once_only_one_compiles_it(source, tmp_path):
    with ThreadPoolExecutor() as pool:
        answers = pool.map(answer_and_cache_hits, [source] * 2, [tmp_path / "cache"] * 2)
    assert sorted(answers) == [(10, 0), (10, 1)]


def test_nothing_is_compiled_ahead_on_one_core_or_a_second_time(tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: command[4:])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for threads, jobs in {"1": [], "2": [["search", "fit"]], "8": [["search"], ["fit"]]}.items():
        monkeypatch.setenv("MIPSVIEW_THREADS", threads)
        assert compile_ahead() == jobs
    (folder := cache_root() / "likelihood-0" / "fitting").mkdir(parents=True)
    (folder / "search.nbc").touch()
    assert compile_ahead() == []
