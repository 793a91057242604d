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
# Results are yielded in order, so finished tasks may wait behind a slow one. The queue holds at most this many tasks,
# running or finished, for each task that can run at once.
_QUEUE_PER_WORKER = 3


class Task(Protocol[_Answer_co]):
    """A solve, or a search for the penalty's weight, with all its data, so that it can run anywhere."""

    def __call__(self, *, observer: Observer | None) -> _Answer_co: ...


class Workers:
    """A pool of threads on `cores` cores, with `memory` bytes. Images that run at once share the cores evenly."""

    def __init__(self, cores: int, memory: int) -> None:
        self.cores = cores
        self.memory = memory
        # `run` limits how many tasks are started, so the pool's size is only a ceiling.
        self._pool = ThreadPoolExecutor(max_workers=2 * cores, thread_name_prefix="restore-solver")
        self._images: set[object] = set()  # a token for each image that is being restored

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self.cores

    def concurrency(self, solver_bytes: int, carried_bytes: int, memory: int) -> int:
        """Return how many solves `memory` bytes of this machine allow at once.

        `solver_bytes` is all the memory of one solve, and `carried_bytes` is the part for its data and result. Local
        threads need `solver_bytes`. The subclass for a cluster counts only `carried_bytes`, as it solves elsewhere.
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

    def run(
        self, tasks: Iterable[Task[Answer]], memory_slots: int, progress: Progress
    ) -> Generator[Answer, None, None]:
        """Run `progress.total` tasks, and yield their results in order.

        `memory_slots` is how many of the tasks fit in memory at once.
        """
        queue: deque[Future[Answer]] = deque()
        abandoned = threading.Event()  # once set, the running solves stop at their next report of progress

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
            at_once = self._tasks_at_once(memory_slots)
            return sum(not future.done() for future in queue) >= at_once or len(queue) >= _QUEUE_PER_WORKER * at_once

        try:
            for index, task in enumerate(tasks):
                watch = progress.running[index] = Watch(abandoned)
                queue.append(self._start(task, watch, self._threads(index, progress.total, memory_slots)))
                while is_full():
                    yield from collect()
            while queue:
                yield from collect()
        finally:
            abandoned.set()
            for future in queue:
                future.cancel()

    def perform(self, calls: Iterable[Callable[[], Answer]], count: int, *, progress: Progress) -> Iterator[Answer]:
        """Make `count` calls that each need little memory, and yield their results.

        The progress display stays in its present stage, but starts counting again from 0 to `count`.
        """
        progress.enter(progress.stage, count)
        return self.run((partial(_unobserved, call) for call in calls), self.memory // _CALL_BYTES, progress)

    def sees(self, *paths: Path) -> bool:
        """Tell whether every worker can reach these files. Local threads always can."""
        return True

    def _share(self, count: int) -> int:
        """Return one image's share of `count` cores or slots."""
        return max(1, count // max(1, len(self._images)))

    def _tasks_at_once(self, memory_slots: int) -> int:
        """Return how many of one image's tasks run at once."""
        return max(1, min(self._share(self.slots), memory_slots))

    def _threads(self, index: int, total: int, memory_slots: int) -> int:
        """Return how many threads a task's kernels may use. With fewer tasks than cores, each task gets several."""
        at_once = self._tasks_at_once(memory_slots)
        # With 10 tasks on 4 cores, the first 8 get one thread each, and the 2 that are left over get two each.
        left_over = total % at_once
        concurrency = left_over if index >= total - left_over else at_once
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
        """Raise if the work must end. The subclass for a cluster overrides `_check`, `_start` and `_result`."""
        if progress.stop.is_set():
            raise KeyboardInterrupt


def _unobserved(call: Callable[[], Answer], observer: Observer | None) -> Answer:
    """Run a plain call as a `Task`, which reports no progress."""
    return call()
