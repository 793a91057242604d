"""Solves every tile of a picture on the workers, and joins them."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_cli.engine.advice import FitAdvice
from restore_cli.engine.calibration import count_flaws
from restore_cli.engine.progress import Progress
from restore_cli.engine.records import Entry, solve_entry
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.tile_task import Finish, RestoredTile, restore_tile
from restore_cli.engine.workers import Task, Workers
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Solution, Status
from restore_cli.pixels.quality import Reference, decibels, squared_error
from restore_cli.pixels.stack import Stack, Window
from restore_cli.pixels.units import Units
from restore_cli.review import Signs
from restore_cli.tiling import Tile
from restore_cli.tuning import Tuned


class Part(NamedTuple):
    source: Source
    tile: Tile
    tuned: Tuned


class Residual(NamedTuple):
    """That of the middle tile of the first volume, for a report. It is in the options' units."""

    source: Source
    window: Window
    values: Array
    noise: float | None


@dataclass
class TileSolver:
    """`solves` has an entry for each part so far, which outlasts an interruption."""

    request: Request
    reference: Reference | None = None
    keeps_residual: bool = False
    solves: list[Entry] = field(default_factory=list)
    signs: list[Signs] = field(default_factory=list)
    flaws: Counter[str] = field(default_factory=Counter)  # the pixels that --mask auto has left out
    residual: Residual | None = None
    warnings: list[str] = field(default_factory=list)

    def run(self, parts: Sequence[Part], result: Stack, workers: Workers, concurrency: int, progress: Progress) -> None:
        """Add the restored planes, as stored values, to `result`, which holds zeros."""
        progress.enter("solving", len(parts))
        advice, shown = FitAdvice(self.request.settings), self._shown(parts)
        tasks = (self._task(part, advice, keeps_residual=part is shown) for part in parts)
        try:
            with closing(workers.run(tasks, concurrency, progress)) as tiles:
                for part, restored in zip(parts, tiles, strict=True):
                    self._join(part, restored, result)
        except KeyboardInterrupt:
            for index, watch in progress.running.items():
                if index >= len(self.solves):
                    steps = list(watch.steps)
                    objective, seconds = (steps[-1].objective, steps[-1].seconds) if steps else (math.nan, 0.0)
                    so_far = Solution(np.empty(0), Status.INTERRUPTED, objective, seconds, steps)
                    self.solves.append(solve_entry(*parts[index], so_far))
            raise
        self.warnings += advice.warnings(self.solves)

    def copy(self, parts: Sequence[Part], result: Stack) -> None:
        """The same, with the input's own pixels."""
        for part in parts:
            volume, window = part.source.volume, part.tile.owned
            stored = volume.stored(window)
            missing = volume.missing(stored)
            volume.over(result).add(window, stored if missing is None else np.where(missing, np.nan, stored))
            self.solves.append(solve_entry(*part, Solution(np.empty(0), Status.CONVERGED, 0.0, 0.0, [])))
        if shown := self._shown(parts):
            window = shown.tile.owned
            self.residual = Residual(shown.source, window, np.zeros_like(shown.source.volume[window]), None)

    def _shown(self, parts: Sequence[Part]) -> Part | None:
        return next(part for part in parts if part.tile.holds_middle) if self.keeps_residual else None

    def _task(self, part: Part, advice: FitAdvice, *, keeps_residual: bool) -> Task[RestoredTile]:
        (source, tile, tuned), score = part, None
        observed = tile.observe(source.observe)
        advice.count(observed, tuned.noise)
        if self.request.mask == "auto":
            self.flaws.update(count_flaws(source, tile.owned))
        if reference := self.reference:
            sharp = source.volume.over(reference.planes.stack, reference.planes.units, reference.planes.no_data)
            units = replace(source.volume.units, full_scale=1.0)
            score = partial(_psnr, tile.read(sharp.__getitem__), reference.peak, units)
        sides = tile.sides(self.request.boundary)
        finish = Finish(source.target_fwhm, self.request.add_residual, keeps_residual)
        return partial(restore_tile, observed, source.psf, sides, tuned, finish, score)

    def _join(self, part: Part, restored: RestoredTile, result: Stack) -> None:
        (source, tile, tuned), solution = part, restored.solution
        stored = source.as_result(solution.image[:, *tile.source], tile.target)
        try:
            with np.errstate(over="raise"):
                source.volume.over(result).add(tile.target, tile.faded(stored))
        except FloatingPointError:
            raise DataError(f"The restored values are too large for {result.dtype}. Use --dtype float64.") from None
        self.solves.append(solve_entry(*part, solution))
        self.signs.append(restored.signs)
        self.warnings += solution.warnings
        if restored.residual is not None:
            self.residual = Residual(source, tile.target, restored.residual[:, *tile.source], tuned.noise)


def _psnr(reference: Array, peak: float, units: Units, image: Array) -> float:
    return decibels(squared_error(units.to_stored(image), reference, peak))
