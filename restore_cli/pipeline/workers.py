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
from restore_cli.methods.outcome import Observer
from restore_cli.pipeline.progress import Progress, Watch

Answer = TypeVar("Answer")
_Answer_co = TypeVar("_Answer_co", covariant=True)

_POLL_SECONDS = 0.1  # how soon Ctrl-C or a lost cluster is noticed
_CALL_BYTES = 100 * 10**6  # the memory allowed for one call of `perform`, which goes through pixels a strip at a time
_QUEUE_PER_WORKER = 3  # results that may wait for an earlier, slower one


class Task(Protocol[_Answer_co]):
    """A search or a solve with all of its data, so that it can run anywhere."""

    def __call__(self, *, observer: Observer | None) -> _Answer_co: ...


class Workers:
    """A pool of threads on `cores` cores, with `memory` bytes. The images being restored at once share it evenly."""

    def __init__(self, cores: int, memory: int) -> None:
        self.cores = cores
        self.memory = memory
        self._pool = ThreadPoolExecutor(2 * cores, "restore-solver")
        self._images: set[object] = set()

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self.cores

    def concurrency(self, solver_bytes: int, carried_bytes: int, memory: int) -> int:
        """Return how many solves `memory` bytes of this machine allow at once.

        `solver_bytes` is all the memory of one solve, and `carried_bytes` is the part for its data and result. These
        local workers need all of it. A cluster's workers override this method, and count only the carried part.
        """
        return memory // solver_bytes

    def close(self) -> None:
        """Wait for the running tasks, and end the threads."""
        self._pool.shutdown()

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Count one more image among those that share the workers, and limit the caller's kernels to its share."""
        token = object()
        self._images.add(token)
        try:
            with kernels.threads(self._share(self.cores)):
                yield
        finally:
            self._images.remove(token)

    def run(self, tasks: Iterable[Task[Answer]], most: int, progress: Progress) -> Generator[Answer, None, None]:
        """Run `progress.total` tasks, and yield their results in order. `most` is how many fit in memory at once."""
        queue: deque[Future[Answer]] = deque()
        abandoned = threading.Event()

        def collect() -> Iterator[Answer]:
            """Wait briefly for a task to finish, and yield the results at the head of the queue that are ready."""
            unfinished = [future for future in queue if not future.done()]
            if unfinished:
                wait(unfinished, _POLL_SECONDS, FIRST_COMPLETED)
            self._check(progress)
            while queue and queue[0].done():
                yield self._result(queue.popleft())
                del progress.running[progress.done]
                progress.done += 1

        def is_full() -> bool:
            """Tell whether another task must wait, because too many are running or too many results are queued."""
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

    def perform(self, calls: Iterable[Callable[[], Answer]], count: int, *, progress: Progress) -> Iterator[Answer]:
        """Make `count` calls that each need little memory, within the present stage, and yield their results."""
        progress.enter(progress.stage, count)
        return self.run((partial(_unobserved, call) for call in calls), self.memory // _CALL_BYTES, progress)

    def sees(self, *paths: Path) -> bool:
        """Tell whether every worker can reach these files."""
        return True

    def _share(self, count: int) -> int:
        """Return one image's share of so many cores or slots."""
        return max(1, count // max(1, len(self._images)))

    def _width(self, most: int) -> int:
        """Return how many of one image's tasks run at once."""
        return max(1, min(self._share(self.slots), most))

    def _threads(self, index: int, total: int, most: int) -> int:
        """Return how many threads a task's kernels may use. With fewer tasks than cores, each task gets several."""
        width = self._width(most)
        last_round = total % width  # how many tasks are left over after the full rounds of `width` tasks
        concurrency = last_round if index >= total - last_round else width
        return max(1, self._share(self.cores) // concurrency)

    def _start(self, task: Task[Answer], watch: Watch, threads: int) -> Future[Answer]:
        """Start a task on the pool, with this many threads for its kernels."""

        def work() -> Answer:
            with kernels.threads(threads):
                return task(observer=watch)

        return self._pool.submit(work)

    def _result(self, future: Future[Answer]) -> Answer:
        return future.result()

    def _check(self, progress: Progress) -> None:
        """Raise if the work must end. A cluster's workers override this, `_start` and `_result`."""
        if progress.stop.is_set():
            raise KeyboardInterrupt


def _unobserved(call: Callable[[], Answer], observer: Observer | None) -> Answer:
    return call()
