"""`--scheduler`, against a real scheduler and workers that the tests start on loopback."""

import json
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from mipscore.batch import cluster, tasks
from mipscore.pipeline.job import resolve
from mipscore.pipeline.recipe import Recipe
from support.command import contents, refused, succeeds
from support.survey import make_survey, statuses, summary

distributed = pytest.importorskip("distributed")

# Its own way to find a worker's address is to look up a route; here that is known.
DASK = """
import distributed.worker
distributed.worker.get_ip = lambda *host: "127.0.0.1"
from distributed.cli import {0}
{0}.main()
"""
DIE_WHILE_WRITING = """
import os, pathlib, signal
def replace(draft, path, usual=pathlib.Path.replace):
    if str(path).endswith("_frames.fits"):
        os.kill(os.getpid(), signal.SIGKILL)
    return usual(draft, path)
pathlib.Path.replace = replace
"""
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the cluster did not start")


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def start(self, program, *arguments, first=""):
        command = [sys.executable, "-c", first + DASK.format(program), *arguments, *LOOPBACK]
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log))
        return self.processes[-1]

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self.start("dask_scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start_workers(self, *firsts):
        options = self.address, "--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder)
        workers = [self.start("dask_worker", *options, first=first) for first in firsts]
        with distributed.Client(self.address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == len(workers))
        return workers


@pytest.fixture
def local(tmp_path_factory):
    made = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        made.start_scheduler()
        yield made
    finally:
        for process in made.processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_serial_results_even_when_a_worker_is_killed_midway(local, tmp_path, monkeypatch):
    make_survey(tmp_path / "survey", (1, 2, 3))
    make_survey(tmp_path / "survey", [4], band=70)
    for path in (tmp_path / "survey" / "r3").rglob("*_raw.fits"):
        path.write_text("damaged")
    monkeypatch.chdir(tmp_path)  # the workers run elsewhere, so relative paths must not reach them
    succeeds("reduce", "survey/r1", "-o", "first")
    arguments = "reduce", "--each", "survey", "--set", "mips160.latents.file=first/mips160_latent.fits"
    assert "1 of 4" in refused(*arguments, "-o", "serial")

    doomed, survivor = local.start_workers(DIE_WHILE_WRITING, "")
    assert "1 of 4" in refused(*arguments, "-o", "cluster", "--scheduler", local.address)
    assert (doomed.poll(), survivor.poll()) == (-signal.SIGKILL, None)
    serial = tmp_path / "serial"
    spread = tmp_path / "cluster"
    assert statuses(spread) == ["done", "done", "failed", "done"]
    assert summary(spread) == summary(serial)
    assert contents(spread).keys() == contents(serial).keys()
    assert contents(spread, "*.fits") == contents(serial, "*.fits")
    refused(*arguments, "-o", "cluster")
    assert statuses(spread) == ["kept", "kept", "failed", "kept"]


def test_a_scheduler_with_no_workers_is_waited_for_and_its_loss_ends_the_batch(local, tmp_path, monkeypatch):
    def show(text, _):
        assert text.endswith(cluster.NO_WORKERS)
        local.scheduler.kill()

    monkeypatch.setattr(cluster, "PATIENCE", 2.0)
    todo = tasks.make_tasks(resolve(Recipe(), [make_survey(tmp_path / "survey", (1, 2))]), tmp_path / "out")[0]
    told = []
    with cluster.cluster_runner(local.address, told.append) as runner:
        rows = tasks.run_batch(todo, runner, show)
    assert told == [cluster.NO_WORKERS]
    assert [(row.status, "went away" in row.remarks) for row in rows] == [("failed", True)] * 2


def test_a_worker_of_another_version_or_without_the_output_folder_does_nothing(tmp_path):
    (task,) = tasks.make_tasks(resolve(Recipe(), [make_survey(tmp_path / "survey", [1])]), tmp_path / "out")[0]
    assert "started with 0.1" in tasks.run_task(replace(task, version="0.1"))[0].remarks
    assert "cannot see this folder" in tasks.run_task(task)[0].remarks
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_does_not_answer_is_one_line(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        line = refused("reduce", "--each", tmp_path, "-o", tmp_path / "out", "--scheduler", address)
    assert f"{address}: no Dask scheduler answered" in line


@pytest.mark.parametrize(("address", "message"), [(" ", "needs an address"), ("pigeon://", "not a usable scheduler")])
def test_a_malformed_address_is_one_line(tmp_path, address, message):
    assert message in refused("reduce", "--each", tmp_path, "-o", tmp_path / "out", "--scheduler", address)


def test_without_the_extra_the_message_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "'.[cluster]'" in refused("reduce", "--each", tmp_path, "-o", tmp_path / "out", "--scheduler", "")
