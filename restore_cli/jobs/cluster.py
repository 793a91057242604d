"""Runs the units of work on an existing Dask cluster. Each carries its pixels, unless the workers see its store."""

import asyncio
import logging
import time
import warnings
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

from restore_cli.engine.progress import Progress, Watch
from restore_cli.engine.workers import Result, Task, Workers
from restore_cli.errors import RestoreError, UsageError
from restore_cli.jobs.failures import ClusterError
from restore_cli.version import __version__

CONNECT_SECONDS = 5.0
WORKERLESS_SECONDS = 60.0  # an adaptive cluster starts its workers only once it has tasks
_CENSUS_SECONDS = 2.0


class Cluster(Workers):
    """Reading and writing stay on this machine, within its `cores` and `memory`."""

    def __init__(self, address: str, cores: int, memory: int) -> None:
        self._address, self._client = address, _connect(address)
        super().__init__(cores, memory)
        self._executor = self._client.get_executor(pure=False)
        self._counted = self._last_staffed = time.monotonic()
        try:
            self._require_same_version()
            self._worker_threads: int = sum(self._client.nthreads().values())
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """One task running and one on its way, for each thread of the cluster."""
        return 2 * max(1, self._worker_threads)

    def concurrency(self, solver_bytes: int, carried_bytes: int, memory: int) -> int:
        return memory // carried_bytes

    def sees(self, *paths: Path) -> bool:
        answers = self._client.run(_all_exist, paths, on_error="ignore", wait=True)
        return 0 < sum(answers.values()) == len(self._client.nthreads())

    def close(self) -> None:
        super().close()
        self._client.close(timeout=CONNECT_SECONDS)

    def _start(self, task: Task[Result], watch: Watch, threads: int) -> Future[Result]:
        self._require_scheduler()
        future: Future[Result] = self._executor.submit(_perform, task)
        return future

    def _result(self, future: Future[Result]) -> Result:
        try:
            return future.result()
        except (RestoreError, MemoryError):
            raise
        except (Exception, CancelledError) as error:  # Dask has no base class for a task that it lost
            self._require_scheduler()
            raise RestoreError(
                f"The cluster at {self._address} lost a task ({type(error).__name__}). "
                "See its workers' logs; if they ran out of memory, give a smaller --tile."
            ) from error

    def _check(self, progress: Progress) -> None:
        super()._check(progress)
        self._require_scheduler()
        if (now := time.monotonic()) - self._counted < _CENSUS_SECONDS:
            return
        self._counted = now
        try:
            self._worker_threads = sum(self._client.nthreads().values())
        except OSError:
            self._worker_threads = 0
        if self._worker_threads:
            self._last_staffed = now
        elif now - self._last_staffed > WORKERLESS_SECONDS:
            raise ClusterError(f"The cluster at {self._address} has no workers. Start some with `dask worker`.")

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                f"The Dask scheduler at {self._address} has gone. Restart it, and run again with --resume."
            )

    def _require_same_version(self) -> None:
        answers = self._client.run(_installed_version, on_error="ignore", wait=True)
        if len(answers) < len(self._client.nthreads()) or set(answers.values()) - {__version__}:
            raise ClusterError(
                f"Not every worker of {self._address} has restore {__version__}. Install it on every machine."
            )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('--scheduler needs Dask. In the checkout of restore, run: pip install ".[cluster]"') from None
    # Failures are reported here, once and in words; and tasks are large because they carry their pixels.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")
    try:
        asyncio.run(asyncio.wait_for(_greet(address), CONNECT_SECONDS))
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise UsageError(f"--scheduler {address!r} is not an address such as tcp://host:8786 ({error}).") from None
    except (OSError, RuntimeError):
        raise ClusterError(
            f"No Dask scheduler answers at {address}. Check the address, and that it is running."
        ) from None


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts the connection and then says nothing."""
    from distributed import Security
    from distributed.comm import connect

    connection = await connect(address, CONNECT_SECONDS, **Security().get_connection_args("client"))
    await connection.close()


def _perform(task: Task[Result]) -> Result:
    return task(observer=None)


def _installed_version() -> str:
    return __version__


def _all_exist(paths: tuple[Path, ...]) -> bool:
    return all(path.exists() for path in paths)
