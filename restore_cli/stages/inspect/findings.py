"""The first stage: measures the noise, and finds the flaws that an image shows before its PSF is known.

flaws       clipping at a `ceiling`, a constant `margin` such as a black bar, `faded` edges, and `lost` (blank) slices
detector    the channels that share their noise and flaws: all the colours of a colour image, or else one channel
survey      a set of crops that are spread over an image, and stand for all of it
stored      in the file's own values, before any scaling or gamma
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from restore_cli.data.image import Image
from restore_cli.data.stack import Window
from restore_cli.data.units import AS_STORED, Units
from restore_cli.kernels import Array
from restore_cli.stages.inspect.clipping import find_ceiling
from restore_cli.stages.inspect.correlation import without_repeats
from restore_cli.stages.inspect.faded_edges import find_faded_edges
from restore_cli.stages.inspect.flaws import Flaws, find_margin, lost_slices
from restore_cli.stages.inspect.masked_volume import MaskedVolume, masked_volume
from restore_cli.stages.inspect.noise import Noise, measure_noise
from restore_cli.stages.inspect.survey import spread_over, survey_windows

_Volume = TypeVar("_Volume", bound=MaskedVolume)

# These two bound the cost of a survey, so that it is the same for an image of any size.
SURVEY_PIXELS = 600 * 600
_MOST_VOLUMES = 8


class Findings(NamedTuple):
    """The flaws and the noise of one detector: of one channel, or of all the colours of a colour image."""

    flaws: Flaws
    noise: Noise

    def in_units(self, units: Units) -> "Findings":
        """Convert from stored values to the solver's `units`. Under a gamma curve, the noise is that at middle grey."""
        # The noise is scaled by the slope of the conversion, which a small finite difference gives.
        grey = units.full_scale / 2
        step = units.full_scale / 1000
        slope = (units.level(grey + step) - units.level(grey)) / step
        return Findings(self.flaws.in_units(units.level), self.noise.scaled(slope))


def inspect_image(image: Image, *, seeks_clipping: bool) -> list[Findings]:
    """Return the findings for each detector. They are in stored values, so a later choice of gamma leaves them valid.

    `seeks_clipping` is false if the user has given the level at which the image is clipped.
    """
    stored = replace(image, units=AS_STORED)
    frames = range(len(image.planes))
    detectors = [slice(None)] if image.has_colours else image.single_channels
    return [
        _inspect_detector([masked_volume(stored, frame, channels) for frame in frames], seeks_clipping)
        for channels in detectors
    ]


def survey(volumes: Sequence[_Volume], pixels: int) -> list[tuple[_Volume, Window]]:
    """Choose windows that are spread over these volumes, and that together hold about this many pixels."""
    picked = spread_over(volumes, _MOST_VOLUMES)
    return [(volume, window) for volume in picked for window in survey_windows(volume.shape, pixels // len(picked))]


def _inspect_detector(frames: Sequence[MaskedVolume], seeks_clipping: bool) -> Findings:
    """Measure the noise and find the flaws of one detector, from its volume in each frame."""
    lost = frozenset(plane for frame in frames for plane in _blank_planes(frame))
    volumes = [replace(frame, flaws=Flaws(lost=lost)) for frame in spread_over(frames, _MOST_VOLUMES)]
    crops = [volume.unmasked(window) for volume, window in survey(volumes, SURVEY_PIXELS)]
    originals, copies_per_pixel = without_repeats(crops)  # undoes any enlargement by duplicating pixels
    noise = replace(measure_noise(originals), sharing=copies_per_pixel)
    # `noise.finest` is the noise's standard deviation as the finest detail shows it.
    margin = find_margin(_outermost_lines(volumes), originals, noise.finest)
    ceiling = find_ceiling(volumes, crops, margin, noise.finest) if seeks_clipping else None
    middle = volumes[len(volumes) // 2]
    faded = find_faded_edges(middle.unmasked, middle.shape, margin)
    return Findings(Flaws(ceiling=ceiling, margin=margin, faded=faded, lost=lost), noise)


def _blank_planes(frame: MaskedVolume) -> list[int]:
    """Return the indices, in the image's stack, of a z-stack's slices that were never recorded."""
    if frame.shape[1] <= 2:
        return []
    depths = lost_slices(frame.volume.stored, frame.shape)
    planes: list[int] = frame.volume.planes[:, depths].ravel().tolist()
    return planes


def _outermost_lines(volumes: Sequence[MaskedVolume]) -> list[Array]:
    """Read the first and last rows and columns of each volume's middle slice."""
    lines = []
    whole = slice(None)
    for volume in volumes:
        middle = slice(volume.shape[1] // 2, volume.shape[1] // 2 + 1)
        for end in (slice(0, 1), slice(-1, None)):
            lines += [volume.unmasked((middle, end, whole)), volume.unmasked((middle, whole, end))]
    return lines
