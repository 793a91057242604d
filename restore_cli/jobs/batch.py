"""Restores many files side by side. One file's failure is its own, and the rest go on."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from restore_cli.engine.progress import Progress
from restore_cli.engine.workers import Workers
from restore_cli.errors import ShortOfMemory
from restore_cli.jobs.arguments import arguments_of
from restore_cli.jobs.failures import FAILURES, ClusterError
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.naming import Job
from restore_cli.jobs.outcome import Outcome
from restore_cli.jobs.picture_job import choose_for_file, finished_log, restore_file, tune_file
from restore_cli.jobs.store_work import claim_output
from restore_cli.methods import bytes_per_pixel

_Answer = TypeVar("_Answer")
Existing = Literal["keep", "overwrite", "resume"]

_ROOMY_TILE_PIXELS = 800 * 800  # a file's share of the memory holds the largest automatic tile
_MOST_CONCURRENT_FILES = 64
_FILES_TO_TUNE = 7


@dataclass
class Batch:
    """`on_warning` and `on_outcome` hear of events as they happen, possibly from several threads."""

    jobs: Sequence[Job]
    loaded: LoadedRequest
    existing: Existing
    on_warning: Callable[[Job, str], None]
    on_outcome: Callable[[Outcome], None]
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
            progress.fraction if progress.stage == "solving" else progress.stage == "writing"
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
        if self.loaded.request.shared_weight and len(self.jobs) > 1:
            self._share_choices(workers)
        roomy = _ROOMY_TILE_PIXELS * bytes_per_pixel(self.loaded.request.settings)
        concurrency = min(
            len(self.jobs),
            workers.slots,
            workers.concurrency(roomy, roomy // 4, workers.memory),
            _MOST_CONCURRENT_FILES,
        )
        for job in self._run_concurrently(workers, concurrency) if concurrency > 1 else self.jobs:
            self._record(self._attempt(job, workers, workers.memory))

    def _share_choices(self, workers: Workers) -> None:
        """Those that most files make, if `auto` is to make any; and then the median weight."""
        if self.loaded.request.auto and (chosen := list(self._sampled(choose_for_file, workers).values())):
            votes = [arguments_of(request) for request in chosen]
            self.loaded = self.loaded.following(chosen[votes.index(max(votes, key=votes.count))])
        self.loaded = self.loaded.sharing(self._sampled(tune_file, workers))

    def _sampled(
        self, ask: Callable[[Job, LoadedRequest, Workers, Progress], _Answer], workers: Workers
    ) -> dict[Path, _Answer]:
        """From a few files spread over the batch. One that fails here is reported when its turn comes."""
        stride, answers = math.ceil(len(self.jobs) / _FILES_TO_TUNE), {}
        for job in (job for first in range(stride) for job in self.jobs[first::stride]):
            with suppress(*FAILURES), self._showing(job, Progress(self._stop)) as progress:
                answers[job.input] = ask(job, self.loaded, workers, progress)
            if len(answers) == _FILES_TO_TUNE:
                break
        return answers

    def _run_concurrently(self, workers: Workers, concurrency: int) -> list[Job]:
        """Returns the jobs for which a share of the memory was not enough."""

        def work(job: Job) -> bool:
            outcome = self._attempt(job, workers, workers.memory // concurrency)
            if fitted := not isinstance(outcome.error, ShortOfMemory):
                self._record(outcome)
            return fitted

        with ThreadPoolExecutor(concurrency, "restore-file") as pool:
            try:
                futures = {pool.submit(work, job): job for job in self.jobs}
                return [futures[future] for future in as_completed(futures) if not future.result()]
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _attempt(self, job: Job, workers: Workers, memory: int) -> Outcome:
        progress = Progress(self._stop, partial(self._warn_once, job))
        try:
            if self.existing == "resume" and (log := finished_log(job, self.loaded)):
                return Outcome(job, "skipped", {"earlier_status": log.get("status")})
            if self.existing == "keep" and not job.named and job.output.exists():
                return Outcome(job, "exists")
            with claim_output(job, progress.warn), workers.claim(), self._showing(job, progress):
                log = restore_file(job, self.loaded, workers, memory, progress, resumes=self.existing == "resume")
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

    def _record(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.on_outcome(outcome)
