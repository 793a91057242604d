"""Run the pipeline's tasks on an existing Dask cluster, for `--scheduler`.

A task is one piece of work, such as the solve of a tile. It is sent with its pixels, unless the input is an OME-Zarr
store that the workers can read themselves. `Cluster` overrides the methods of `Workers` (pipeline/workers.py), which
runs tasks in this machine's threads. The time limits are heuristics.
"""

import asyncio
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from restore_cli.errors import RestoreError, UsageError
from restore_cli.jobs.failures import ClusterError
from restore_cli.pipeline.progress import Progress, Watch
from restore_cli.pipeline.workers import Answer, Task, Workers
from restore_cli.version import __version__

_Answer = TypeVar("_Answer")

CONNECT_SECONDS = 5.0  # the wait for the scheduler's first answer
WORKERLESS_SECONDS = 60.0  # the wait for a worker; an adaptive cluster starts none until it has tasks
SILENT_SECONDS = 60.0  # a scheduler that takes longer than this to answer a query counts as lost
_RECOUNT_SECONDS = 2.0  # how often the scheduler is asked for its workers


class Cluster(Workers):
    """The workers of a Dask cluster. Reading and writing stay on this machine, within its `cores` and `memory`."""

    def __init__(self, address: str, cores: int, memory: int) -> None:
        self._address = address
        self._client = _connect(address)
        self._is_lost = False
        super().__init__(cores, memory)
        self._last_count_time = self._last_time_with_workers = time.monotonic()
        try:
            self._executor = self._client.get_executor(pure=False)  # pure=False skips Dask's search for duplicate tasks
            self._require_same_version()
            self._worker_threads = sum(self._threads_by_worker().values())
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """The cluster's limit on the tasks submitted at once: for each thread, one that runs and one that waits.

        `concurrency` gives a second limit, from this machine's memory. The smaller of the two applies.
        """
        return 2 * max(1, self._worker_threads)

    def concurrency(self, solver_bytes: int, carried_bytes: int, memory: int) -> int:
        """Return how many tasks fit in this machine's `memory`.

        Only `carried_bytes`, the size of a task's data and result, counts here. `solver_bytes`, the memory of the
        solve itself, is ignored because the workers provide it.
        """
        return memory // carried_bytes

    def sees(self, *paths: Path) -> bool:
        """Tell whether there are workers, and these paths exist on every one of them."""
        answers = self._ask_workers(_all_exist, paths)
        workers_that_see = sum(answers.values())
        if not workers_that_see:
            return False
        return workers_that_see == len(self._threads_by_worker())

    def close(self) -> None:
        """Disconnect from the scheduler, and leave the cluster running."""
        super().close()
        # Disconnecting from a lost scheduler fails, and that failure must not hide the run's own outcome.
        with suppress(Exception, asyncio.CancelledError):
            self._client.close(timeout=CONNECT_SECONDS)

    def _start(self, task: Task[Answer], watch: Watch, threads: int) -> Future[Answer]:
        """Submit a task. A remote task neither reports progress to `watch` nor is limited to `threads`."""
        self._require_scheduler()
        try:
            future: Future[Answer] = self._executor.submit(_perform, task)
        except Exception:
            self._threads_by_worker()  # called only to raise ClusterError if the scheduler is lost
            raise
        return future

    def _result(self, future: Future[Answer]) -> Answer:
        """Return a task's answer, or raise its failure as an error that can be shown to the user."""
        try:
            return future.result()
        except (RestoreError, MemoryError):
            raise
        except _WorkerFileError as failure:
            raise failure.args[0] from None  # the task's own OSError
        except (Exception, asyncio.CancelledError) as error:  # Dask has no base class for a task that it lost
            self._threads_by_worker()  # called only to raise ClusterError if the scheduler is lost
            raise RestoreError(
                f"The cluster at {self._address} lost a task ({type(error).__name__}). "
                "See its workers' logs; if they ran out of memory, give a smaller --tile."
            ) from error

    def _check(self, progress: Progress) -> None:
        """While waiting for tasks, raise `ClusterError` if the scheduler is lost or has had no worker for too long."""
        super()._check(progress)
        self._require_scheduler()
        now = time.monotonic()
        if now - self._last_count_time < _RECOUNT_SECONDS:
            return
        self._last_count_time = now
        self._worker_threads = sum(self._threads_by_worker().values())
        if self._worker_threads:
            self._last_time_with_workers = now
        elif now - self._last_time_with_workers > WORKERLESS_SECONDS:
            raise ClusterError(f"The cluster at {self._address} has no workers. Start some with `dask worker`.")

    def _threads_by_worker(self) -> dict[str, int]:
        """Ask the scheduler for each worker's number of threads. Raise `ClusterError` if the scheduler is lost."""
        with self._talking_to_scheduler():
            threads: dict[str, int] = self._client.nthreads(callback_timeout=SILENT_SECONDS)
        return threads

    def _ask_workers(self, question: Callable[..., _Answer], *arguments: object) -> dict[str, _Answer]:
        """Call a function on every worker. A worker on which the call fails is left out of the answers."""
        with self._talking_to_scheduler():
            answers: dict[str, _Answer] = self._client.run(
                question, *arguments, on_error="ignore", wait=True, callback_timeout=SILENT_SECONDS
            )
        return answers

    @contextmanager
    def _talking_to_scheduler(self) -> Iterator[None]:
        """Report any failure of a request as the loss of the scheduler.

        What Dask raises depends on how far its client has got in shutting down: it may be an `OSError`, a
        `RuntimeError`, a cancellation, or an `AttributeError` about a connection that has become None.
        """
        self._require_scheduler()
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            self._is_lost = True
            raise self._lost_scheduler_error() from error

    def _require_scheduler(self) -> None:
        if self._is_lost or self._client.status != "running":
            raise self._lost_scheduler_error()

    def _lost_scheduler_error(self) -> ClusterError:
        return ClusterError(f"The Dask scheduler at {self._address} has gone. Restart it, and run again with --resume.")

    def _require_same_version(self) -> None:
        """Raise `ClusterError` unless every worker has this version of the program."""
        answers = self._ask_workers(_installed_version)
        have_all_answered = len(answers) >= len(self._threads_by_worker())  # a worker without the program cannot answer
        if not have_all_answered or any(version != __version__ for version in answers.values()):
            raise ClusterError(
                f"Not every worker of {self._address} has restore {__version__}. Install it on every machine."
            )


class _WorkerFileError(Exception):
    """A wrapper for a task's own `OSError`, which the client could otherwise not tell from a broken connection."""


def _connect(address: str) -> Any:
    """Return a Dask client for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('--scheduler needs Dask. In the checkout of restore, run: pip install ".[cluster]"') from None
    # Silence Dask: this module reports each failure itself, and a large graph is normal when tasks carry pixels.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")
    try:
        asyncio.run(asyncio.wait_for(_probe(address), CONNECT_SECONDS))
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise UsageError(f"--scheduler {address!r} is not an address such as tcp://host:8786 ({error}).") from None
    except (OSError, RuntimeError, AssertionError, asyncio.CancelledError):
        raise ClusterError(
            f"No Dask scheduler answers at {address}. Check the address, and that it is running."
        ) from None


async def _probe(address: str) -> None:
    """Open and close a test connection, since `Client` hangs on a port that accepts connections but never answers."""
    from distributed import Security
    from distributed.comm import connect

    connection = await connect(address, CONNECT_SECONDS, **Security().get_connection_args("client"))
    await connection.close()


def _perform(task: Task[Answer]) -> Answer:
    """Run a task on a worker."""
    try:
        return task(observer=None)
    except OSError as error:
        raise _WorkerFileError(error) from None


def _installed_version() -> str:
    return __version__


def _all_exist(paths: tuple[Path, ...]) -> bool:
    return all(path.exists() for path in paths)
