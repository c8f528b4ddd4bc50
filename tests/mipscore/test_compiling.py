"""The cache of compiled kernels, tried in new processes on a package of three small modules."""

import ast
import inspect
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from mipscore import compiling
from mipscore.kernel_cache import compile_ahead

CALLEE = "from mipscore.compiling import inner_kernel\n@inner_kernel()\ndef step(x):\n    return x + {}\n"
CONSTANTS = "import enum\nFACTOR = {}\nclass Flag(enum.IntEnum):\n    BAD = {}\n"
CALLER = """
from callee import step
from constants import FACTOR, Flag
from mipscore.compiling import kernel
@kernel()
def total(x):
    return FACTOR * step(x) + Flag.BAD.value
"""
SCRIPT = "from caller import total; print(total(0), sum(total.stats.cache_hits.values()))"


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name, text in {"callee": CALLEE.format(1), "caller": CALLER, "constants": CONSTANTS.format(10, 0)}.items():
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
    assert answer_and_cache_hits(source, cache) == (10, 0)
    (source / "constants.py").write_text(CONSTANTS.format(10, 0) + "UNUSED = 1")
    assert answer_and_cache_hits(source, cache) == (10, 1)
    (source / "callee.py").write_text(CALLEE.format(2))
    assert answer_and_cache_hits(source, cache) == (20, 0)
    (source / "constants.py").write_text(CONSTANTS.format(100, 0))
    assert answer_and_cache_hits(source, cache) == (200, 0)
    (source / "constants.py").write_text(CONSTANTS.format(100, 4))
    assert answer_and_cache_hits(source, cache) == (204, 0)


def test_a_damaged_cache_is_rebuilt(source, tmp_path):
    cache = tmp_path / "cache"
    answer_and_cache_hits(source, cache)
    # What a power cut leaves: a file cut short, an empty one, or one that ends in zeros.
    for pattern, kept, padding in [("*.nbc", 0.5, b""), ("*.nbi", 0, b""), ("*.nbi", 0.5, b"\0")]:
        (path,) = cache.rglob(pattern)
        whole = path.read_bytes()
        path.write_bytes(whole[: int(kept * len(whole))] + padding * len(whole))
        assert answer_and_cache_hits(source, cache) == (10, 0)
    assert answer_and_cache_hits(source, cache) == (10, 1)


def test_a_kernel_runs_with_nowhere_to_keep_it(source, tmp_path):
    (tmp_path / "file").write_text("no folder can be made here, even by root")
    assert answer_and_cache_hits(source, tmp_path / "file") == (10, 0)


def test_two_processes_can_fill_the_cache_at_once(source, tmp_path):
    cache = tmp_path / "cache"
    with ThreadPoolExecutor() as pool:
        answers = [answer for answer, _ in pool.map(answer_and_cache_hits, [source] * 2, [cache] * 2)]
    assert answers == [10, 10]
    assert answer_and_cache_hits(source, cache) == (10, 1)


def test_other_libraries_keep_their_own_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "theirs"))
    ours = compiling.kernel()(lambda: 1)
    theirs = numba.njit(lambda: 2, cache=True)
    assert theirs.stats.cache_path.startswith(str(tmp_path / "theirs"))
    assert not ours.stats.cache_path.startswith(str(tmp_path / "theirs"))


def test_kernels_are_compiled_ahead_once_and_only_with_a_core_to_spare(tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: "a process")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("MIPSVIEW_THREADS", "1")
    assert compile_ahead() == []
    monkeypatch.setenv("MIPSVIEW_THREADS", "2")
    assert compile_ahead() == ["a process"]
    assert compile_ahead() == []


def test_the_loader_uses_only_the_documented_parts_of_numba():
    """The import contracts keep Numba out of all other modules but `vectors`."""
    nodes = list(ast.walk(ast.parse(inspect.getsource(compiling))))
    imported = [
        f"{node.module}.{each.name}" for node in nodes if isinstance(node, ast.ImportFrom) for each in node.names
    ]
    assert {name for name in imported if "numba" in name} <= {"numba.core.event", "numba.extending.register_jitable"}
    attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    assert [name for name in attributes if name.startswith("_") and not name.endswith("__")] == []
