"""`--scheduler`: runs on a local Dask cluster, and the messages for a cluster that cannot do the work."""

import errno
import logging
import os
import socket
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream

from restore_cli.jobs.cluster import Cluster

RUN = "nncgm in --psf gaussian:1.5 --tile 50"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def input_folder(restore, photograph):
    Path("in").mkdir()
    for index in range(2):
        np.save(f"in/{index}.npy", photograph(100, 40 * index)[0])


def test_a_cluster_that_loses_a_worker_gives_the_same_images(restore, tmp_path):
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
    assert len(tasks.data) >= 8  # two images of four tiles
    for name in ("0.npy", "1.npy"):
        np.testing.assert_allclose(np.load(f"there/{name}"), np.load(f"here/{name}"), atol=1e-6)


def test_a_scheduler_that_does_not_answer_gives_an_error(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.cluster.CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in restore(f"{RUN} -o out --scheduler {address}", 1).stderr


def test_a_cluster_without_workers_gives_an_error(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.cluster.WORKERLESS_SECONDS", 0)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        assert "no workers" in restore(f"{RUN} -o out --scheduler {cluster.scheduler_address}", 1).stderr


def test_a_missing_optional_dependency_names_its_install_command(restore, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert ".[cluster]" in restore(f"{RUN} --scheduler tcp://127.0.0.1:1", 2).stderr


@pytest.mark.parametrize("step", ["_require_same_version", "sees", "_start", "_check"])
def test_a_scheduler_that_is_lost_gives_a_message(step, restore, monkeypatch):
    original = getattr(Cluster, step)
    zarr.save_array("in.zarr", np.load("in/0.npy"))
    # Closing the cluster tries to reach the lost scheduler, for 30 seconds unless it is told otherwise.
    short_timeout = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with short_timeout, LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:

        def lose_scheduler_first(*arguments):
            cluster.sync(cluster.scheduler.close)
            return original(*arguments)

        monkeypatch.setattr(Cluster, step, lose_scheduler_first)
        line = f"nncgm in.zarr --psf gaussian:1.5 --tile 50 --scheduler {cluster.scheduler_address}"
        assert "has gone" in restore(line, 1).stderr


def test_a_workers_failed_write_names_the_output_and_the_cause(restore, monkeypatch):
    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    zarr.save_array("in.zarr", np.load("in/0.npy"))
    monkeypatch.setattr("restore_cli.files.formats.ome_zarr.blocks.fill", full_disk)
    monkeypatch.setattr("restore_cli.files.formats.ome_zarr.rehearse", lambda image_file, dtype: None)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        line = f"nncgm in.zarr --psf gaussian:1.5 --weight 1e-3 -o out.zarr --scheduler {cluster.scheduler_address}"
        assert "out.zarr cannot be written (No space left" in restore(line, 1).stderr
