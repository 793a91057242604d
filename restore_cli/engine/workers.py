"""Runs units of work on this machine, a bounded number at a time. Threads suffice: the kernels release the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from restore_cli import kernels
from restore_cli.engine.progress import Progress, Watch
from restore_cli.methods.outcome import Observer

Result = TypeVar("Result")
_Result_co = TypeVar("_Result_co", covariant=True)

_POLL_SECONDS, _CALL_BYTES = 0.1, 100 * 10**6
_QUEUE_PER_WORKER = 3  # results that may wait for an earlier, slower one


class Task(Protocol[_Result_co]):
    """A search or a solve with all of its data, so that it can run anywhere."""

    def __call__(self, *, observer: Observer | None) -> _Result_co: ...


class Workers:
    """`cores`, and `memory` bytes, shared evenly by the pictures being restored at the moment."""

    def __init__(self, cores: int, memory: int) -> None:
        self.cores, self.memory = cores, memory
        self._pool = ThreadPoolExecutor(2 * cores, "restore-solver")
        self._pictures: set[object] = set()

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self.cores

    def concurrency(self, solver_bytes: int, carried_bytes: int, memory: int) -> int:
        """How many solves `memory` bytes of this machine allow at once."""
        return memory // solver_bytes

    def close(self) -> None:
        self._pool.shutdown()

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Count one more picture among those that share the workers. Its own thread may use its share of the cores."""
        self._pictures.add(token := object())
        try:
            with kernels.threads(self._share(self.cores)):
                yield
        finally:
            self._pictures.remove(token)

    def run(self, tasks: Iterable[Task[Result]], most: int, progress: Progress) -> Generator[Result, None, None]:
        """The results of `progress.total` tasks, in order. Memory allows `most` of them at a time."""
        queue: deque[Future[Result]] = deque()
        abandoned = threading.Event()

        def collect() -> Iterator[Result]:
            if unfinished := [future for future in queue if not future.done()]:
                wait(unfinished, _POLL_SECONDS, FIRST_COMPLETED)
            self._check(progress)
            while queue and queue[0].done():
                yield self._result(queue.popleft())
                del progress.running[progress.done]
                progress.done += 1

        def is_full() -> bool:
            width = self._width(most)
            return sum(not future.done() for future in queue) >= width or len(queue) >= _QUEUE_PER_WORKER * width

        try:
            for index, task in enumerate(tasks):
                watch = progress.running[index] = Watch(abandoned)
                queue.append(self._start(task, watch, self._threads(index, progress.total, most)))
                while is_full():
                    yield from collect()
            while queue:
                yield from collect()
        finally:
            abandoned.set()
            for future in queue:
                future.cancel()

    def perform(self, calls: Iterable[Callable[[], Result]], count: int, *, progress: Progress) -> Iterator[Result]:
        """Within the present stage. Each call needs little memory."""
        progress.enter(progress.stage, count)
        return self.run((partial(_unobserved, call) for call in calls), self.memory // _CALL_BYTES, progress)

    def sees(self, *paths: Path) -> bool:
        """Whether every worker has these files."""
        return True

    def _share(self, count: int) -> int:
        return max(1, count // max(1, len(self._pictures)))

    def _width(self, most: int) -> int:
        return max(1, min(self._share(self.slots), most))

    def _threads(self, index: int, total: int, most: int) -> int:
        """Cores that whole tasks leave idle, as in a short last round, go to the kernels."""
        width = self._width(most)
        concurrency = total % width if index >= total - total % width else width
        return max(1, self._share(self.cores) // concurrency)

    def _start(self, task: Task[Result], watch: Watch, threads: int) -> Future[Result]:
        def work() -> Result:
            with kernels.threads(threads):
                return task(observer=watch)

        return self._pool.submit(work)

    def _result(self, future: Future[Result]) -> Result:
        return future.result()

    def _check(self, progress: Progress) -> None:
        if progress.stop.is_set():
            raise KeyboardInterrupt


def _unobserved(call: Callable[[], Result], observer: Observer | None) -> Result:
    return call()
