"""Measures the traits by which `auto` tells what an image shows. They come from its middle frame, and need no PSF.

A "sky" is an astronomical image of stars or nebulae, and a "specimen" is a fluorescence micrograph. "Flaws" are pixels
that would mislead a fit, such as hot or clipped ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from restore_cli.data.image import Image, Instrument
from restore_cli.data.stack import slabs
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, derived_spec
from restore_cli.model.psf.channel import Channel
from restore_cli.options.request import Request
from restore_cli.pipeline.auto.specimens import is_photon_limited
from restore_cli.pipeline.memory import require_memory, star_search_bytes
from restore_cli.settings import Scene
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.extremes import require_squares_to_fit
from restore_cli.stages.inspect.faded_edges import DARK_BACKGROUND
from restore_cli.stages.inspect.findings import Findings, survey
from restore_cli.stages.inspect.frames import MOST_PIXELS_FOR_STARS, middle_frame, unclipped_mean
from restore_cli.stages.inspect.masked_volume import MaskedVolume
from restore_cli.stages.inspect.noise import Noise, noise_line
from restore_cli.stages.psf.planet.recognition import OVERVIEW_PIXELS, shows_a_limb, shows_a_surface, subsampled

_SURVEY_PIXELS = 400 * 400  # the number of pixels that are sampled, which bounds the cost
_LEVEL_QUANTILES = (0.02, 0.5, 0.999)  # the quantiles that stand for the image's black, median and white

# The thresholds below were chosen by trial. Levels are fractions of the file's full scale.
# If this share of the pixels has the maximum value, they are white paper or impulse noise, and not light sources.
_MOST_AT_WHITE = 0.1
_NIGHT_MEDIAN = 0.2  # a night scene's median is below this level
_LAMP_LEVEL = 0.7  # the level above which a pixel counts as part of a lamp
_NIGHT_LAMP_SHARE = 0.04  # the greatest share of a night scene's pixels that are lamps
_EMPTY_SHARE = 0.08  # a background is empty if more than this share of the image's blocks show nothing else
_NOISE_GROWTH = 1.5  # noise counts as photon noise if (variance at white) / (variance at black) exceeds this
_STAR_SHARE = 0.3  # in a star field, at least this share of the peaks above the noise are similar and isolated


@dataclass(frozen=True, kw_only=True)
class Traits:
    """All that `auto`'s policy knows about an image."""

    # From the file, and from what the user has given.
    instrument: Instrument | None = None
    recorded: Sequence[Channel] = ()  # each channel's optics, from a microscope's metadata
    has_voxel_size: bool = False
    has_depth: bool = False  # the image has several slices, whatever its PSF
    is_z_stack: bool = False  # the image has several slices, and its PSF is 3-D or may turn out to be
    has_psf: bool = False  # the user has given or named a PSF
    has_derived_psf: bool = False  # the PSF is a name such as blind or widefield, and depends on the image
    has_optical_psf: bool = False  # the PSF is computed from a microscope's optics
    has_planets_psf: bool = False  # the user has given `--psf planet`
    has_colours: bool = False
    has_mask: bool = False
    has_variance: bool = False
    has_background: bool = False
    is_srgb: bool = False
    is_for_display: bool = False  # 8-bit or from a photographic camera, and so probably gamma-encoded
    full_scale: float = 1.0  # the stored value that counts as 1, such as 255

    # From the pixels.
    has_dark_background: bool = False  # most of the image is far nearer black than white
    is_night: bool = False  # dark except for a few lamps
    is_clipped: bool = False  # some highlights are saturated
    is_photon_limited: bool = False  # the instrument is unknown, and the noise's variance is proportional to intensity
    header_saturation: float | None = None  # the header's saturation level, if it is above the median and is reached

    # These take longer, and are measured only if the image could be a sky or a specimen.
    has_photon_noise: bool = False  # the noise grows with the intensity; a looser test than `is_photon_limited`
    has_empty_background: bool = False  # the dark part is a featureless background, and not a dim scene
    point_count: int = 0  # the number of similar, isolated point sources
    is_mostly_points: bool = False  # those sources are at least `_STAR_SHARE` of all the peaks above the noise
    has_limb: bool = False  # the round edge of a planet, the Moon or the Sun
    is_a_surface: bool = False  # there is as much dark detail as bright, as in a close view of the Moon

    @property
    def records_a_dye(self) -> bool:
        """Whether the metadata describe any channel as fluorescence."""
        return any(channel.is_fluorescence for channel in self.recorded)


class _Levels(NamedTuple):
    """An image's dark, typical and bright values, as fractions of the file's full scale."""

    black: float = 0.0
    median: float = 0.0
    white: float = 0.0


def measure_traits(
    image: Image, request: Request, given_psf: Psf | None, findings: Sequence[Findings], memory: int
) -> Traits:
    """Measure an image's traits, within `memory` bytes. Traits that cannot change the choice of scene are skipped.

    `findings` are the flaws and the noise of each channel, or of all the colours together.
    """
    channels = middle_frame(image, request, findings, is_volume=False)
    # `survey` picks crops over the frame, and `unflawed` reads each with NaN at its flawed pixels.
    crops = [channel.unflawed(window) for channel, window in survey(channels, _SURVEY_PIXELS)]
    noise = channels[0].noise
    values = np.concatenate([crop[np.isfinite(crop)] for crop in crops])
    levels = _Levels(*np.quantile(values, _LEVEL_QUANTILES).tolist()) if values.size else _Levels()

    # The quick traits, which every image gets.
    traits = replace(
        _traits_of_file(image, request, given_psf),
        has_dark_background=_has_dark_background(values, levels),
        is_night=_is_night(values, levels),
        is_clipped=any(found.flaws.ceiling is not None for found in findings),  # `ceiling` is the clipping level
        is_photon_limited=is_photon_limited(image, request, given_psf, crops, noise, levels),
        header_saturation=_saturation_if_reached(image.header.saturation, channels, levels),
    )
    if request.scene is None and not (_is_microscopy(traits) or traits.instrument == "microscope"):
        traits = _with_planet(traits, channels)

    # The slow traits, each only for the scenes that need it.
    scene = request.scene or _provisional_scene(traits)
    if scene == "photo":
        return traits
    if scene != "planet":
        require_squares_to_fit(image, "a sky or a specimen under auto")  # refuses values whose squares would overflow
    traits = replace(traits, has_photon_noise=_noise_grows_with_intensity(crops, noise, levels))
    if scene in ("planet", "fluorescence"):
        return traits
    if request.scene is None and traits.has_dark_background and not traits.is_for_display:
        traits = replace(traits, has_empty_background=_empty_share(channels[0]) > _EMPTY_SHARE)
    require_memory(star_search_bytes(image), memory, "Looking for stars")
    return _with_point_sources(traits, channels)


def _provisional_scene(traits: Traits) -> Scene:
    """Guess the scene from the quick traits, only to decide which slow ones to measure. `policy` makes the choice.

    "sky" stands for any image that must be searched for stars before its scene is known.
    """
    if traits.has_planets_psf or traits.has_limb or traits.is_a_surface:
        return "planet"
    if traits.instrument == "telescope":
        return "sky"
    if _is_microscopy(traits):
        return "fluorescence"
    return "sky" if traits.has_dark_background or traits.is_photon_limited else "photo"


def _is_microscopy(traits: Traits) -> bool:
    """Tell whether the image's depth, its PSF or its metadata point to fluorescence microscopy."""
    return traits.is_z_stack or traits.has_optical_psf or traits.records_a_dye


def _has_dark_background(values: Array, levels: _Levels) -> bool:
    """Tell whether the median is near black, and few pixels have the maximum value. `values` are a sample of pixels."""
    share_at_maximum = float(np.mean(values == values.max())) if values.size else 0.0
    is_mostly_dark = levels.median - levels.black < DARK_BACKGROUND * (levels.white - levels.black)
    return is_mostly_dark and share_at_maximum < _MOST_AT_WHITE


def _is_night(values: Array, levels: _Levels) -> bool:
    """Tell whether the image is dark except for a few lamps. `values` are a sample of its pixels."""
    lamp_share = float(np.mean(values > _LAMP_LEVEL)) if values.size else 0.0
    return levels.median < _NIGHT_MEDIAN and lamp_share < _NIGHT_LAMP_SHARE


def _traits_of_file(image: Image, request: Request, given_psf: Psf | None) -> Traits:
    """Return the traits that follow from the metadata and the options, without reading a pixel."""
    spec = derived_spec(request.psf) if request.psf and not given_psf else None
    may_derive_a_volume = spec is None or spec.may_be_volume
    psf_may_be_3d = given_psf.is_volume if given_psf else may_derive_a_volume
    return Traits(
        instrument=image.instrument,
        recorded=image.recorded,
        has_voxel_size=image.voxel is not None,
        has_depth=image.depth > 1,
        is_z_stack=image.depth > 1 and psf_may_be_3d,
        has_psf=bool(given_psf or request.psf),
        has_derived_psf=spec is not None,
        has_optical_psf=spec is not None and not spec.is_estimated,
        has_planets_psf=spec is not None and spec.name == "planet",
        has_colours=image.has_colours,
        # A mask that `auto` took from the input's own file (`own_mask`) does not count as given by the user.
        has_mask=request.mask is not None or (image.mask is not None and not image.own_mask),
        has_variance=image.variance is not None,
        has_background=request.background is not None or image.background is not None,
        is_srgb=image.is_srgb,
        is_for_display=image.units.full_scale == np.iinfo(np.uint8).max or image.instrument == "camera",
        full_scale=image.units.full_scale,
    )


def _saturation_if_reached(saturation: float | None, channels: Sequence[MaskedVolume], levels: _Levels) -> float | None:
    """Return a header's saturation level if it lies above the median and some pixel reaches it, and otherwise None."""
    if not saturation:
        return None
    level = channels[0].volume.units.level(saturation)  # converted from a stored value to the scale of `levels`
    strips = (channel.unmasked(window) for channel in channels for window in slabs(channel.shape))
    is_reached = level > levels.median and any(np.fmax.reduce(strip, axis=None) >= level for strip in strips)
    return saturation if is_reached else None


def _noise_grows_with_intensity(crops: list[Array], noise: Noise, levels: _Levels) -> bool:
    """Tell whether the noise is clearly stronger in the bright parts than in the dark, as photon noise is."""
    # A straight line of the noise's variance against the intensity, through the point (line.mean, line.variance).
    # `line.is_sure` means that its slope is positive and precise.
    line = noise_line(crops, noise)
    variance_at_black = line.variance + line.slope * (levels.black - line.mean)
    variance_at_white = line.variance + line.slope * (levels.white - line.mean)
    return line.is_sure and variance_at_white > _NOISE_GROWTH * variance_at_black


def _empty_share(channel: MaskedVolume) -> float:
    """Return the share of a channel's blocks that show nothing but the background."""
    return find_background(channel.unflawed, channel.shape, psf=None, noise=channel.noise, dark=None).sky_share


def _with_planet(traits: Traits, channels: Sequence[MaskedVolume]) -> Traits:
    """Return the traits with `has_limb` or `is_a_surface` measured.

    A bright disc could also be a cell. Outside FITS files, a disc is therefore sought only if no PSF was given, because
    the disc's edge is then needed to measure the PSF.
    """
    is_from_telescope = traits.instrument == "telescope"
    if traits.has_psf and not is_from_telescope:
        return traits
    overview = subsampled(channels[len(channels) // 2], OVERVIEW_PIXELS)  # the middle channel, subsampled
    # An oval with photon noise may well be a cell's nucleus, so such an image must show a full disc.
    if shows_a_limb(overview, only_full_disc=traits.is_photon_limited and not is_from_telescope):
        return replace(traits, has_limb=True)
    if not is_from_telescope or traits.has_dark_background:
        return traits
    return replace(traits, is_a_surface=shows_a_surface(unclipped_mean(channels, OVERVIEW_PIXELS)[0]))


def _with_point_sources(traits: Traits, channels: Sequence[MaskedVolume]) -> Traits:
    """Return the traits with a count of the similar, isolated point sources, which may be stars."""
    from restore_cli.stages.psf.point_sources import find_sources  # imported late, because it loads SciPy

    sources = find_sources(unclipped_mean(channels, MOST_PIXELS_FOR_STARS))
    count = len(sources.chosen)  # the similar, isolated sources; `clear_count` counts all the peaks above the noise
    return replace(traits, point_count=count, is_mostly_points=count >= _STAR_SHARE * sources.clear_count)
