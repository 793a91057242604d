"""One tile of one volume: from its pixels to its task, and from what that returns to its share of the result."""

import hashlib
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restore_cli.data.pieces import save_piece
from restore_cli.data.quality import Reference, decibels, squared_error
from restore_cli.data.tiles import Tile
from restore_cli.data.units import Units
from restore_cli.data.volume import Bounds
from restore_cli.engine.calibration import count_flaws
from restore_cli.engine.records import Entry, solve_entry
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.tile_task import Finish, RestoredTile, restore_tile
from restore_cli.engine.workers import Task
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Observer
from restore_cli.stages.review import Signs
from restore_cli.stages.weight import Tuned


class TileRecord(NamedTuple):
    """All that is kept of a tile but its pixels."""

    entry: Entry
    warnings: list[str]
    flaws: dict[str, int]
    fitted: int
    negative: float
    signs: Signs
    bounds: Bounds

    def save(self, file: Path, faded: Array) -> None:
        save_piece(file, faded, json.dumps(self, default=lambda number: number.item()))

    @classmethod
    def saved_in(cls, file: Path) -> "TileRecord | None":
        try:
            entry, warnings, flaws, fitted, negative, signs, bounds = json.loads(file.with_suffix(".json").read_bytes())
            return cls(entry | {"resumed": True}, warnings, flaws, fitted, negative, Signs(*signs), Bounds(*bounds))
        except (OSError, ValueError, TypeError):
            return None


class Part(NamedTuple):
    source: Source
    tile: Tile
    tuned: Tuned

    @property
    def name(self) -> str:
        """The same in another run of the same request on the same picture, if that would solve it alike."""
        facts = self.source.volume.planes.tolist(), self.tile, self.tuned.settings, float(self.source.psf.max())
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]

    def task(self, request: Request, reference: Reference | None, *, keeps_residual: bool) -> Task[RestoredTile]:
        (source, tile, tuned), score = self, None
        if reference:
            sharp = source.volume.over(reference.planes.stack, reference.planes.units, reference.planes.no_data)
            units = replace(source.volume.units, full_scale=1.0)
            score = partial(_psnr, tile.read(sharp.__getitem__), reference.peak, units)
        finish, sides = Finish(source.target_fwhm, request.add_residual, keeps_residual), tile.sides(request.boundary)
        return partial(restore_tile, tile.observe(source.observe), source.psf, sides, tuned, finish, score)

    def finished(self, restored: RestoredTile, request: Request, dtype: np.dtype[Any]) -> tuple[Array, TileRecord]:
        """What to add to the result at the tile's target, in stored values."""
        (source, tile, _), solution = self, restored.solution
        stored = source.as_result(solution.image[:, *tile.source], tile.target)
        if max(-(bounds := Bounds.of(stored)).low, bounds.high) > np.finfo(dtype).max:
            raise DataError(f"The restored values are too large for {dtype}. Use --dtype float64.")
        hot = 0 if restored.outliers is None else int(np.count_nonzero(restored.outliers[:, *tile.own_part]))
        flaws = dict(count_flaws(source, tile.owned), hot_or_dead=hot) if request.mask == "auto" else {}
        counts = restored.fitted, restored.negative
        record = TileRecord(solve_entry(*self, solution), solution.warnings, flaws, *counts, restored.signs, bounds)
        return tile.faded(stored).astype(dtype, copy=False), record


def restore_in_place(
    part: Part, request: Request, file: Path, dtype: np.dtype[Any], observer: Observer | None
) -> TileRecord:
    """For a worker that sees the input and the result's folder: no pixel comes with it or goes back."""
    faded, record = part.finished(part.task(request, None, keeps_residual=False)(observer=observer), request, dtype)
    record.save(file, faded)
    return record


def _psnr(reference: Array, peak: float, units: Units, image: Array) -> float:
    return decibels(squared_error(units.to_stored(image), reference, peak))
