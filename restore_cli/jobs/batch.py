"""Run the jobs of one command, several at a time. A file that fails is reported, and the others go on.

A job is one input with the paths of its outputs, and an outcome records how a job ended. Files that run side by side
each get an equal share of the memory. A file for which that share is too small is tried again alone, at the end.
"""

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

# What to do about an output that already exists. "resume" keeps it only if it was made from the same input and options.
Existing = Literal["keep", "overwrite", "resume"]

# A large image is solved in tiles. Each file's share of the memory must hold the largest tile that --tile auto makes.
_LARGEST_TILE_PIXELS = 800 * 800
# A tile's solve takes about this many times the memory of the tile's data and result (a heuristic). The ratio matters
# under a Dask cluster, because this machine then holds only the data and the result.
_SOLVER_BYTES_PER_DATA_BYTE = 4
_MOST_CONCURRENT_FILES = 64  # well below the usual limit on open files
_STAGES_AFTER_SOLVING = ("checking", "writing", "reporting")
_LEAST_FRACTION_TO_EXTRAPOLATE = 0.02  # a heuristic: with less of the work done, the time left is not estimated
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits


@dataclass
class Batch:
    """The jobs of one command, even if there is only one, and their progress.

    `on_warning` and `on_outcome` are called as the events happen, possibly from several threads.
    """

    jobs: Sequence[Job]
    loaded: LoadedRequest  # the options and the PSF, which apply to every job
    existing: Existing
    on_warning: Callable[[Job, str], None]
    on_outcome: Callable[[Outcome], None]
    page: "ReportPage | None" = None  # the web report, which receives each image as it is finished
    outcomes: list[Outcome] = field(default_factory=list)
    _running: dict[Job, Progress] = field(default_factory=dict)
    _warned: set[tuple[Job, str]] = field(default_factory=set)
    _stop: threading.Event = field(default_factory=threading.Event)
    _began: float = field(default_factory=time.perf_counter)

    @property
    def running(self) -> list[tuple[Job, Progress]]:
        """The jobs that are under way, each with its progress. Any thread may read this."""
        return list(self._running.copy().items())

    @property
    def seconds(self) -> float:
        """The time since the batch was made."""
        return time.perf_counter() - self._began

    @property
    def fraction(self) -> float:
        """The fraction of the work that is done, from 0 to 1. A running file counts by how much is solved."""
        under_way = sum(_fraction_solved(progress) for _, progress in self.running)
        return min(1.0, (len(self.outcomes) + under_way) / len(self.jobs))

    @property
    def seconds_left(self) -> float:
        """An estimate of the time that remains, or zero if it is too early to tell."""
        fraction = self.fraction
        if fraction <= _LEAST_FRACTION_TO_EXTRAPOLATE:
            return 0.0
        running = self.running
        spent = self.seconds
        # For a single file, `fraction` measures only the solving, so the time of the earlier stages is left out.
        if running and len(self.jobs) == 1:
            _, progress = running[0]
            spent = progress.seconds_in_stage
        return spent * (1 - fraction) / fraction

    def run(self, workers: Workers) -> None:
        """Restore every job, as many at once as the cores and the memory allow."""
        if self.loaded.request.shared_weight and len(self.jobs) > 1:
            self.loaded = with_shared_choices(self.jobs, self.loaded, workers, self._showing_quietly)
        solver_bytes = _LARGEST_TILE_PIXELS * bytes_per_pixel(self.loaded.request.settings)
        data_bytes = solver_bytes // _SOLVER_BYTES_PER_DATA_BYTE
        most_for_memory = workers.concurrency(solver_bytes, data_bytes, workers.memory)
        most_for_cores = workers.slots
        concurrency = min(len(self.jobs), most_for_cores, most_for_memory, _MOST_CONCURRENT_FILES)
        remaining = self._run_concurrently(workers, concurrency) if concurrency > 1 else self.jobs
        for job in remaining:  # one at a time, each with all the memory
            self._record(self._restore(job, workers, workers.memory))

    def _run_concurrently(self, workers: Workers, concurrency: int) -> list[Job]:
        """Restore the jobs side by side, and return those for which a share of the memory was not enough."""

        def try_in_share(job: Job) -> bool:
            """Restore a job in its share of the memory, and tell whether that share was enough."""
            outcome = self._restore(job, workers, workers.memory // concurrency)
            if isinstance(outcome.error, ShortOfMemory):
                return False
            self._record(outcome)
            return True

        with ThreadPoolExecutor(concurrency, "restore-file") as pool:
            try:
                futures = {pool.submit(try_in_share, job): job for job in self.jobs}
                pending = set(futures)
                while pending:
                    finished, pending = wait(pending, timeout=_POLL_SECONDS, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()  # raises if a failure is to end the whole batch
                return [job for future, job in futures.items() if not future.result()]
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _restore(self, job: Job, workers: Workers, memory: int) -> Outcome:
        """Restore one job unless its output is to be kept, and turn any failure into an outcome."""
        progress = Progress(self._stop, partial(self._warn_once, job))
        try:
            earlier_log = finished_log(job, self.loaded) if self.existing == "resume" else None
            if earlier_log:
                if self.page:
                    with self._showing(job, progress):
                        progress.enter("reporting")
                        self.page.add_finished(job, self.loaded, earlier_log, memory)
                return Outcome(job, "skipped", {"earlier_status": earlier_log.get("status")})
            # A file that -o names is always replaced.
            if self.existing == "keep" and not job.is_output_named and job.output.exists():
                return Outcome(job, "exists")
            # Lock an OME-Zarr output against other runs, and count this file among those that share the cores.
            with claim_output(job, progress.warn), workers.claim(), self._showing(job, progress):
                resumes = self.existing == "resume"
                log = restore_file(job, self.loaded, workers, memory, progress, resumes=resumes, page=self.page)
                return Outcome.of_log(job, log)
        except ClusterError:
            raise  # every other file would fail in the same way
        except FAILURES as error:
            return Outcome.of_failure(job, error)

    def _warn_once(self, job: Job, text: str) -> None:
        """Pass on each warning of a job only once. A job that is retried with all the memory repeats its warnings."""
        if (job, text) not in self._warned:
            self._warned.add((job, text))
            self.on_warning(job, text)

    @contextmanager
    def _showing(self, job: Job, progress: Progress) -> Iterator[Progress]:
        """List a job as running for the duration of the `with` block."""
        self._running[job] = progress
        try:
            yield progress
        finally:
            del self._running[job]

    def _showing_quietly(self, job: Job) -> AbstractContextManager[Progress]:
        """List a job as running while it is measured for `--shared-weight`. Its warnings are left for its real run."""
        return self._showing(job, Progress(self._stop))

    def _record(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.on_outcome(outcome)


def _fraction_solved(progress: Progress) -> float:
    """Return how much of one file's solving is done, from 0 to 1."""
    if progress.stage == "solving":
        return progress.fraction
    return 1.0 if progress.stage in _STAGES_AFTER_SOLVING else 0.0
