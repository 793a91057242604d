"""Measures what can only be measured once the PSF and the model are known: cameras, hot pixels and backgrounds.

recording    one volume that is solved as a whole, with its PSF, mask and flaws; a 2-D frame has the depth 1
detector     the channels that share one camera: all the colours of a colour image, or else a single channel
camera       the gain, the read noise and the offset, which the model of photon noise needs
flaws        pixels that no blurred scene explains; `FLAW_NAMES` lists their kinds
floor        a constant background for one channel, which the files of a batch can share
findings     the noise and the flaws that were measured before the PSF was known
survey       a set of crops that are spread over an image, and stand for all of it
stored       in the file's own values, before any scaling or gamma
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from restore_cli.data.image import Image
from restore_cli.model.camera import CameraHints, Photons
from restore_cli.model.psf import derived_spec, is_named
from restore_cli.options.request import Request
from restore_cli.stages.inspect.background import BackgroundSurface, find_background
from restore_cli.stages.inspect.camera import FoundCamera, find_camera
from restore_cli.stages.inspect.extremes import require_squares_to_fit
from restore_cli.stages.inspect.findings import SURVEY_PIXELS, Findings, survey
from restore_cli.stages.inspect.outliers import can_tell_outliers
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.inspect.recordings import Recordings

FlawKind = Literal["clipped", "margin", "hot_or_dead", "lost", "lines"]

FLAW_NAMES: dict[FlawKind, str] = {
    "clipped": "clipped highlights",
    "margin": "a blank or faded margin",
    "hot_or_dead": "hot or dead pixels",
    "lost": "blank slices",
    "lines": "bad columns or rows",
}

_CAMERA_PIXELS = 512 * 512  # the number of pixels that are surveyed for the gain
_NOTABLE_OUTLIERS = 3  # fewer hot or dead pixels in a survey may be noise, and are ignored; chosen by trial


@dataclass(frozen=True)
class MeasuredCamera:
    """One detector's camera in stored values, and where its gain comes from."""

    gain: float  # electrons per unit of stored value
    read_noise: float  # electrons
    offset: float  # the stored value of darkness
    source: str  # "given", "header", "picture" (measured in the image) or "assumed"


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The recordings with their cameras and backgrounds, and a summary of what was measured."""

    recordings: Recordings
    cameras: Sequence[MeasuredCamera]  # for each detector, under photon noise
    backgrounds: Sequence[float]  # for each recording under `--background auto`: the stored value at its centre
    flaws: frozenset[FlawKind]  # the kinds found; under `--mask auto`, hot pixels are not looked for until the solve
    warnings: Sequence[str]


def calibrate(recordings: Recordings, findings: Sequence[Findings], request: Request) -> Calibration:
    """Measure each detector's camera and hot pixels, and then each recording's background."""
    items = list(recordings.items)
    cameras: list[MeasuredCamera] = []
    flaws: set[FlawKind] = set()
    warnings: list[str] = []
    settings = request.settings
    # A batch may have fixed a camera and a floor for each channel. They apply if this image has as many channels.
    shared = request.shared_channels if len(request.shared_channels) == recordings.image.channels else ()
    for number, (detector, found) in enumerate(zip(recordings.detectors, findings, strict=True)):
        if settings.noise_model == "poisson":
            batch_camera = shared[number].camera if shared else None
            users_camera = settings.gain, settings.read_noise, settings.offset
            given = CameraHints(*(batch_camera or users_camera))
            fitted = _find_camera([items[index] for index in detector], recordings.image, given)
            for index in detector:
                items[index] = replace(items[index], photons=Photons(fitted.camera, fitted.level))
            stored = fitted.camera.stored(recordings.image.units.full_scale)
            cameras.append(MeasuredCamera(stored.gain, stored.read_noise, stored.offset, fitted.source))
            warnings += fitted.warnings
        flaws |= _flaw_kinds([items[index] for index in detector], found, seeks_outliers=not request.masks_flaws)

    backgrounds = []
    if request.background == "auto":
        for index, item in enumerate(items):
            floors = [shared[channel].floor for channel in _channels_of(recordings, index)] if shared else []
            surface = _background(item, [floor for floor in floors if floor is not None], request)
            items[index] = replace(item, background=surface)
            backgrounds.append(float(item.volume.units.to_stored(surface.coefficients[:, 0]).mean()))
    return Calibration(
        recordings=replace(recordings, items=items),
        cameras=cameras,
        backgrounds=backgrounds,
        flaws=frozenset(flaws),
        warnings=warnings,
    )


def blank_slices(recording: Recording) -> list[int]:
    """Return the depths, counted from 0, of the recording's slices that were never recorded."""
    planes = recording.volume.planes[0].tolist()
    return [depth for depth, plane in enumerate(planes) if plane in recording.flaws.lost]


def lowest_backgrounds(recordings: Recordings) -> list[float]:
    """Return the least stored value of each channel's fitted background in any frame, or nothing if none is fitted."""
    lowest: dict[int, float] = {}
    for index, item in enumerate(recordings.items):
        if isinstance(item.background, BackgroundSurface):
            levels = item.volume.units.to_stored(item.background.lowest).tolist()
            for channel, level in zip(_channels_of(recordings, index), levels, strict=True):
                lowest[channel] = min(level, lowest.get(channel, level))
    return list(lowest.values())


def _channels_of(recordings: Recordings, index: int) -> range:
    """Return the channels that the recording with this index holds: one, or all if they are solved jointly."""
    count = recordings.items[index].shape[0]
    first = (index * count) % recordings.image.channels  # the items go channel by channel within each frame
    return range(first, first + count)


def _background(recording: Recording, shared_floors: Sequence[float], request: Request) -> BackgroundSurface:
    """Fit a recording's background, or use the `shared_floors` if there are any.

    Those are constants in stored values, one for each channel. A batch shares them to make its results comparable.
    """
    if shared_floors:
        levels = [recording.volume.units.level(floor) for floor in shared_floors]
        return BackgroundSurface.constant(levels, recording.shape[2:])
    dark = recording.photons.camera.offset if recording.photons else None
    # A specimen gets a constant background, since a curved surface would follow its haze or a large body. The image
    # counts as a specimen if its PSF is 3-D, or is computed from a microscope's optics.
    # `spec` describes a PSF that is either estimated or computed from optics. It is None for a file or a plain shape.
    spec = derived_spec(request.psf) if is_named(request.psf) else None
    is_specimen = recording.psf.shape[1] > 1 or (spec is not None and not spec.is_estimated)
    return find_background(
        recording.unflawed, recording.shape, recording.psf, recording.noise, dark, is_uniform=is_specimen
    )


def _find_camera(recordings: Sequence[Recording], image: Image, given: CameraHints) -> FoundCamera:
    """Find one detector's camera from a survey of its recordings. `given` is in stored values."""
    require_squares_to_fit(image, "--noise-model poisson")
    full_scale = image.units.full_scale
    crops = [recording.unflawed(window) for recording, window in survey(recordings, _CAMERA_PIXELS)]
    return find_camera(crops, recordings[0].noise, given.in_units(full_scale), image.header.in_units(full_scale))


def _flaw_kinds(recordings: Sequence[Recording], found: Findings, *, seeks_outliers: bool) -> set[FlawKind]:
    """Name the kinds of flaw that the recordings of one detector have."""
    kinds: set[FlawKind] = set()
    if found.flaws.ceiling is not None:
        kinds.add("clipped")
    if recordings[0].flaws.has_border:
        kinds.add("margin")
    if recordings[0].flaws.lost and any(map(blank_slices, recordings)):
        kinds.add("lost")
    if found.flaws.lines:
        kinds.add("lines")
    if seeks_outliers and _has_outliers(recordings):
        kinds.add("hot_or_dead")
    return kinds


def _has_outliers(recordings: Sequence[Recording]) -> bool:
    """Tell whether a survey of one detector's recordings shows hot or dead pixels."""
    if not can_tell_outliers(recordings[0].psf):
        return False
    count = 0
    for recording, window in survey(recordings, SURVEY_PIXELS):
        count += int(np.count_nonzero(recording.outliers(recording.unflawed(window))))
    return count >= _NOTABLE_OUTLIERS
