"""The camera's gain, read noise and offset: from the user, from the header if the picture bears it out, or measured.

The picture gives the noise's variance as a line in the value. That fixes the gain, and one combination of the other
two, which is all that the likelihood depends on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.camera import Camera, CameraHints
from restore_cli.stages.inspect.noise import Noise, NoiseLine, noise_line

_AGREEMENT = 1.3  # the ratio within which a header's variance is believed
_BELOW_SIGMAS, _BELOW_SHARE = 5, 0.05
_MOST_READ_NOISE = 30  # electrons


@dataclass(frozen=True)
class Finding:
    camera: Camera
    level: float  # a typical value above the camera's dark level
    source: str  # of the gain: "given", "header", "picture" or "assumed"
    warnings: list[str] = field(default_factory=list)


def find_camera(crops: Sequence[Array], noise: Noise, given: CameraHints, header: CameraHints) -> Finding:
    values = np.concatenate([crop[np.isfinite(crop)] for crop in crops])
    if not values.size:
        return Finding(Camera(given.gain or 1.0, given.read_noise or 0.0, given.offset or 0.0), 1.0, "assumed")
    line, warnings = noise_line(crops, noise), []
    if given.offset is not None:
        _require_above(values, given.offset, line)
    if given.gain:
        gain, source = given.gain, "given"
    elif header.gain and _bears_out(line, header, given):
        gain, source = header.gain, "header"
    elif line.is_sure:
        gain, source = 1 / line.slope, "picture"
        if header.gain:
            warnings.append(
                f"The noise shows {gain / header.gain:.2g} times the header's gain, as in a stacked or rescaled frame. "
                "The picture's own is used; --gain overrides it."
            )
    else:
        gain, source = _assumed_gain(line, given, float(np.ptp(values))), "assumed"
        warnings.append(
            "The noise does not grow with the light, so the gain cannot be measured and is a guess. "
            "Give --gain, or use --noise-model gaussian."
        )
    is_believed = source == "header" or (header.gain is not None and math.isclose(gain, header.gain))
    camera = _completed(gain, _dark(values, gain, line), given, header if is_believed else CameraHints())
    sample = np.maximum(values[:: 1 + values.size // 20000 * 2] - camera.dark, 0)
    # Where most pixels count nothing, their mean says more than their median.
    level = float(np.minimum(sample, np.quantile(sample, 0.9)).mean()) or float(sample.mean()) or 1 / gain
    return Finding(camera, level, source, warnings)


def _bears_out(line: NoiseLine, header: CameraHints, given: CameraHints) -> bool:
    assert header.gain
    if line.is_sure:
        least, most = line.slope - line.slope_error, line.slope + line.slope_error
        return least / _AGREEMENT < 1 / header.gain < most * _AGREEMENT
    # With no slope to compare, the photons that the header implies must not be noisier than the picture is.
    offset = next((value for value in (given.offset, header.offset) if value is not None), line.mean)
    if line.mean - offset > _AGREEMENT * line.variance * header.gain:
        return False
    # Nor may they be far too quiet, as they are if GAIN is a camera's setting. A subtracted sky says nothing of that.
    most = line.mean * header.gain + (header.read_noise or _MOST_READ_NOISE) ** 2
    return line.mean**2 < _BELOW_SIGMAS**2 * line.variance or line.variance * header.gain**2 < _AGREEMENT**4 * most


def _assumed_gain(line: NoiseLine, given: CameraHints, span: float) -> float:
    """All noise is taken for that of photons above the offset; or, if there are few, for read noise."""
    light = max(line.mean - (given.offset or 0.0), 0.0)
    return (light if light > math.sqrt(line.variance) else span or 1.0) / (line.variance or (1e-6 * span) ** 2 or 1.0)


def _dark(values: Array, gain: float, line: NoiseLine) -> float:
    """Where the variance would vanish. That is not above pixels that count nothing, or the fit would add light."""
    dark, least = line.mean - gain * line.variance, float(values.min())
    return min(dark, least) if np.mean(values == least) > _BELOW_SHARE else dark


def _completed(gain: float, dark: float, given: CameraHints, header: CameraHints) -> Camera:
    """Whichever of the offset and the read noise is not given makes the variance that the picture has."""
    if given.offset is not None and given.read_noise is not None:
        return Camera(gain, given.read_noise, given.offset)
    offset = given.offset if given.offset is not None or given.read_noise is not None else header.offset
    if offset is not None and (offset >= dark or given.offset is not None):
        return Camera(gain, math.sqrt(max(offset - dark, 0) * gain), offset)
    read_noise = given.read_noise if given.read_noise is not None else header.read_noise or 0.0
    return Camera(gain, read_noise, dark + read_noise**2 / gain)


def _require_above(values: Array, offset: float, line: NoiseLine) -> None:
    share = float(np.mean(values < offset - _BELOW_SIGMAS * math.sqrt(line.variance)))
    if share > _BELOW_SHARE:
        raise DataError(
            f"{share:.0%} of the pixels lie far below --offset, where there can be no light. "
            "Give the stored value of darkness, which is 0 once the bias is subtracted, or leave it automatic."
        )
