"""The pool of workers, and the measurement of the machine's cores and memory."""

import threading
from functools import partial
from types import SimpleNamespace

import pytest

from restore_cli.kernels import dispatch
from restore_cli.pipeline import machine
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.workers import Workers


def run(tasks, count, *, cores, memory_slots=99, progress=None):
    """Yield the results of `count` tasks. `memory_slots` is how many tasks the memory can hold at once."""
    progress = progress or Progress()
    workers = Workers(cores, memory=10**9)
    progress.enter("solving", count)
    try:
        yield from workers.run(tasks, memory_slots, progress)
    finally:
        workers.close()


def allowed_threads(*, observer):
    return dispatch._thread_limit.threads


def test_results_come_in_order_although_tasks_finish_out_of_order():
    second_done = threading.Event()

    def first(*, observer):
        return second_done.wait(10) and "first"

    def second(*, observer):
        second_done.set()
        return "second"

    assert list(run([first, second], 2, cores=2)) == ["first", "second"]


def test_work_in_flight_is_bounded():
    made = []

    def tasks():
        for index in range(100):
            made.append(index)
            yield partial(lambda index, observer: index, index)

    # Each task returns its index, so len(made) - index tasks are in flight. The queue holds 3 for each core.
    assert max(len(made) - index for index in run(tasks(), 100, cores=2)) <= 6


@pytest.mark.parametrize(
    ("count", "cores", "memory_slots", "threads_per_task"),
    [(1, 4, 99, [4]), (3, 2, 99, [1, 1, 2]), (2, 8, 99, [4, 4]), (3, 4, 1, [4, 4, 4])],
)
def test_cores_that_tasks_leave_idle_go_to_the_kernels(count, cores, memory_slots, threads_per_task):
    assert list(run([allowed_threads] * count, count, cores=cores, memory_slots=memory_slots)) == threads_per_task


def test_a_stop_ends_a_running_task():
    progress = Progress()

    def endless(*, observer):
        progress.stop.set()
        while True:
            observer.inner(iteration=1, residual=1.0, target=0.1)

    with pytest.raises(KeyboardInterrupt):
        list(run([endless], 1, cores=1, progress=progress))


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/pod/job", {"pod/cpu.max": "150000 100000", "pod/job/cpu.max": "max 100000", "pod/memory.max": "1000000"}),
        ("0::/job", {"job/cpu.max": "200000 100000", "job/memory.max": "max", "job/memory.high": "1000000"}),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "200000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "1000000",
            },
        ),
    ],
)
def test_the_limits_of_a_container_are_respected(membership, limits, tmp_path, monkeypatch):
    """`membership` stands for /proc/self/cgroup, and `limits` for the files under /sys/fs/cgroup.

    Each case allows 1 MB, and a CPU quota of 1.5 or 2 periods, which counts as 2 cores.
    """
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert machine.usable_cores() == 2
    assert 500_000 < machine.usable_memory() < 1_000_000


def test_a_system_without_proc_is_asked_for_its_free_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_MEMINFO", tmp_path / "absent")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**9))
    assert machine.usable_memory() == 700_000_000  # 30% is left to other programs
