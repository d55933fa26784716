"""A real Dask scheduler with two workers, on loopback."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from caprig.parallel import parallel_map
from support.jobs import hold_the_first_worker
from support.measurement_files import cycles_text, written
from support.waiting import wait_for


@pytest.fixture
def cluster(tmp_path):
    """Give the scheduler's address and the two workers."""
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "DASK_TEMPORARY_DIRECTORY": str(tmp_path),
    }
    with ExitStack() as stack:

        def start(role, *options):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{role}",
                "--host",
                "127.0.0.1",
                "--no-dashboard",
            ]
            command += ["--dashboard-address", "127.0.0.1:0", *map(str, options)]
            process = stack.enter_context(
                subprocess.Popen(command, cwd="/", env=environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        notice = tmp_path / "scheduler.json"
        start("scheduler", "--port", 0, "--scheduler-file", notice)
        workers = [
            start("worker", "--scheduler-file", notice, "--nthreads", 1, "--no-nanny") for _ in range(2)
        ]
        wait_for(lambda: notice.exists() and notice.read_text().endswith("}"))
        yield json.loads(notice.read_text())["address"], workers


def test_a_cluster_gives_the_local_results_also_when_a_worker_is_killed(cluster, cli, tmp_path, monkeypatch):
    address, workers = cluster
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    for number in range(1, 13):
        written(
            Path("runs"), cycles_text(capacitance=number) if number != 5 else "damaged", f"cell{number}.csv"
        )
    local = cli("analyze", "gcd", "runs", "--json", "--jobs", 1)
    assert (local.code, len(local.out.splitlines())) == (2, 11)
    assert cli("analyze", "gcd", "runs", "--json", "--scheduler", address) == local

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(list, parallel_map(hold_the_first_worker, [tmp_path], scheduler=address))
        victim = int(wait_for(lambda: Path("worker").exists() and Path("worker").read_text()))
        next(worker for worker in workers if worker.pid == victim).send_signal(signal.SIGKILL)
        (outcome,) = running.result()
    assert {victim, outcome.value} == {worker.pid for worker in workers}
    assert cli("analyze", "gcd", "runs", "--json", "--scheduler", address) == local
