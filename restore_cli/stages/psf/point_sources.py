"""Finds the stars or the beads in a plane or a volume: the peaks that are alike, alone and not clipped.

Each is measured on its own background, by the outline at half its height. So it may be a ring or a trail, on a galaxy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.observation import filled
from restore_cli.model.psf import Psf, describe
from restore_cli.model.psf.figures import fwhm_of
from restore_cli.stages.stars.detection import local_scatter

_SEEN, _USABLE = 5, 12  # sigmas of the noise and the structure around: to count as a neighbour, and as a source
_FINE, _BROAD, _BLOCK = 1.0, 6.0, 48  # pixels: peaks are sought between two smoothings, against the scatter in a block
_MOST_PEAKS, _REACH = 400, 24
_NARROWEST = 1.1  # pixels; less is a hot pixel or a cosmic ray
_ALIKE, _BY_PHASE = 0.15, 0.4  # by how much a width may differ from the usual: a share, and pixels
_ENOUGH = 5
_CROWDING, _CLEARANCE = 0.1, 2.0  # a neighbour of this relative height must be this many widths away


class Field(NamedTuple):
    """`peaks` are all that were seen, from the brightest down, and `chosen` indexes the sources."""

    peaks: Array
    chosen: list[int]
    fwhm: Array  # along each axis
    clear_peaks: int = 0  # how many were looked at
    growth: float = 1.0  # the width of the brightest few, over the usual one
    thickness: float = 1.0  # the width of a ring's band, or across a trail; for a round source, its own
    lone: Sequence[int] = ()  # the sources, and any others that would be if the PSF varies


class _Outline(NamedTuple):
    centre: Array
    widths: Array
    thickness: float


def find_sources(image: Array) -> Field:
    """`image` has depth, rows and columns, with NaN where a pixel is left out or clipped."""
    pixels, heights, is_clear = _peaks(image)
    peaks, is_own, outlines = pixels.astype(float), np.ones(len(pixels), bool), {}
    for index in np.flatnonzero(is_clear)[:_MOST_PEAKS].tolist():
        if is_own[index] and (outline := _outline(image, pixels[index])):
            is_own[index + 1 :] &= np.linalg.norm((peaks[index + 1 :] - outline.centre) / outline.widths, axis=1) > 0.6
            peaks[index] = outline.centre
            if outline.widths[1:].min() > _NARROWEST:
                outlines[int(np.count_nonzero(is_own[:index]))] = outline
    peaks, heights, clear = peaks[is_own], heights[is_own], int(np.count_nonzero((is_clear & is_own)[:_MOST_PEAKS]))
    if not outlines:
        return Field(peaks, [], np.ones(3))
    measured = np.array([outline.widths for outline in outlines.values()])
    fwhm = _usual(measured, heights[list(outlines)])

    def is_alone(index: int) -> bool:
        near = np.linalg.norm((peaks - peaks[index]) / fwhm, axis=1) < _CLEARANCE
        return int(np.count_nonzero(near & (heights > _CROWDING * heights[index]))) == 1

    chosen = [index for index, own in outlines.items() if _are_alike(own.widths, fwhm) and is_alone(index)]
    third = max(1, len(measured) // 3)
    growth = float(np.median(measured[:third, 1:]) / np.median(measured[-third:, 1:]))
    thickness = float(np.median([outlines[index].thickness for index in chosen or outlines]))
    lone = [
        index for index, own in outlines.items() if (np.abs(np.log2(own.widths / fwhm)) < 1).all() and is_alone(index)
    ]
    return Field(peaks, chosen, fwhm, clear, growth, min(thickness, *fwhm[1:]), lone)


def require_enough(count: int, fewest: int, kind: str) -> None:
    if count < fewest:
        raise DataError(
            f"Found {count} isolated, unsaturated {kind}, and {fewest} or more are needed. Take the PSF from "
            f"another picture with `restore psf {kind} --from`, or give a shape such as moffat:3 or gaussian:2."
        )


def described(kernel: Array, kind: str, count: int) -> Psf:
    fwhm = describe(kernel)["fwhm"]
    summary = (
        f"the average of {count} {kind}, {' x '.join(f'{width:.3g}' for width in fwhm)} pixels wide at half its height"
    )
    few = f"Only {count} of the {kind} could be used, so the PSF is noisy. A field with more would be better."
    return Psf([kernel], [few] * (count < _ENOUGH), {"kind": kind, "sources": count, "fwhm": fwhm, "summary": summary})


def _peaks(image: Array) -> tuple[NDArray[np.intp], Array, NDArray[np.bool_]]:
    """From the brightest down: their pixels, their heights, and which are clear enough to be measured."""
    known = np.isfinite(image)
    detail = ndimage.gaussian_filter(filled(image[None])[0], (0.7, _FINE, _FINE))
    detail -= ndimage.gaussian_filter(detail, (0, _BROAD, _BROAD), truncate=3)
    is_peak = (detail == ndimage.maximum_filter(detail, (3, 5, 5))) & known
    focal = int(detail.max(axis=(1, 2)).argmax())
    scatter = local_scatter(np.diff(detail[focal], axis=0, prepend=detail[focal, :1]) * 2, _BLOCK, known[focal])
    pixels = np.argwhere(is_peak & (detail > _SEEN * scatter))
    pixels = pixels[np.argsort(-detail[*pixels.T], kind="stable")]
    return pixels, detail[*pixels.T], detail[*pixels.T] > _USABLE * scatter[*pixels.T[1:]]


def _outline(image: Array, peak: NDArray[np.intp]) -> _Outline | None:
    """None if it touches the frame's edge or a pixel that is left out, or is too large to be a point."""
    first = np.maximum(peak - _REACH, 0)
    values, at = image[*map(slice, first, peak + _REACH + 1)], peak - first
    top = np.nanmax(values[*map(slice, np.maximum(at - 1, 0), at + 2)])
    radii = np.hypot(*(np.indices(values.shape[1:]) - at[1:, None, None]))
    radius, inside = float(_REACH), np.zeros(values.shape, bool)
    for _ in range(2):  # the background is that of a ring, which closes in on the source
        ring = values[at[0]][np.abs(radii - radius) < 2]
        if not np.isfinite(ring).any():
            return None
        light = values - (level := np.nanmedian(ring))
        islands = ndimage.label(~(light < (top - level) / 2), np.ones((3, 3, 3)))[0]
        inside = islands == (islands[*at] or -1)
        radius = min(2 * float(np.max(radii, where=inside.any(axis=0), initial=0)) + 3, _REACH)
    if not inside.any() or np.isnan(values[inside]).any():
        return None
    box = ndimage.find_objects(inside.view(np.int8))[0]
    if any(side > 1 and (part.start == 0 or part.stop == side) for part, side in zip(box, values.shape, strict=True)):
        return None
    box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
    own = np.nan_to_num(light[box]) * ndimage.binary_dilation(inside[box])
    widths = [fwhm_of(np.moveaxis(own, axis, 0).max(axis=(1, 2))) for axis in range(3)]
    centre = first + [part.start for part in box] + ndimage.center_of_mass(own.clip(0))
    return _Outline(centre, np.array(widths), 2 * float(ndimage.distance_transform_edt(inside[box].any(axis=0)).max()))


def _are_alike(widths: Array, usual: Array) -> NDArray[np.bool_]:
    return np.asarray((np.abs(widths - usual) < _ALIKE * usual + _BY_PHASE).all(axis=-1))


def _usual(widths: Array, heights: Array) -> Array:
    """The median of the family of like widths that has most votes. Specks are many, so the bright count for more."""
    alike = _are_alike(widths[None], widths[:, None])
    votes = np.sqrt(np.minimum(heights, heights[min(3, len(heights) - 1)]))
    usual: Array = np.median(widths[alike[np.argmax(alike @ votes)]], axis=0)
    return usual
