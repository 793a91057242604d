"""What is measured once the PSF and the model are known: outliers, then the cameras, then the backgrounds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.engine.inspection import SURVEY_PIXELS, Findings, survey
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.subject import Subject
from restore_cli.model.camera import CameraHints
from restore_cli.settings import Settings
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.camera import find_camera
from restore_cli.stages.inspect.flaws import Flaws
from restore_cli.stages.inspect.outliers import can_tell_outliers
from restore_cli.stages.weight.sample import Photons

_CAMERA_PIXELS, _NOTABLE_OUTLIERS = 512 * 512, 3
_HARDLY_BLURRED = 0.5  # a PSF's peak from which on every edge is abrupt, so that a margin cannot be told from the scene

FLAW_NAMES = {
    "clipped": "clipped highlights",
    "margin": "a blank or faded margin",
    "hot_or_dead": "hot or dead pixels",
    "lost": "blank slices",
}


@dataclass
class Calibration:
    """`sources` are to be solved. `for_tuning` are the same without any flaw that was found."""

    sources: list[Source] = field(default_factory=list)
    for_tuning: list[Source] = field(default_factory=list)
    cameras: list[dict[str, Any]] = field(default_factory=list)  # for each detector, in stored values
    backgrounds: list[float] = field(default_factory=list)  # for each source, the stored value at its middle
    flaws: set[str] = field(default_factory=set)  # the kinds that were found and are still in the fit
    warnings: list[str] = field(default_factory=list)


def calibrate(subject: Subject, findings: Sequence[Findings], request: Request) -> Calibration:
    found, masks = Calibration(list(subject.sources), list(subject.sources)), request.mask == "auto"
    for group, own in zip(subject.detectors, findings, strict=True):
        flaws, noise = own.in_units(subject.series.units)
        _amend(found, group, noise=noise)
        _apply_flaws(found, group, flaws, masks=masks)
        if request.settings.noise_model == "poisson":
            _find_camera(found, group, subject, request.settings)
        if not masks and _has_outliers([found.for_tuning[index] for index in group]):
            found.flaws.add("hot_or_dead")
    if request.background == "auto":
        for index, source in enumerate(found.for_tuning):
            dark = source.photons.camera.offset if source.photons else None
            surface = find_background(source.unflawed, source.shape, source.psf, source.noise, dark)
            _amend(found, [index], background=surface)
            found.backgrounds.append(float(source.volume.units.to_stored(surface.coefficients[:, 0]).mean()))
    return found


def count_flaws(source: Source, window: Window) -> Counter[str]:
    """The broad ones."""
    values, flaws, counts = source.unmasked(window), source.flaws, Counter[str]()
    counts["clipped"] = 0 if flaws.ceiling is None else int(np.count_nonzero(values >= flaws.ceiling))
    counts["margin"] = int(np.count_nonzero(source.border(values, window)))
    return counts


def _amend(found: Calibration, group: Sequence[int], **known: Any) -> None:
    for sources in (found.sources, found.for_tuning):
        for index in group:
            sources[index] = replace(sources[index], **known)


def _apply_flaws(found: Calibration, group: Sequence[int], flaws: Flaws, *, masks: bool) -> None:
    psf, saturation = found.sources[group[0]].psf, found.sources[group[0]].flaws.ceiling
    flaws = flaws if saturation is None else replace(flaws, ceiling=saturation)
    flaws = flaws if found.sources[group[0]].shape[1] > 1 else replace(flaws, lost=frozenset())
    flaws = flaws if psf.max() < _HARDLY_BLURRED else replace(flaws, margin=None)
    for index in group:
        found.for_tuning[index] = replace(found.for_tuning[index], flaws=flaws)
        if masks:
            found.sources[index] = replace(
                found.sources[index], flaws=replace(flaws, has_outliers=can_tell_outliers(psf))
            )
    if not masks and flaws.ceiling != saturation:
        found.flaws.add("clipped")
    if not masks and flaws.has_border:
        found.flaws.add("margin")
    for source in (found.sources[index] for index in group if flaws.lost):
        if lost := np.flatnonzero(np.isin(source.volume.planes[0], list(flaws.lost))).tolist():
            found.flaws |= set() if masks else {"lost"}
            numbers = ", ".join(str(depth + 1) for depth in lost)
            fate = "left out of the fit, and filled in" if masks else "fitted as darkness"
            found.warnings.append(f"Blank slices, as if never recorded, are {fate}: {numbers} of {source.shape[1]}.")


def _has_outliers(sources: Sequence[Source]) -> bool:
    if not can_tell_outliers(sources[0].psf):
        return False
    counts = (
        np.count_nonzero(source.outliers(source.unflawed(window))) for source, window in survey(sources, SURVEY_PIXELS)
    )
    return int(sum(counts)) >= _NOTABLE_OUTLIERS


def _find_camera(found: Calibration, group: Sequence[int], subject: Subject, settings: Settings) -> None:
    full_scale = subject.series.units.full_scale
    given = CameraHints(settings.gain, settings.read_noise, settings.offset).in_units(full_scale)
    crops = [
        source.unflawed(window)
        for source, window in survey([found.for_tuning[index] for index in group], _CAMERA_PIXELS)
    ]
    finding = find_camera(crops, found.for_tuning[group[0]].noise, given, subject.series.header.in_units(full_scale))
    _amend(found, group, photons=Photons(finding.camera, finding.level))
    found.cameras.append(asdict(finding.camera.stored(full_scale)) | {"source": finding.source})
    found.warnings += finding.warnings
