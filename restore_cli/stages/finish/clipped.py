"""Clipped light is known only to be at least the clipping level.

A penalty dims a lamp, and then explains the sharp rim of its trail by speckle. So that rim is left out of the solve
along with the clipped pixels. Afterwards the missing light is fitted with no penalty, to the rim and to the clipping
level as a lower bound, on just the pixels whose light falls mostly on clipped ones.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.fista import fista
from restore_cli.model.blur import Blur
from restore_cli.model.observation import Observation
from restore_cli.model.varying import blur_for
from restore_cli.stages.inspect import neighbours
from restore_cli.stages.inspect.flaws import Mask, grown

_RIM, _STEPS = 2, 150
_PATIENCE, _LEAST_GAIN = 10, 0.01  # so many steps must lower the misfit by this share
_LEAST_GAP = 32  # rows, for which two fits are quicker than one
# A lamp may lie where the clipped share of a pixel's light is this near the greatest around, and at least this.
_NEAR_GREATEST, _LEAST_SHARE = 0.8, 0.15
_BURNT_OUT = (0.8, 0.98)  # between these shares, a pixel comes to be at least as bright as it was recorded


def has_lamps(observed: Observation) -> bool:
    """A clipped star that is fitted as a point is no lamp."""
    return observed.points is None and observed.clipped is not None and bool(np.isfinite(observed.clipped).any())


def without_rim(observed: Observation) -> Observation:
    if not has_lamps(observed):
        return observed
    return replace(observed, values=np.where(grown(_marks(observed), _RIM), np.nan, observed.values))


def missing_light(observed: Observation, psf: Array, image: Array, explained: Array) -> Array:
    """What to add to an `image` whose blur is `explained`."""
    assert observed.clipped is not None
    marks, light = _marks(observed), np.zeros_like(explained)
    lacking = np.where(marks, observed.clipped, observed.values) - explained
    fitted = grown(marks, _RIM) & np.isfinite(lacking)
    below = np.where(marks, np.maximum(observed.clipped - image, 0), 0)
    for box in _boxes(fitted, None if observed.field else psf.shape[1:]):
        field = observed.field and observed.field.moved([int(lines.min()) for lines in box[1:]])
        own = marks[box]
        light[box] = _fitted_light(blur_for(psf, field, own.shape), own, fitted[box], lacking[box], below[box])
    return light


def _fitted_light(blur: Blur, marks: Mask, fitted: Mask, lacking: Array, below: Array) -> Array:
    unit = float(np.abs(lacking[fitted]).max()) or 1.0
    weights, wanted, most = (
        kernels.copy(values, np.float32)
        for values in (fitted, np.where(fitted, lacking / unit, 0), np.where(marks, 0, np.inf))
    )
    share = blur.adjoint(kernels.copy(marks, np.float32))
    allowed = _lamp_places(share, max(blur.reach[1:]))
    least = kernels.copy(np.interp(share, _BURNT_OUT, (0, 1)) * np.pad(below, blur.margins) / unit, np.float32)
    steps = allowed / np.maximum(blur.adjoint(blur.apply(allowed, weights=weights)), 1e-3)
    misfits: list[float] = []

    def descent(light: Array) -> Array | None:
        misses = np.minimum(blur.apply(light) - wanted, most) * weights
        misfits.append(dot(misses, misses))
        if len(misfits) > _PATIENCE and abs(misfits[-1] - misfits[-1 - _PATIENCE]) <= _LEAST_GAIN * misfits[-1]:
            return None
        return steps * blur.adjoint(misses)

    added = fista(least, descent, least, _STEPS)
    return unit * (least + _evenly_coloured(added - least))[blur.frame]


def _marks(observed: Observation) -> Mask:
    assert observed.clipped is not None
    return np.isfinite(observed.clipped)


def _boxes(marks: Mask, reach: tuple[int, ...] | None) -> Iterator[tuple[NDArray[np.intp], ...]]:
    """Indices of bands of rows around them, without the columns that a blur of this `reach`, if it is one, ignores."""
    depths, rows = (np.flatnonzero(marks.any(axes)) for axes in ((0, 2, 3), (0, 1, 3)))
    for band in np.split(rows, 1 + np.flatnonzero(np.diff(rows) > max(reach[1], _LEAST_GAP))) if reach else [rows]:
        used = np.flatnonzero(marks[:, :, band].any((0, 1, 2)))
        spans = [np.arange(at[0], at[-1] + 1) for at in (depths, band, used)]
        if reach:
            spans[2] = spans[2][used[np.searchsorted(used, spans[2])] - spans[2] <= reach[2]]
        yield np.ix_(np.arange(len(marks)), *spans)


def _evenly_coloured(light: Array) -> Array:
    """The channels' mean light, in the colour of its surroundings. Each channel alone has its peaks elsewhere."""
    if len(light) == 1:
        return light
    around = neighbours.smoothed(neighbours.smoothed(neighbours.smoothed(light), 2), 4)
    coloured: Array = light.mean(axis=0) * around / np.maximum(around.mean(axis=0), 1e-12)
    return coloured


def _lamp_places(share: Array, reach: int) -> Array:
    greatest, step = share, 1
    while 3 * step < 2 * reach:
        greatest, step = neighbours.greatest(greatest, step), 2 * step
    return kernels.copy(share > np.maximum(_NEAR_GREATEST * greatest, _LEAST_SHARE), np.float32)
