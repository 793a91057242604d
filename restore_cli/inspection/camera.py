"""The camera's gain, read noise and offset: from the user, from the header if the picture bears it out, or measured.

The picture gives the noise's variance as a line in the value. That fixes the gain, and one combination of the other
two, which is all that the likelihood depends on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from restore_cli.errors import DataError
from restore_cli.inspection import neighbours
from restore_cli.kernels import Array
from restore_cli.model.camera import Camera, Claims

_GROUP, _MOST_GROUPS = 100, 3000  # pixels of like brightness whose variance is taken together
_OUTLYING = 25  # times the variance, beyond which a square is an edge or a hot pixel
_ROUNDS = 8
_SURE = 0.2  # the relative standard error of a slope that can be used
_AGREEMENT = 1.3  # the ratio within which a header's variance is believed
_BELOW_SIGMAS, _BELOW_SHARE = 5, 0.05


@dataclass(frozen=True)
class Finding:
    camera: Camera
    level: float  # a typical value above the camera's dark level
    source: str  # of the gain: "given", "header", "picture" or "assumed"
    warnings: list[str] = field(default_factory=list)


class NoiseLine(NamedTuple):
    """variance = `variance` + slope (value - `mean`), at the picture's typical value."""

    mean: float
    variance: float
    slope: float
    slope_error: float

    @property
    def is_sure(self) -> bool:
        return self.slope_error < _SURE * self.slope


def find_camera(crops: Sequence[Array], given: Claims, header: Claims) -> Finding:
    values = np.concatenate([crop[np.isfinite(crop)] for crop in crops])
    if not values.size:
        return Finding(Camera(given.gain or 1.0, given.read_noise or 0.0, given.offset or 0.0), 1.0, "assumed")
    line, warnings = noise_line(crops), []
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
    camera = _completed(gain, line, given, header if is_believed else Claims())
    sample = np.maximum(values[:: 1 + values.size // 20000 * 2] - camera.dark, 0)
    # Where most pixels count nothing, their mean says more than their median.
    level = float(np.minimum(sample, np.quantile(sample, 0.9)).mean()) or float(sample.mean()) or 1 / gain
    return Finding(camera, level, source, warnings)


def noise_line(crops: Sequence[Array]) -> NoiseLine:
    """Regress the square of the finest detail on the local mean. A term in the mean's cube takes up any scene."""
    means, squares = _pairs(crops)
    if len(means) < 4 * _GROUP or not squares.any():
        return NoiseLine(float(means.mean()) if len(means) else 0.0, float(squares.mean()) if len(means) else 0, 0, 0)
    groups = min(len(means) // _GROUP, _MOST_GROUPS)
    means, squares = (values[len(values) % groups :].reshape(groups, -1) for values in (means, squares))
    mean = means.mean(axis=1)
    centre, variance = float(np.median(mean)), squares.mean(axis=1)
    unit, least = float(mean.std()) or 1.0, 1e-3 * float(np.quantile(variance[variance > 0], 0.1))
    rise = (mean - centre) / unit
    terms = np.stack([np.ones(groups), rise, np.maximum(rise, 0) ** 3], axis=1)
    expected = np.maximum(np.convolve(np.pad(variance, 2, "edge"), np.ones(5) / 5, "valid"), least)
    for _ in range(_ROUNDS):
        variance = np.minimum(squares, _OUTLYING * expected[:, None]).mean(axis=1)
        design = terms / expected[:, None]
        fitted = np.linalg.lstsq(design, variance / expected)[0]
        if fitted[-1] < 0:
            design = design[:, :2]
            fitted = np.linalg.lstsq(design, variance / expected)[0]
        expected = np.maximum(terms[:, : len(fitted)] @ fitted, expected / 4)
    scatter = float(np.mean((variance / expected - 1) ** 2))
    error = math.sqrt(scatter * np.linalg.pinv(design.T @ design)[1, 1])
    return NoiseLine(centre, max(float(fitted[0]), least), float(fitted[1]) / unit, error / unit)


def _pairs(crops: Sequence[Array]) -> tuple[Array, Array]:
    """The local mean and the squared detail, from dark to bright.

    The mean weighs the pixels as their variances enter the detail. The order is that of the pixels around those, whose
    noise is independent of both.
    """
    parts = []
    for crop in crops:
        around = 9 * neighbours.smoothed(crop, 2, centre=1) - crop
        inside = np.array([around, neighbours.smoothed(crop, centre=4), neighbours.finest_detail(crop)])[
            ..., 2:-2, 2:-2
        ]
        parts.append(inside[:, np.isfinite(inside).all(axis=0)])
    around, means, detail = np.concatenate(parts, axis=1)
    order = np.argsort(around)
    return means[order], detail[order] ** 2


def _bears_out(line: NoiseLine, header: Claims, given: Claims) -> bool:
    assert header.gain
    if line.is_sure:
        return 1 / _AGREEMENT < header.gain * line.slope < _AGREEMENT
    # With no slope to compare, the photons that the header implies must not be noisier than the picture is.
    offset = next((value for value in (given.offset, header.offset) if value is not None), line.mean)
    return line.mean - offset <= _AGREEMENT * line.variance * header.gain


def _assumed_gain(line: NoiseLine, given: Claims, span: float) -> float:
    """All noise is taken for that of photons above the offset; or, if there are few, for read noise."""
    light = max(line.mean - (given.offset or 0.0), 0.0)
    return (light if light > math.sqrt(line.variance) else span or 1.0) / (line.variance or (1e-6 * span) ** 2 or 1.0)


def _completed(gain: float, line: NoiseLine, given: Claims, header: Claims) -> Camera:
    """Whichever of the offset and the read noise is not given makes the variance that the picture has."""
    dark = line.mean - gain * line.variance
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
