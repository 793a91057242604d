"""Solves every tile of a picture on the workers, and joins them."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_cli.data.pieces import Pieces
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack, Window, slabs
from restore_cli.data.volume import Volume
from restore_cli.engine.advice import fit_advice
from restore_cli.engine.parts import Part, TileRecord, restore_in_place
from restore_cli.engine.progress import Progress
from restore_cli.engine.records import Entry, solve_entry
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.tile_task import RestoredTile
from restore_cli.engine.workers import Task, Workers
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Solution, Status
from restore_cli.stages.review import Signs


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
        shown, fitted, negative = self._shown(parts), 0, 0.0
        tasks = (self._task(part, result, is_shown=part is shown) for part in parts)
        try:
            with closing(workers.run(tasks, concurrency, progress)) as tiles:
                for part, done in zip(parts, tiles, strict=True):
                    record = self._join(part, done, result)
                    fitted, negative = fitted + record.fitted, negative + record.negative
        except KeyboardInterrupt:
            for index, watch in progress.running.items():
                if index >= len(self.solves):
                    steps = list(watch.steps)
                    objective, seconds = (steps[-1].objective, steps[-1].seconds) if steps else (math.nan, 0.0)
                    so_far = Solution(np.empty(0), Status.INTERRUPTED, objective, seconds, steps)
                    self.solves.append(solve_entry(*parts[index], so_far))
            raise
        has_background = parts[0].source.background is not None or parts[0].source.stars is not None
        self.warnings += fit_advice(self.request.settings, self.solves, fitted, negative, has_background=has_background)

    def copy(self, parts: Sequence[Part], result: Stack) -> None:
        """The same, with the input's own pixels."""
        for part in parts:
            if part.tile.holds_middle:
                keep(part.source.volume, result)
            self.solves.append(solve_entry(*part, Solution(np.empty(0), Status.CONVERGED, 0.0, 0.0, [])))
        if shown := self._shown(parts):
            window = shown.tile.owned
            self.residual = Residual(shown.source, window, np.zeros_like(shown.source.volume[window]), None)

    def _shown(self, parts: Sequence[Part]) -> Part | None:
        return next(part for part in parts if part.tile.holds_middle) if self.keeps_residual else None

    def _task(self, part: Part, result: Stack, *, is_shown: bool) -> Task[RestoredTile | TileRecord]:
        """It carries its pixels, unless it can reach them where it runs, or an earlier run has done it."""
        if isinstance(result, Pieces) and not is_shown:
            file = result.folder / part.name
            if record := TileRecord.saved_in(file):
                return partial(_done, record)
            if result.is_shared:
                return partial(restore_in_place, part, self.request, file, result.dtype)
        return part.task(self.request, self.reference, keeps_residual=is_shown)

    def _join(self, part: Part, done: RestoredTile | TileRecord, result: Stack) -> TileRecord:
        source, tile, tuned = part
        if isinstance(done, TileRecord):
            record = done
        else:
            faded, record = part.finished(done, self.request, result.dtype)
            if isinstance(result, Pieces):
                record.save(result.folder / part.name, faded)
            else:
                source.volume.over(result).add(tile.target, faded)
            if done.residual is not None:
                self.residual = Residual(source, tile.target, done.residual[:, *tile.source], tuned.noise)
        if isinstance(result, Pieces):
            deep, rows, cols = tile.target
            result.include(part.name, source.volume.planes[:, deep].ravel().tolist(), rows, cols, record.bounds)
        self.solves.append(record.entry)
        self.signs.append(record.signs)
        self.flaws.update(record.flaws)
        self.warnings += record.warnings
        return record


def keep(volume: Volume, result: Stack) -> None:
    """Give the result this volume's own pixels. `Pieces` have them already."""
    for window in () if isinstance(result, Pieces) else slabs(volume.shape):
        missing = volume.missing(stored := volume.stored(window))
        volume.over(result).add(window, stored if missing is None else np.where(missing, np.nan, stored))


def _done(record: TileRecord, observer: object) -> TileRecord:
    return record
