"""The first stage: the noise, and the flaws that a picture shows before its PSF is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import Window, slabs
from restore_cli.data.units import AS_STORED, Units
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.subject import subject_of
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.settings import Nncgm
from restore_cli.stages.inspect.faded_edges import find_faded_edges
from restore_cli.stages.inspect.flaws import Flaws, find_margin, is_ceiling, lost_slices
from restore_cli.stages.inspect.noise import Noise, measure_noise
from restore_cli.stages.inspect.survey import spread_over, survey_windows

SURVEY_PIXELS, _MOST_SOURCES = 600 * 600, 8


class Findings(NamedTuple):
    flaws: Flaws
    noise: Noise

    def in_units(self, units: Units) -> "Findings":
        """Under a gamma, the noise is that of the middle grey."""
        grey, step = units.full_scale / 2, units.full_scale / 1000
        slope = (units.level(grey + step) - units.level(grey)) / step
        return Findings(self.flaws.in_units(units.level), self.noise.scaled(slope))


def inspect_picture(series: Image, request: Request) -> list[Findings]:
    """For each detector, in stored values, so that nothing that `auto` chooses later bears on them."""
    stored = replace(series, units=AS_STORED, variance=None, background=None)
    subject = subject_of(stored, Psf.point(is_volume=series.depth > 1), Request(settings=Nncgm(channels="joint")))
    found = []
    for detector in subject.detectors:
        every = [subject.sources[index] for index in detector]
        lost = frozenset(plane for source in every if series.depth > 2 for plane in _lost_planes(source))
        sources = [replace(source, flaws=Flaws(lost=lost)) for source in spread_over(every, _MOST_SOURCES)]
        crops = [source.unmasked(window) for source, window in survey(sources, SURVEY_PIXELS)]
        noise, middle = measure_noise(crops), sources[len(sources) // 2]
        margin = find_margin(_edges(sources), crops, noise.finest)
        ceiling = None if request.saturation is not None else _find_ceiling(sources, crops, margin, noise.finest)
        faded = find_faded_edges(middle.unmasked, middle.shape, margin)
        found.append(Findings(Flaws(ceiling, margin, faded, lost=lost), noise))
    return found


def survey(sources: Sequence[Source], pixels: int) -> list[tuple[Source, Window]]:
    picked = spread_over(sources, _MOST_SOURCES)
    return [(source, window) for source in picked for window in survey_windows(source.shape, pixels // len(picked))]


def _lost_planes(source: Source) -> list[int]:
    planes: list[int] = source.volume.planes[:, lost_slices(source.volume.stored, source.shape)].ravel().tolist()
    return planes


def _find_ceiling(sources: Sequence[Source], crops: list[Array], margin: float | None, noise: float) -> float | None:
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
    return top if is_ceiling(crops if is_seen else [brightest[0].unmasked(brightest[1])], top, noise) else None


def _edges(sources: Sequence[Source]) -> list[Array]:
    """The outermost rows and columns of each one's middle slice."""
    edges = []
    for source in sources:
        middle, whole = slice(source.shape[1] // 2, source.shape[1] // 2 + 1), slice(None)
        for end in (slice(0, 1), slice(-1, None)):
            edges += [source.unmasked((middle, end, whole)), source.unmasked((middle, whole, end))]
    return edges
