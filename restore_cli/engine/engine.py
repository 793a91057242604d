"""Restores one picture: inspect it, tune each group of its volumes, then solve every tile and join them."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_cli.engine.inspect import Inspection, count_flaws, inspect
from restore_cli.engine.progress import Progress
from restore_cli.engine.records import Entry, solve_entry, worst_status
from restore_cli.engine.review import Review, flaw_advice
from restore_cli.engine.source import Source
from restore_cli.engine.subject import Subject
from restore_cli.engine.tile_task import restore_tile
from restore_cli.engine.workers import Task, Workers
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Solution, Status
from restore_cli.model.psf import require_proportion, spread_of
from restore_cli.pixels.quality import decibels, squared_error
from restore_cli.pixels.stack import Stack, Window
from restore_cli.pixels.units import Units
from restore_cli.settings import Settings
from restore_cli.tiling import Tile, TileChoice, plan_tiles
from restore_cli.tuning import Tuned, draw_sample, tune

_SEARCH_BYTES = 64 * 10**6


@dataclass(frozen=True)
class _Part:
    source: Source
    tile: Tile
    tuned: Tuned
    is_shown: bool = False


class Exhibit(NamedTuple):
    """The middle tile of the first volume, for a report. The residual is in the options' units."""

    source: Source
    window: Window
    residual: Array
    noise: float | None


@dataclass
class Engine:
    """`tunings` has one item per group and `solves` one per volume and tile. Both outlast an interruption.

    If `memory` is a share, which depends on the number of cores, tiles never shrink to fit it: the run is refused.
    """

    subject: Subject
    workers: Workers
    memory: int
    progress: Progress
    memory_is_share: bool = False
    wants_exhibit: bool = False
    exhibit: Exhibit | None = None
    inspection: Inspection = field(default_factory=lambda: Inspection([], []))
    tunings: list[Tuned] = field(default_factory=list)
    solves: list[Entry] = field(default_factory=list)
    flaws: Counter[str] = field(default_factory=Counter)  # the pixels that --mask auto has left out

    @property
    def status(self) -> Status:
        return worst_status(self.solves)

    def run(self, settings: Settings, tile: TileChoice, result: Stack) -> None:
        """Add the restored planes, as stored values, to `result`, which holds zeros."""
        subject, shape = self.subject, self.subject.sources[0].shape
        psfs = list({id(source.psf): source.psf for source in subject.sources}.values())
        require_proportion(spread_of(psfs[0][0]), shape)
        boundary, may_shrink = subject.conditions.boundary, not self.memory_is_share
        layout = plan_tiles(shape, psfs, boundary, settings, tile, self.memory, may_shrink=may_shrink)
        self.progress.warn(*subject.warnings, *filter(None, [layout.warning]))
        self.tune(settings)
        self.progress.warn(*flaw_advice(self.inspection.flaws, settings))
        parts = [
            _Part(self.inspection.sources[index], tile, tuned)
            for group, tuned in zip(subject.groups, self.tunings, strict=True)
            for index in group
            for tile in layout.tiles
        ]
        if self.wants_exhibit:
            middle = next(at for at, part in enumerate(parts) if part.tile.holds_middle)
            parts[middle] = replace(parts[middle], is_shown=True)
        review, abreast = Review(settings), self.workers.abreast(layout.solver_bytes, layout.carried_bytes, self.memory)
        self._solve(parts, abreast, review, result)
        self.progress.warn(*review.warnings(self.solves))

    def tune(self, settings: Settings) -> None:
        subject = self.subject
        self.progress.enter("inspecting")
        self.inspection = inspect(subject, settings)
        self.progress.warn(*self.inspection.warnings)

        def searches() -> Iterator[Task[Tuned]]:
            for group in subject.groups:
                sources = [self.inspection.sound[index] for index in group]
                sample = draw_sample(sources, subject.conditions.boundary, sources[0].photons)
                conditions = subject.conditions
                sample = replace(sample, is_blind=conditions.is_blind, masks_outliers=conditions.finds_flaws)
                yield partial(tune, sample, settings)

        self.progress.enter("tuning", len(subject.groups))
        for tuned in self.workers.run(searches(), self.memory // _SEARCH_BYTES, self.progress):
            self.tunings.append(tuned)
            self.progress.warn(*tuned.warnings)

    def _solve(self, parts: list[_Part], abreast: int, review: Review, result: Stack) -> None:
        self.progress.enter("solving", len(parts))
        tasks = (self._task(part, review) for part in parts)
        try:
            with closing(self.workers.run(tasks, abreast, self.progress)) as solutions:
                for part, solution in zip(parts, solutions, strict=True):
                    self._join(part, solution, result)
        except KeyboardInterrupt:
            for index, watch in self.progress.running.items():
                if index >= len(self.solves):
                    part, steps = parts[index], list(watch.steps)
                    objective, seconds = (steps[-1].objective, steps[-1].seconds) if steps else (math.nan, 0.0)
                    so_far = Solution(np.empty(0), Status.INTERRUPTED, objective, seconds, steps)
                    self.solves.append(solve_entry(part.source, part.tile, part.tuned, so_far))
            raise

    def _task(self, part: _Part, review: Review) -> Task[Solution]:
        source, tile, score = part.source, part.tile, None
        observed = tile.observe(source.observe)
        review.count(observed, part.tuned.noise)
        if self.subject.conditions.finds_flaws:
            self.flaws.update(count_flaws(source, tile.owned))
        if reference := self.subject.reference:
            sharp = source.volume.over(reference.planes.stack, reference.planes.units, reference.planes.no_data)
            units = replace(source.volume.units, full_scale=1.0)
            score = partial(_psnr, tile.read(sharp.__getitem__), reference.peak, units)
        sides = tile.sides(self.subject.conditions.boundary)
        return partial(restore_tile, observed, source.psf, sides, part.tuned, score, part.is_shown)

    def _join(self, part: _Part, solution: Solution, result: Stack) -> None:
        source, tile = part.source, part.tile
        stored = source.as_result(solution.image[:, *tile.source], tile.target)
        try:
            with np.errstate(over="raise"):
                source.volume.over(result).add(tile.target, tile.faded(stored))
        except FloatingPointError:
            raise DataError(f"The restored values are too large for {result.dtype}. Use --dtype float64.") from None
        self.solves.append(solve_entry(source, tile, part.tuned, solution))
        if solution.residual is not None:
            self.exhibit = Exhibit(source, tile.target, solution.residual[:, *tile.source], part.tuned.noise)
        self.progress.warn(*solution.warnings)


def _psnr(reference: Array, peak: float, units: Units, image: Array) -> float:
    return decibels(squared_error(units.to_stored(image), reference, peak))
