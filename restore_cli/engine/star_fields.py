"""The stage of --point-sources: one catalogue for each plane, fitted in tiles. Each solve then draws on it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from restore_cli.data.tiles import Tile, split
from restore_cli.engine.calibration import Calibration
from restore_cli.engine.progress import Progress
from restore_cli.engine.source import Source
from restore_cli.engine.workers import Task, Workers
from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Observer
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.stars.catalogue import Stars, profile_for
from restore_cli.stages.stars.field import NEAREST, FittedStars, fit_stars

_SIDE, _TASK_BYTES = 600, 150 * 10**6
_WORST_FITTED = 0.8  # the quantile of the stars' misfits that stands for the PSF's error


def with_stars(
    calibration: Calibration, workers: Workers, memory: int, progress: Progress, *, measures_error: bool
) -> Calibration:
    """The tiles are not the solve's, so the catalogue does not depend on --tile."""
    sources = calibration.sources
    if sources[0].shape[:2] != (1, 1):
        raise UsageError(
            "--point-sources is for planes with separate colours. Drop it, the 3-D PSF or --channels joint."
        )
    sides, overlap = sources[0].shape[1:], max(max(source.psf.shape) for source in sources) // 2 + 8
    counts = [max(1, round(side / max(_SIDE, 4 * overlap))) for side in sides]
    tiles = split(sides, counts, [overlap] * 3, "free")

    def tasks() -> Iterator[Task[FittedStars]]:
        for source in calibration.for_tuning:
            yield from (
                partial(_fit_tile, tile.observe(source.observe), source.psf, source.target_fwhm, tile) for tile in tiles
            )

    progress.enter("fitting stars", len(sources) * len(tiles))
    fitted = list(workers.run(tasks(), memory // _TASK_BYTES, progress))
    by_source = [fitted[first : first + len(tiles)] for first in range(0, len(fitted), len(tiles))]

    def amended(sources: Sequence[Source]) -> list[Source]:
        return [_with(source, parts, measures_error) for source, parts in zip(sources, by_source, strict=True)]

    return replace(calibration, sources=amended(sources), for_tuning=amended(calibration.for_tuning))


def _fit_tile(
    observed: Observation, psf: Array, target: float | None, tile: Tile, observer: Observer | None
) -> FittedStars:
    """Its own stars, in the frame's coordinates. One that lies on a border is kept by both sides."""
    clipped = None if observed.clipped is None else observed.clipped[0, 0]
    stars, misfits = fit_stars(observed.excess[0, 0], profile_for(psf[0, 0], observed.field), target or 0.0, clipped)
    stars = stars.moved([span.start - span.before for span in tile.spans[1:]])
    first, last = np.transpose([(span.start - 1, span.stop) for span in tile.spans[1:]])
    return FittedStars(stars.where(((stars.places > first) & (stars.places < last)).all(axis=1)), misfits)


def _with(source: Source, parts: Sequence[FittedStars], measures_error: bool) -> Source:
    width = width_of(source.psf[0, 0])
    stars = Stars.joined([part.stars for part in parts]).apart(NEAREST * width)
    misfits = np.concatenate([part.misfits for part in parts])
    error = float(np.quantile(misfits, _WORST_FITTED)) if measures_error and misfits.size else 0.0
    # In so far as the stars keep their width, an error of the PSF cancels when they are drawn.
    error *= max(1 - ((source.target_fwhm or 0.0) / width) ** 2, 0)
    return replace(source, stars=stars, psf_error=max(source.psf_error, min(error, 1.0)))
