import logging
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream

RUN = "nncgm in --psf gaussian:1.5 --tile 50"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def folder(restore, photograph):
    Path("in").mkdir()
    for index in range(2):
        np.save(f"in/{index}.npy", photograph(100, 40 * index)[0])


def test_a_cluster_that_loses_a_worker_gives_the_same_pictures(restore, tmp_path):
    marker = tmp_path / "killed"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                marker.touch()
                os._exit(1)

    restore(f"{RUN} -o here")
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        client.register_plugin(DieOnce())
        with get_task_stream(client) as tasks:
            restore(f"{RUN} -o there --scheduler {cluster.scheduler_address}")
    assert marker.exists()
    assert len(tasks.data) >= 8
    for name in ("0.npy", "1.npy"):
        np.testing.assert_allclose(np.load(f"there/{name}"), np.load(f"here/{name}"), atol=1e-6)


def test_a_scheduler_that_does_not_answer_is_given_up(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.cluster.CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in restore(f"{RUN} -o out --scheduler {address}", 1).stderr


def test_a_cluster_without_workers_is_given_up(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.cluster.WORKERLESS_SECONDS", 0)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        assert "no workers" in restore(f"{RUN} -o out --scheduler {cluster.scheduler_address}", 1).stderr


def test_a_missing_extra_names_its_install_command(restore, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert ".[cluster]" in restore(f"{RUN} --scheduler tcp://127.0.0.1:1", 2).stderr
