"""Runs the tiles of an attempt on the workers, and joins them into the result's pixels.

A "job" is one tile with its settings, and its "task" is the call that a worker makes. The result's `pixels` are either
an array to which each tile is added, or `TileFiles`: a folder with a file for each tile, for OME-Zarr output.
An "attempt" is one solve of the whole image. A tile's `target` is the window of the image to which it contributes, and
its `target_in_tile` is the same window in the tile's own array.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np

from restore_cli.data.stack import Stack, slabs
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.volume import Volume
from restore_cli.methods.outcome import Observer, Solution, Status
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Attempt, Residual, Run
from restore_cli.pipeline.solve_log import Entry
from restore_cli.pipeline.tile_job import RestoredTile, TileJob, TileRecord
from restore_cli.pipeline.workers import Task


def solve_tiles(jobs: Sequence[TileJob], attempt: Attempt, pixels: Stack, run: Run) -> None:
    """Add each job's restored values to `pixels`, which hold zeros, and its record to the attempt."""
    tiling = attempt.prepared.tiling
    memory = run.memory_beside(attempt.prepared.inspection, attempt.request)
    concurrency = run.workers.concurrency(tiling.solver_bytes, tiling.carried_bytes, memory)
    reported = _job_for_report(jobs, run)
    tasks = (_task(job, pixels, run, is_reported=(job is reported)) for job in jobs)
    run.progress.enter("solving", len(jobs))
    try:
        with closing(run.workers.run(tasks, concurrency, run.progress)) as answers:
            for job, answer in zip(jobs, answers, strict=True):
                record = _join(job, answer, pixels)
                attempt.tiles.append(record)
                attempt.solves.append(record.entry)
                if isinstance(answer, RestoredTile) and answer.residual is not None:
                    values = answer.residual[:, *job.tile.target_in_tile]
                    attempt.residual = Residual(job.recording, job.tile.target, values, job.tuned.noise)
    except KeyboardInterrupt:
        attempt.solves += _unfinished_solves(jobs, len(attempt.solves), run.progress)
        raise


def copy_tiles(jobs: Sequence[TileJob], attempt: Attempt, pixels: Stack, run: Run) -> None:
    """Copy the input to `pixels`, and log each job as a solve of no steps."""
    for job in jobs:
        if job.tile.holds_middle:  # one tile owns the central pixel, so each volume is copied once
            copy_volume(job.recording.volume, pixels)
        no_solve = Solution(np.empty(0), Status.CONVERGED, objective=0.0, seconds=0.0, steps=[])
        attempt.solves.append(job.entry(no_solve))
    reported = _job_for_report(jobs, run)
    if reported:  # the result is the input, so the report gets a residual of zeros
        window = reported.tile.owned
        zeros = np.zeros_like(reported.recording.volume[window])
        attempt.residual = Residual(reported.recording, window, zeros, noise=None)


def copy_volume(volume: Volume, pixels: Stack) -> None:
    """Copy a volume of the input to the same planes of `pixels`, with NaN where there are no data."""
    if isinstance(pixels, TileFiles):  # `TileFiles` reads any plane that has no tiles from the input
        return
    for window in slabs(volume.shape):
        stored = volume.stored(window)
        missing = volume.missing(stored)
        # `over` picks the same planes of `pixels`. They hold zeros, so adding is copying.
        volume.over(pixels).add(window, stored if missing is None else np.where(missing, np.nan, stored))


def _job_for_report(jobs: Sequence[TileJob], run: Run) -> TileJob | None:
    """Return the job whose residual the report shows, or None if there is no report."""
    if not run.keeps_residual:
        return None
    return next(job for job in jobs if job.tile.holds_middle)


def _task(job: TileJob, pixels: Stack, run: Run, *, is_reported: bool) -> Task[RestoredTile | TileRecord]:
    """Make a job's task.

    The task normally carries the tile's pixels. It carries none if an earlier run has already saved the tile, or if
    the workers can read the input's file themselves.
    """
    if isinstance(pixels, TileFiles) and not is_reported:
        file = pixels.folder / job.name
        saved = TileRecord.saved_in(file)
        if saved:
            return partial(_already_done, saved)
        if pixels.is_shared:  # the workers can reach both the input and the result's folder
            return partial(job.restore_and_save, file, pixels.dtype)
    return job.task(run.reference, keeps_residual=is_reported)


def _already_done(record: TileRecord, observer: Observer | None) -> TileRecord:
    """Stand in as the task of a tile that an earlier run has saved."""
    return record


def _join(job: TileJob, answer: RestoredTile | TileRecord, pixels: Stack) -> TileRecord:
    """Put a task's answer into the result. A bare record stands for a tile that is already in the result's folder."""
    volume = job.recording.volume
    target = job.tile.target
    if isinstance(answer, TileRecord):
        record = answer
    else:
        faded, record = job.share_of_result(answer, pixels.dtype)
        if isinstance(pixels, TileFiles):
            record.save(pixels.folder / job.name, faded)
        else:
            volume.over(pixels).add(target, faded)
    if isinstance(pixels, TileFiles):
        depths, rows, columns = target
        # Register the saved file, with the planes, rows and columns of the result that it covers.
        pixels.include(job.name, volume.planes[:, depths].ravel().tolist(), rows, columns, record.bounds)
    return record


def _unfinished_solves(jobs: Sequence[TileJob], finished: int, progress: Progress) -> list[Entry]:
    """Describe the solves that were running at an interruption, with the steps that they had taken."""
    entries = []
    for index, watch in progress.running.items():
        if index >= finished:
            steps = list(watch.steps)
            objective = steps[-1].objective if steps else math.nan
            seconds = steps[-1].seconds if steps else 0.0
            entries.append(jobs[index].entry(Solution(np.empty(0), Status.INTERRUPTED, objective, seconds, steps)))
    return entries
