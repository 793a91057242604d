"""Restores the planes of one picture: tune each group of planes, then solve every tile and join them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from restore_cli.api.planes import DataPlane, Stack, Units, negative_share
from restore_cli.api.progress import Progress
from restore_cli.api.quality import Reference, decibels, squared_error
from restore_cli.api.records import Entry, solve_entry, worst_status
from restore_cli.api.workers import Task, Workers
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods import solve
from restore_cli.methods.outcome import Solution, Status
from restore_cli.model.psf import require_proportion, spread_of
from restore_cli.settings import Boundary, Settings
from restore_cli.tiling import Tile, TileChoice, plan_tiles
from restore_cli.tuning import Tuned, tune

_PORTABLE_PIXELS = 2**20  # a group of planes up to this size travels to wherever it is tuned
_SEARCH_BYTES = 64 * 10**6
_NOTABLY_NEGATIVE = 0.01


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What is to be restored: planes of one shape, each with its PSF. The planes of a group share one weight."""

    planes: Sequence[DataPlane]
    psfs: Sequence[Array]
    groups: Sequence[Sequence[int]]
    boundary: Boundary
    reference: Reference | None = None


@dataclass(frozen=True)
class _Part:
    plane: int
    tile: Tile
    tuned: Tuned


@dataclass
class Engine:
    """`tunings` has one item per group and `solves` one per plane and tile. Both outlast an interruption.

    If `memory` is a share, which depends on the number of cores, tiles never shrink to fit it: the run is refused.
    """

    subject: Subject
    workers: Workers
    memory: int
    progress: Progress
    memory_is_share: bool = False
    tunings: list[Tuned] = field(default_factory=list)
    solves: list[Entry] = field(default_factory=list)
    _fitted_pixels: int = 0
    _negative_pixels: float = 0.0

    @property
    def status(self) -> Status:
        return worst_status(self.solves)

    def run(self, settings: Settings, tile: TileChoice, result: Stack) -> None:
        """Add the restored planes, as stored values, to `result`, which holds zeros."""
        subject = self.subject
        require_proportion(spread_of(subject.psfs[0]), subject.planes[0].shape)
        shape, shrink = subject.planes[0].shape, not self.memory_is_share
        layout = plan_tiles(shape, subject.psfs, subject.boundary, settings, tile, self.memory, may_shrink=shrink)
        if layout.warning:
            self.progress.warn(layout.warning)
        self.tune(settings)
        parts = [
            _Part(plane, tile, tuned)
            for group, tuned in zip(subject.groups, self.tunings, strict=True)
            for plane in group
            for tile in layout.tiles
        ]
        self._solve(parts, self.workers.abreast(layout.solver_bytes, layout.carried_bytes, self.memory), result)
        self._review(settings)

    def tune(self, settings: Settings) -> None:
        subject = self.subject
        portable = max(map(len, subject.groups)) * math.prod(subject.planes[0].shape) <= _PORTABLE_PIXELS

        def searches() -> Iterator[Task[Tuned]]:
            for group in subject.groups:
                planes = [subject.planes[index][:, :] if portable else subject.planes[index] for index in group]
                yield partial(tune, planes, [subject.psfs[index] for index in group], subject.boundary, settings)

        self.progress.enter("tuning", len(subject.groups))
        workers = self.workers if portable else self.workers.local
        for tuned in workers.run(searches(), self.memory // _SEARCH_BYTES, self.progress):
            self.tunings.append(tuned)
            self.progress.warn(*tuned.warnings)

    def _solve(self, parts: list[_Part], abreast: int, result: Stack) -> None:
        self.progress.enter("solving", len(parts))
        try:
            with closing(self.workers.run(map(self._task, parts), abreast, self.progress)) as solutions:
                for part, solution in zip(parts, solutions, strict=True):
                    self._join(part, solution, result)
        except KeyboardInterrupt:
            for index, watch in self.progress.running.items():
                if index >= len(self.solves):
                    part, steps = parts[index], list(watch.steps)
                    objective, seconds = (steps[-1].objective, steps[-1].seconds) if steps else (math.nan, 0.0)
                    so_far = Solution(np.empty(0), Status.INTERRUPTED, objective, seconds, steps)
                    self.solves.append(solve_entry(part.plane, part.tile, part.tuned, so_far))
            raise

    def _task(self, part: _Part) -> Task[Solution]:
        subject, plane = self.subject, self.subject.planes[part.plane]
        data = part.tile.read(plane)
        self._fitted_pixels += data.size - int(np.count_nonzero(np.isnan(data)))
        if getattr(part.tuned.settings, "nonneg", False):
            self._negative_pixels += negative_share(data) * data.size
        score = None
        if reference := subject.reference:
            units = replace(plane.units, full_scale=1.0)
            score = partial(_psnr, part.tile.read(reference.planes[part.plane]), reference.peak, units)
        sides = part.tile.sides(subject.boundary)
        return partial(solve, data, subject.psfs[part.plane], sides, part.tuned.settings, score=score)

    def _join(self, part: _Part, solution: Solution, result: Stack) -> None:
        tile = part.tile
        stored = self.subject.planes[part.plane].as_result(solution.image[tile.source], tile.target)
        try:
            with np.errstate(over="raise"):
                result[part.plane, *tile.target] += tile.faded(stored)
        except FloatingPointError:
            raise DataError(f"The restored values are too large for {result.dtype}. Use --dtype float64.") from None
        self.solves.append(solve_entry(part.plane, tile, part.tuned, solution))
        self.progress.warn(*solution.warnings)

    def _review(self, settings: Settings) -> None:
        if not self._fitted_pixels:
            raise DataError(
                "Every pixel is no-data, masked or saturated: nothing to fit. Check --mask and --saturation."
            )
        if (share := self._negative_pixels / self._fitted_pixels) > _NOTABLY_NEGATIVE:
            self.progress.warn(
                f"About {min(share, 1):.0%} of the image is clearly negative, but {settings.name} keeps the result "
                "at or above zero. Add --no-nonneg if negative values are meant."
            )
        for status, count in Counter(Status(entry["status"]) for entry in self.solves).items():
            if status != Status.CONVERGED:
                which = f"{count} of {len(self.solves)} solves" if len(self.solves) > 1 else "The solve"
                self.progress.warn(f"{which} {status.advice}.")


def _psnr(reference: Array, peak: float, units: Units, image: Array) -> float:
    return decibels(squared_error(units.to_stored(image), reference, peak))
