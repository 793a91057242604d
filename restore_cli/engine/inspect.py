"""The inspection stage for a whole picture: its flaws, then its cameras, then its backgrounds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli.engine.source import Source
from restore_cli.engine.subject import Subject
from restore_cli.inspection.background import find_background
from restore_cli.inspection.camera import find_camera
from restore_cli.inspection.flaws import Flaws, find_margin, is_ceiling
from restore_cli.inspection.outliers import can_tell_outliers
from restore_cli.inspection.survey import spread_over, survey_windows
from restore_cli.kernels import Array
from restore_cli.model.camera import Claims
from restore_cli.pixels.stack import Window, slabs
from restore_cli.settings import Settings
from restore_cli.tuning.sample import Photons

_SURVEY_PIXELS, _CAMERA_PIXELS, _MOST_SOURCES = 600 * 600, 512 * 512, 8
_NOTABLE_OUTLIERS = 3

FLAW_NAMES = {"clipped": "clipped highlights", "margin": "a constant margin", "hot_or_dead": "hot or dead pixels"}


@dataclass
class Inspection:
    """`sources` are to be solved. `sound` are the same without any flaw that was found, for tuning."""

    sources: list[Source]
    sound: list[Source]
    cameras: list[dict[str, Any]] = field(default_factory=list)  # for each detector, in stored values
    backgrounds: list[float] = field(default_factory=list)  # for each source, the stored value at its middle
    flaws: set[str] = field(default_factory=set)  # the kinds that were found and are still in the fit
    warnings: list[str] = field(default_factory=list)


def inspect(subject: Subject, settings: Settings) -> Inspection:
    found = Inspection(list(subject.sources), list(subject.sources))
    for group in subject.detectors:
        _find_flaws(found, group, masks=subject.conditions.finds_flaws)
        if settings.noise_model == "poisson":
            _find_camera(found, group, subject, settings)
        if not subject.conditions.finds_flaws and _has_outliers([found.sound[index] for index in group]):
            found.flaws.add("hot_or_dead")
    if subject.conditions.finds_background:
        for index, source in enumerate(found.sound):
            dark = source.photons.camera.offset if source.photons else None
            _amend(
                found, [index], background=(surface := find_background(source.sound, source.shape, source.psf, dark))
            )
            found.backgrounds.append(float(source.volume.units.to_stored(surface.coefficients[:, 0]).mean()))
    return found


def count_flaws(source: Source, window: Window) -> Counter[str]:
    values, flaws, counts = source.unmasked(window), source.flaws, Counter[str]()
    counts["clipped"] = 0 if flaws.ceiling is None else int(np.count_nonzero(values >= flaws.ceiling))
    counts["margin"] = int(np.count_nonzero(flaws.margins(values)))
    counts["hot_or_dead"] = int(np.count_nonzero(source.outliers(source.sound(window)))) if flaws.has_outliers else 0
    return counts


def survey(sources: Sequence[Source], pixels: int) -> list[tuple[Source, Window]]:
    picked = spread_over(sources, _MOST_SOURCES)
    return [(source, window) for source in picked for window in survey_windows(source.shape, pixels // len(picked))]


def _amend(found: Inspection, group: Sequence[int], **known: Any) -> None:
    for sources in (found.sources, found.sound):
        for index in group:
            sources[index] = replace(sources[index], **known)


def _find_flaws(found: Inspection, group: Sequence[int], *, masks: bool) -> None:
    sources = [found.sources[index] for index in group]
    given, crops = sources[0].flaws, [source.unmasked(window) for source, window in survey(sources, _SURVEY_PIXELS)]
    margin = find_margin(_edges(spread_over(sources, _MOST_SOURCES)), crops, sources[0].psf)
    ceiling = given.ceiling if given.ceiling is not None else _find_ceiling(sources, crops, margin)
    flaws = Flaws(ceiling, margin)
    for index in group:
        found.sound[index] = replace(found.sound[index], flaws=flaws)
        if masks:
            found.sources[index] = replace(
                found.sources[index], flaws=replace(flaws, has_outliers=can_tell_outliers(sources[0].psf))
            )
    if not masks and ceiling != given.ceiling:
        found.flaws.add("clipped")
    if not masks and margin is not None:
        found.flaws.add("margin")


def _find_ceiling(sources: Sequence[Source], crops: list[Array], margin: float | None) -> float | None:
    """The survey may miss a lone lamp, so the strip that has most of the greatest value joins it."""
    top, most, brightest = -np.inf, 0, None
    for source in spread_over(sources, _MOST_SOURCES):
        for window in slabs(source.shape):
            stored = source.volume.stored(window)
            if (own := source.volume.units.level(np.fmax.reduce(stored, axis=None))) >= top:
                count = int(np.count_nonzero(stored == np.fmax.reduce(stored, axis=None)))
                if own > top or count > most:
                    top, most, brightest = own, count, (source, window)
    if brightest is None or most < 3 or top == margin:
        return None
    is_seen = any((crop >= top).any() for crop in crops)
    return float(top) if is_ceiling(crops if is_seen else [brightest[0].unmasked(brightest[1])], top) else None


def _edges(sources: Sequence[Source]) -> list[Array]:
    """The outermost rows and columns of each one's middle slice."""
    edges = []
    for source in sources:
        middle, whole = slice(source.shape[1] // 2, source.shape[1] // 2 + 1), slice(None)
        for end in (slice(0, 1), slice(-1, None)):
            edges += [source.unmasked((middle, end, whole)), source.unmasked((middle, whole, end))]
    return edges


def _has_outliers(sources: Sequence[Source]) -> bool:
    if not can_tell_outliers(sources[0].psf):
        return False
    counts = (
        np.count_nonzero(source.outliers(source.sound(window))) for source, window in survey(sources, _SURVEY_PIXELS)
    )
    return int(sum(counts)) >= _NOTABLE_OUTLIERS


def _find_camera(found: Inspection, group: Sequence[int], subject: Subject, settings: Settings) -> None:
    full_scale = subject.series.units.full_scale
    given = Claims(settings.gain, settings.read_noise, settings.offset).in_units(full_scale)
    crops = [source.sound(window) for source, window in survey([found.sound[index] for index in group], _CAMERA_PIXELS)]
    finding = find_camera(crops, given, subject.series.header.in_units(full_scale))
    _amend(found, group, photons=Photons(finding.camera, finding.level))
    found.cameras.append(asdict(finding.camera.stored(full_scale)) | {"source": finding.source})
    found.warnings += finding.warnings
