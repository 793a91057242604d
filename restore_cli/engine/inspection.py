"""The first stage: the flaws that a picture shows before its PSF is known, and that must be kept out of an estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.subject import subject_of
from restore_cli.inspection.faded_edges import find_faded_edges
from restore_cli.inspection.flaws import Flaws, find_margin, is_ceiling
from restore_cli.inspection.survey import spread_over, survey_windows
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.pixels.series import Series
from restore_cli.pixels.stack import Window, slabs
from restore_cli.pixels.units import AS_STORED
from restore_cli.settings import Nncgm

SURVEY_PIXELS, _MOST_SOURCES = 600 * 600, 8


def find_flaws(series: Series, request: Request) -> list[Flaws]:
    """For each detector, in stored values, so that nothing that `auto` chooses later bears on them."""
    stored = replace(series, units=AS_STORED, variance=None, background=None)
    subject = subject_of(stored, Psf.point(is_volume=series.depth > 1), Request(settings=Nncgm(channels="joint")))
    found = []
    for detector in subject.detectors:
        sources = spread_over([subject.sources[index] for index in detector], _MOST_SOURCES)
        crops = [source.unmasked(window) for source, window in survey(sources, SURVEY_PIXELS)]
        margin, middle = find_margin(_edges(sources), crops), sources[len(sources) // 2]
        ceiling = None if request.saturation is not None else _find_ceiling(sources, crops, margin)
        found.append(Flaws(ceiling, margin, find_faded_edges(middle.unmasked, middle.shape, margin)))
    return found


def survey(sources: Sequence[Source], pixels: int) -> list[tuple[Source, Window]]:
    picked = spread_over(sources, _MOST_SOURCES)
    return [(source, window) for source in picked for window in survey_windows(source.shape, pixels // len(picked))]


def _find_ceiling(sources: Sequence[Source], crops: list[Array], margin: float | None) -> float | None:
    """The survey may miss a lone lamp, so the strip that has most of the greatest value joins it."""
    top, most, brightest = -np.inf, 0, None
    for source in sources:
        for window in slabs(source.shape):
            stored = source.volume.stored(window)
            if (own := np.fmax.reduce(stored, axis=None)) >= top:
                count = int(np.count_nonzero(stored == own))
                if own > top or count > most:
                    top, most, brightest = float(own), count, (source, window)
    if brightest is None or most < 3 or top == margin:
        return None
    is_seen = any((crop >= top).any() for crop in crops)
    return top if is_ceiling(crops if is_seen else [brightest[0].unmasked(brightest[1])], top) else None


def _edges(sources: Sequence[Source]) -> list[Array]:
    """The outermost rows and columns of each one's middle slice."""
    edges = []
    for source in sources:
        middle, whole = slice(source.shape[1] // 2, source.shape[1] // 2 + 1), slice(None)
        for end in (slice(0, 1), slice(-1, None)):
            edges += [source.unmasked((middle, end, whole)), source.unmasked((middle, whole, end))]
    return edges
