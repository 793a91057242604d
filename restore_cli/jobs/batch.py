"""Restores many files side by side. One file's failure is its own, and the rest go on."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

from restore_cli.errors import ShortOfMemory
from restore_cli.jobs.failures import FAILURES, ClusterError
from restore_cli.jobs.image_job import finished_log, restore_file
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.naming import Job
from restore_cli.jobs.outcome import Outcome
from restore_cli.jobs.sharing import with_shared_choices
from restore_cli.jobs.store_work import claim_output
from restore_cli.methods import bytes_per_pixel
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.workers import Workers

if TYPE_CHECKING:  # only a report needs Pillow
    from restore_cli.jobs.page.report_page import ReportPage

Existing = Literal["keep", "overwrite", "resume"]

_ROOMY_TILE_PIXELS = 800 * 800  # a file's share of the memory holds the largest automatic tile
_MOST_CONCURRENT_FILES = 64  # well below the usual limit on open files
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits


@dataclass
class Batch:
    """The jobs of one command, even if there is only one.

    `on_warning` and `on_outcome` hear of events as they happen, possibly from several threads.
    """

    jobs: Sequence[Job]
    loaded: LoadedRequest
    existing: Existing
    on_warning: Callable[[Job, str], None]
    on_outcome: Callable[[Outcome], None]
    page: "ReportPage | None" = None  # receives each image as it is finished
    outcomes: list[Outcome] = field(default_factory=list)
    _running: dict[Job, Progress] = field(default_factory=dict)
    _warned: set[tuple[Job, str]] = field(default_factory=set)
    _stop: threading.Event = field(default_factory=threading.Event)
    _began: float = field(default_factory=time.perf_counter)

    @property
    def running(self) -> list[tuple[Job, Progress]]:
        return list(self._running.copy().items())

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def fraction(self) -> float:
        underway = sum(
            progress.fraction if progress.stage == "solving" else progress.stage in ("checking", "writing", "reporting")
            for _, progress in self.running
        )
        return min(1.0, (len(self.outcomes) + underway) / len(self.jobs))

    @property
    def seconds_left(self) -> float:
        """Zero if it cannot be told. One file's pace is that of its solves, whatever went before them."""
        fraction, running = self.fraction, self.running
        spent = running[0][1].seconds_in_stage if running and len(self.jobs) == 1 else self.seconds
        return spent * (1 - fraction) / fraction if fraction > 0.02 else 0.0

    def run(self, workers: Workers) -> None:
        """Restore every job, as many at once as the cores and the memory allow."""
        if self.loaded.request.shared_weight and len(self.jobs) > 1:
            self.loaded = with_shared_choices(self.jobs, self.loaded, workers, self._showing_quietly)
        roomy = _ROOMY_TILE_PIXELS * bytes_per_pixel(self.loaded.request.settings)
        concurrency = min(
            len(self.jobs),
            workers.slots,
            workers.concurrency(roomy, roomy // 4, workers.memory),
            _MOST_CONCURRENT_FILES,
        )
        remaining = self._run_concurrently(workers, concurrency) if concurrency > 1 else self.jobs
        for job in remaining:  # one at a time, each with all the memory
            self._record(self._restore(job, workers, workers.memory))

    def _run_concurrently(self, workers: Workers, concurrency: int) -> list[Job]:
        """Restore the jobs side by side, and return those for which a share of the memory was not enough."""

        def work(job: Job) -> bool:
            outcome = self._restore(job, workers, workers.memory // concurrency)
            if isinstance(outcome.error, ShortOfMemory):
                return False
            self._record(outcome)
            return True

        with ThreadPoolExecutor(concurrency, "restore-file") as pool:
            try:
                futures = {pool.submit(work, job): job for job in self.jobs}
                pending = set(futures)
                while pending:
                    finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()  # which raises any failure that ends the batch
                return [job for future, job in futures.items() if not future.result()]
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _restore(self, job: Job, workers: Workers, memory: int) -> Outcome:
        """Restore one job unless its output is to be kept, and turn any failure into an outcome."""
        progress = Progress(self._stop, partial(self._warn_once, job))
        try:
            earlier = finished_log(job, self.loaded) if self.existing == "resume" else None
            if earlier:
                if self.page:
                    with self._showing(job, progress):
                        progress.enter("reporting")
                        self.page.add_finished(job, self.loaded, earlier, memory)
                return Outcome(job, "skipped", {"earlier_status": earlier.get("status")})
            if self.existing == "keep" and not job.named and job.output.exists():
                return Outcome(job, "exists")
            with claim_output(job, progress.warn), workers.claim(), self._showing(job, progress):
                resumes = self.existing == "resume"
                log = restore_file(job, self.loaded, workers, memory, progress, resumes=resumes, page=self.page)
                return Outcome.of_log(job, log)
        except ClusterError:
            raise  # every other file would meet it too
        except FAILURES as error:
            return Outcome.of_failure(job, error)

    def _warn_once(self, job: Job, text: str) -> None:
        """A file that found its share of the memory too small is begun twice."""
        if (job, text) not in self._warned:
            self._warned.add((job, text))
            self.on_warning(job, text)

    @contextmanager
    def _showing(self, job: Job, progress: Progress) -> Iterator[Progress]:
        self._running[job] = progress
        try:
            yield progress
        finally:
            del self._running[job]

    def _showing_quietly(self, job: Job) -> AbstractContextManager[Progress]:
        """Show a job that is only being looked at. Its warnings will come when it is restored."""
        return self._showing(job, Progress(self._stop))

    def _record(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.on_outcome(outcome)
