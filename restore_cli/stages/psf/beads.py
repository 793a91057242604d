"""The PSF as the robust average of a picture's beads, each moved to the origin to a fraction of a pixel."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.data.stack import WHOLE
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.psf.cutouts import cut_out, focal_rim, median_of
from restore_cli.stages.psf.point_sources import Field, described, find_sources, require_enough

_POINT = np.ones((1, 1, 1, 1))
_FEWEST_TRIED, _MOST_SOURCES, _MOST_VOXELS = 5, 100, 2 * 10**7
# How far the PSF reaches, in widths. Out of focus, light spreads far.
_PLANE_REACH, _VOLUME_REACH, _DEPTH_REACH, _LEAST_REACH = 3.5, 15, 8, 2
_NEIGHBOUR_REACH = 2.0
_ODD, _OUTLYING, _MISMATCH = 3, 4, 0.1
_TRUSTED = 3  # sigmas of the average's noise, below which it is smoothed


class _Cutout(NamedTuple):
    values: Array  # NaN where a neighbour lies, or the frame ends
    flux: float  # of its core


def psf_of_beads(image: Array, size: int | None, planes: int | None) -> Psf:
    """`image` has depth, rows and columns."""
    field, noise = find_sources(image), measure_noise([image[:: 1 + len(image) // 8]])
    require_enough(len(field.chosen), 1, "beads")
    floor = find_background(lambda window: image[None, *window], (1, *image.shape), _POINT, noise, -math.inf)
    light = image - floor[WHOLE][0].astype(image.dtype)
    reach = _reach(field, light.shape, size, planes)
    offsets = np.ogrid[tuple(slice(-half, half + 1) for half in reach)]
    distance = np.sqrt(sum((at / width) ** 2 for at, width in zip(offsets, field.fwhm, strict=True)))
    most = min(_MOST_SOURCES, max(_FEWEST_TRIED, _MOST_VOXELS // distance.size))
    cutouts = [cutout for index in field.chosen[:most] if (cutout := _centred(light, field, index, distance))]
    require_enough(len(cutouts), 1, "beads")

    cutouts = _without_odd_ones(cutouts, distance < 1.5, noise.finest)
    kernel, error = _average(cutouts, noise.finest)
    kernel = _without_noise(kernel - focal_rim(kernel).mean(), error)
    return described(kernel[0] if len(kernel) == 1 else kernel, "beads", len(cutouts))


def _reach(field: Field, shape: tuple[int, ...], size: int | None, planes: int | None) -> list[int]:
    """Along each axis. In a volume, no further than halfway to the usual nearest source."""
    depth, fwhm = shape[0], field.fwhm
    across = (_PLANE_REACH if depth == 1 else _VOLUME_REACH) * fwhm[1:].max()
    if depth > 1 and len(field.chosen) > 1:
        places = field.peaks[field.chosen, 1:]
        nearest = np.sort(np.linalg.norm(places[:, None] - places, axis=2), axis=1)[:, 1]
        across = min(across, max(float(np.median(nearest)) / 2, _PLANE_REACH * fwhm[1:].max()))
    deep = planes // 2 if planes else min(math.ceil(_DEPTH_REACH * fwhm[0]), (depth - 1) // 2)
    side = min(size // 2 if size else math.ceil(across), min(shape[1:]) // 2)
    return [min(deep, depth - 1), *[max(side, _LEAST_REACH)] * 2]


def _centred(light: Array, field: Field, index: int, distance: Array) -> _Cutout | None:
    reach, peak = np.array(distance.shape) // 2, np.rint(field.peaks[index]).astype(int)
    values = cut_out(light, peak, reach)
    if np.isnan(values[distance < 0.8]).any():
        return None
    unknown, places = np.isnan(values), np.indices(values.shape) - reach[:, None, None, None]
    others = field.peaks[(np.abs(field.peaks - peak) <= reach + field.fwhm).all(axis=1)] - peak
    for other in others if len(light) == 1 else []:  # in a volume, the rings out of focus are peaks too
        if np.abs(other).max() > 0.5:
            apart = np.linalg.norm((places.T - other) / field.fwhm, axis=-1).T
            unknown |= (apart < _NEIGHBOUR_REACH) & (apart < distance) & (distance > 1)
    if unknown.any():  # with their nearest known value, so that the shift does not ring
        values = values[*ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)]

    centre = np.zeros(3)
    for _ in range(8):  # the centroid in a Gaussian window as wide as the source, which goes half the way each time
        window = np.exp(-4 * math.log(2) * np.sum(((places.T - centre) / field.fwhm) ** 2, axis=-1)).T
        if not (flux := float(np.sum(window * values))) > 0:
            return None
        centre += 1.8 * (np.tensordot(places, window * values, 3) / flux - centre)
    if np.abs(centre).max() > 1.5:
        return None
    moved = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(values), -centre)).real
    return _Cutout(np.where(unknown, np.nan, moved), flux)


def _without_odd_ones(cutouts: list[_Cutout], core: Mask, noise: float) -> list[_Cutout]:
    """A clump of beads differs from the median by more than its noise explains."""
    shapes = np.array([cutout.values[core] / cutout.flux for cutout in cutouts])
    misses = np.sqrt(np.nanmean((shapes - median_of(shapes)) ** 2, axis=1))
    allowed = _ODD * np.hypot(np.median(misses), [noise / cutout.flux for cutout in cutouts])
    return [cutout for cutout, is_usual in zip(cutouts, misses <= allowed, strict=True) if is_usual]


def _average(cutouts: list[_Cutout], noise: float) -> tuple[Array, float]:
    """Weighted by brightness, without the values that stray from the median; and its noise."""
    fluxes = np.array([cutout.flux for cutout in cutouts]).reshape(-1, 1, 1, 1)
    shapes = np.array([cutout.values for cutout in cutouts]) / fluxes
    median = median_of(shapes)
    spread = np.hypot(noise / fluxes, np.hypot(_MISMATCH * median, noise / np.median(fluxes)))
    weights = fluxes * (np.abs(shapes - median) <= _OUTLYING * spread)
    total = weights.sum(axis=0)
    mean = np.where(total > 0, np.sum(weights * np.nan_to_num(shapes), axis=0) / np.maximum(total, 1e-300), median)
    return mean, noise * math.sqrt(len(cutouts)) / float(fluxes.sum())


def _without_noise(kernel: Array, noise: float) -> Array:
    """Clipping the noise at zero would add a haze, so the faint parts are smoothed first."""
    for sigma in (1, 2.5):
        smooth = ndimage.gaussian_filter(kernel, (0, sigma, sigma), mode="nearest")
        kernel, noise = np.where(smooth < _TRUSTED * noise, smooth, kernel), noise / 3
    return np.maximum(kernel, 0)
