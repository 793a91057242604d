"""Find the camera's gain, read noise and offset, for the Poisson noise model.

With the gain in electrons per unit of value, and the read noise in electrons, a pixel's noise has the variance

    (value - offset) / gain + (read_noise / gain)^2  =  (value - dark) / gain,    dark = offset - read_noise^2 / gain.

`noise_line` fits this line, the photon transfer curve, to the image. The line fixes the gain and the dark level, which
are all that the likelihood depends on. The line cannot tell the offset from the read noise.

A `NoiseLine` holds the line as variance + slope * (value - mean). `line.is_sure` means that the slope is positive and
precise. A `Noise` is a separate measurement: `noise.level` is a pixel's standard deviation, and `noise.finest` is that
of the finest detail, which is lower if the noise is correlated. `noise.is_sure` means that the scene's own detail was
not mistaken for noise.

The gain comes from the first source that has one: the user, the header (if its gain agrees with the image), the fitted
line, or a guess. Constants with no stated source are heuristics.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.camera import Camera, CameraHints
from restore_cli.stages.inspect.correlation import find_scan_filter, without_repeats
from restore_cli.stages.inspect.noise import Noise, NoiseLine, measure_noise, noise_line
from restore_cli.stages.inspect.photons import stabilised

_HEADER_TOLERANCE = 1.3  # the ratio within which the header's variance must agree with the measured one
_MAX_VARIANCE_EXCESS = _HEADER_TOLERANCE**4  # about 2.9; the looser limit that applies if no slope can be measured
_MAX_READ_NOISE = 30  # electrons; assumed if the header gives none
_SIGNIFICANT_SIGMAS = 5  # a difference in value that noise does not explain
_SIGNIFICANT_SHARE = 0.05  # a share of the pixels that is more than a few stray ones
_MIN_RELATIVE_SIGMA = 1e-6  # of the range of values, for an image without noise
_LEVEL_SAMPLE = 20000  # pixels; an image with more is subsampled to find its typical level
_LEVEL_QUANTILE = 0.9  # brighter pixels count towards the typical level as if they were at this quantile


@dataclass(frozen=True)
class FoundCamera:
    """The camera that was found for an image, where its gain came from, and any warnings for the user."""

    camera: Camera
    level: float  # a typical value above the camera's dark level
    source: str  # of the gain: "given", "header", "picture" (measured in the image) or "assumed"
    warnings: list[str] = field(default_factory=list)


def find_camera(crops: Sequence[Array], noise: Noise, given: CameraHints, header: CameraHints) -> FoundCamera:
    """Find the camera from crops of an image, what the user has `given`, and what the file's `header` says.

    The crops are NaN where a pixel is left out, and the hints are in the crops' units. A `DataError` is raised if many
    pixels lie far below the given offset.
    """
    values = np.concatenate([crop[np.isfinite(crop)] for crop in crops])
    if not values.size:
        camera = Camera(given.gain or 1.0, given.read_noise or 0.0, given.offset or 0.0)
        return FoundCamera(camera, level=1.0, source="assumed")
    line = _line_at_low_frequencies(crops, noise)
    if given.offset is not None:
        _check_offset(values, given.offset, line)

    warnings = []
    if given.gain:
        gain = given.gain
        source = "given"
    elif header.gain and _is_header_plausible(line, header, given):
        gain = header.gain
        source = "header"
    elif line.is_sure:
        gain = 1 / line.slope
        source = "picture"
        if header.gain:
            warnings.append(
                f"The noise shows {gain / header.gain:.2g} times the header's gain, as in a stacked or rescaled frame. "
                "The gain that was measured in the image is used. Give --gain to override it."
            )
    else:
        gain = _assumed_gain(line, given, float(np.ptp(values)))
        source = "assumed"
        warnings.append(
            "The noise does not grow with the intensity, so the gain cannot be measured and is a guess. "
            "Give --gain, or use --noise-model gaussian."
        )

    # The header's offset and read noise are only of use together with its gain.
    trusts_header = source == "header" or (header.gain is not None and math.isclose(gain, header.gain))
    trusted_header = header if trusts_header else CameraHints()
    camera = _complete_camera(gain, _dark_level(values, gain, line), given, trusted_header)
    return FoundCamera(camera, _typical_level(values, camera), source, warnings)


def _line_at_low_frequencies(crops: Sequence[Array], noise: Noise) -> NoiseLine:
    """Return the photon transfer curve, corrected for noise that is correlated between pixels.

    Correlated noise is stronger at the low frequencies, which a restoration amplifies, than in the finest detail, where
    it is measured. So the curve is scaled up to the variance of white noise that has the same power at low frequencies.
    """
    # If each pixel was enlarged into n copies, the copies share their noise. That has n times the low-frequency power.
    originals, variance_factor = without_repeats(crops)
    line = noise_line(originals, noise)
    if line.is_sure and not noise.is_sure:
        # The correlation can only be measured in noise of a uniform level. The Anscombe transform provides that.
        dark = line.mean - line.variance / line.slope
        camera = Camera(gain=1 / line.slope, read_noise=0.0, offset=dark)
        evened = measure_noise([stabilised(crop, camera, line.mean - dark) for crop in originals])
        # The grain is the square of the correlation length. It is set to exactly 0 for noise that seems white.
        is_correlated = evened.grain != 0
        if evened.is_sure and is_correlated:
            noise = evened
            line = noise_line(originals, noise)

    # A scanning microscope's slow amplifier smooths the noise along each line, and lowers the finest detail's variance.
    # `excess` is the noise's power at frequency zero over its power at the Nyquist frequency.
    scan_variance_factor = find_scan_filter(originals).excess
    if scan_variance_factor > 1:
        # `noise_line` has already multiplied by (a pixel's variance) / (the finest detail's variance).
        already_applied = (noise.level / noise.finest) ** 2 if noise.is_sure and noise.finest else 1.0
        variance_factor *= max(scan_variance_factor / already_applied, 1.0)
    return NoiseLine(
        line.mean, variance_factor * line.variance, variance_factor * line.slope, variance_factor * line.slope_error
    )


def _is_header_plausible(line: NoiseLine, header: CameraHints, given: CameraHints) -> bool:
    """Tell whether the gain in the header agrees with the noise that is measured in the image."""
    assert header.gain
    if line.is_sure:
        min_slope = (line.slope - line.slope_error) / _HEADER_TOLERANCE
        max_slope = (line.slope + line.slope_error) * _HEADER_TOLERANCE
        return min_slope < 1 / header.gain < max_slope

    # With no slope to compare, the photon noise that the header implies must not exceed the measured noise.
    offset = given.offset if given.offset is not None else header.offset
    # That noise has the variance (mean - offset) / gain. Both sides of this test are multiplied by the gain.
    if offset is not None and line.mean - offset > _HEADER_TOLERANCE * line.variance * header.gain:
        return False

    # The implied noise must not be far too low either. That happens if the header's GAIN is a camera setting, and not a
    # number of electrons per unit. The test needs the number of photons, which is unknown if the sky was subtracted.
    is_sky_subtracted = line.mean**2 < _SIGNIFICANT_SIGMAS**2 * line.variance  # the mean is zero within the noise
    if is_sky_subtracted:
        return True
    measured_variance = line.variance * header.gain**2  # both variances are in electrons squared
    max_implied_variance = line.mean * header.gain + (header.read_noise or _MAX_READ_NOISE) ** 2
    return measured_variance < _MAX_VARIANCE_EXCESS * max_implied_variance


def _assumed_gain(line: NoiseLine, given: CameraHints, value_range: float) -> float:
    """Guess a gain for an image whose noise does not grow with its brightness.

    All the noise is assumed to be photon noise, so gain = signal / variance, where the signal is the typical value
    above the offset. If the signal is lost in the noise, the range of the values is used instead. That gives a high
    gain, under which the variance changes only slowly with the value.
    """
    signal = max(line.mean - (given.offset or 0.0), 0.0)
    is_above_noise = signal > math.sqrt(line.variance)
    if not is_above_noise:
        signal = value_range or 1.0
    variance = line.variance or (_MIN_RELATIVE_SIGMA * value_range) ** 2 or 1.0
    return signal / variance


def _dark_level(values: Array, gain: float, line: NoiseLine) -> float:
    """Return the value at which the variance of the noise would vanish.

    If many pixels share the lowest value, they counted no photons. The dark level is then kept at or below that
    value, because a higher level would make the fit add flux.
    """
    dark = line.mean - gain * line.variance
    lowest = float(values.min())
    has_empty_pixels = np.mean(values == lowest) > _SIGNIFICANT_SHARE
    return min(dark, lowest) if has_empty_pixels else dark


def _complete_camera(gain: float, dark: float, given: CameraHints, header: CameraHints) -> Camera:
    """Choose the offset and the read noise, and return the camera.

    If the user gives both, they are used as they are. Otherwise the user or the header supplies one of the two, and the
    other is solved for so that the camera has this `dark` level. With no hint at all, the read noise is zero.
    """

    def with_offset(offset: float) -> Camera:
        """Return the camera with this offset, and the read noise that gives the dark level."""
        return Camera(gain, math.sqrt(max(offset - dark, 0) * gain), offset)

    def with_read_noise(read_noise: float) -> Camera:
        """Return the camera with this read noise, and the offset that gives the dark level."""
        return Camera(gain, read_noise, dark + read_noise**2 / gain)

    if given.offset is not None and given.read_noise is not None:
        return Camera(gain, given.read_noise, given.offset)
    if given.offset is not None:
        return with_offset(given.offset)
    if given.read_noise is not None:
        return with_read_noise(given.read_noise)
    if header.offset is not None and header.offset >= dark:
        return with_offset(header.offset)
    return with_read_noise(header.read_noise or 0.0)


def _typical_level(values: Array, camera: Camera) -> float:
    """Return a typical value above the dark level, which is always positive.

    It is a mean with the brightest pixels capped (winsorised). A median would be zero if most pixels count no photons.
    """
    stride = 1 + values.size // _LEVEL_SAMPLE * 2  # odd, or it would keep hitting the same few columns
    signal = np.maximum(values[::stride] - camera.dark, 0)
    winsorised_mean = float(np.minimum(signal, np.quantile(signal, _LEVEL_QUANTILE)).mean())
    one_electron = 1 / camera.gain
    return winsorised_mean or float(signal.mean()) or one_electron


def _check_offset(values: Array, offset: float, line: NoiseLine) -> None:
    """Raise a `DataError` if many pixels lie further below the user's offset than noise explains."""
    lowest_plausible = offset - _SIGNIFICANT_SIGMAS * math.sqrt(line.variance)
    share = float(np.mean(values < lowest_plausible))
    if share > _SIGNIFICANT_SHARE:
        raise DataError(
            f"{share:.0%} of the pixels lie far below --offset, where there can be no light. "
            "Give the stored value of darkness, which is 0 once the bias is subtracted, or leave it automatic."
        )
