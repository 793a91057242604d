"""Finds the stars or the beads that a PSF can be measured from: the peaks that are alike, isolated and not clipped.

No PSF is known yet, and a source may be a ring or a trail, or lie on a galaxy. So each peak is measured by its outline
at half its height above the local background. The peaks then vote on a width, the bright ones with more weight. The
winner is called the usual width, and is taken to be the width of a point source.

Images have the shape (depth, rows, columns), and positions and widths are in pixels along those three axes. FWHM is
the full width at half maximum. The scatter is the local, robust standard deviation of the filtered image in which
peaks are sought. The constants are heuristics.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.convolution import gaussian_smoothed
from restore_cli.model.observation import inpainted
from restore_cli.model.psf import Psf, describe
from restore_cli.model.psf.figures import fwhm_of
from restore_cli.stages.inspect.neighbours import greatest
from restore_cli.stages.stars.detection import local_scatter

# Peaks are sought in the difference of two Gaussian smoothings. These are their sigmas along each axis, in pixels.
_FINE_SIGMA = 1.0
_FINE_DEPTH_SIGMA = 0.7
_BROAD_SIGMA = 6.0
# The side, in pixels, of the blocks in which the scatter is measured.
_SCATTER_BLOCK = 48
# A peak of this many times the scatter is detected, and so can disturb a source as its neighbour.
_DETECTION_SIGMAS = 5
# A peak of this many times the scatter is clear enough to be measured.
_CLEAR_SIGMAS = 12
# The most peaks that are measured, from the brightest down.
_MOST_PEAKS = 400

# An outline must lie within this many pixels of its peak.
_OUTLINE_REACH = 24
# The background is the median on a ring, which extends this many pixels to either side of its radius.
_RING_HALF_WIDTH = 2
# The ring's radius is twice that of the outline, plus this many pixels.
_RING_MARGIN = 3
# A fainter peak within this many FWHM of a source's centre is a part of that source.
_SAME_SOURCE_FWHMS = 0.6
# A peak with a FWHM of no more than this many pixels is a hot pixel or a cosmic ray.
_NARROWEST_FWHM = 1.1

# A width is like the usual width w if  |width - w| < 0.15 w + 0.4 pixels.  The second term is there because
# a measured width depends on where the source lies within its pixel.
_WIDTH_TOLERANCE = 0.15
_SAMPLING_TOLERANCE = 0.4
# In the vote on the usual width, heights are capped at that of the peak with this index: the fourth brightest.
_VOTE_CAP_RANK = 3
# A neighbour disturbs a source if it has more than 0.1 of the source's height, and lies within 2 FWHM.
_DISTURBING_HEIGHT = 0.1
_CLEARANCE_FWHMS = 2.0
# A PSF from fewer sources than this draws a warning.
_ENOUGH_SOURCES = 5


class PointSources(NamedTuple):
    """The peaks of an image, and which of them are point sources."""

    peaks: Array  # the positions of all that were detected, from the brightest down
    chosen: list[int]  # the indices in `peaks` of those that are isolated and have the usual width
    fwhm: Array  # the usual width along each axis
    clear_count: int = 0  # how many peaks were clear enough to be measured
    # (the median width of the brightest third of the measured peaks) / (that of the faintest third)
    bright_to_faint_width: float = 1.0
    thickness: float = 1.0  # the width of a ring's band, or across a trail; for a round source, its FWHM
    # Like `chosen`, but a width need only be within a factor of 2 of the usual one. This suits a PSF that varies.
    loosely_chosen: Sequence[int] = ()


class Outline(NamedTuple):
    """The measurements of a source's region above half its height."""

    centre: Array
    widths: Array  # the FWHM along each axis
    thickness: float  # the diameter of the largest disc that fits within it


class DetectedPeaks(NamedTuple):
    """The peaks of an image, from the brightest down, before any is taken for a point source."""

    peaks: Array  # their positions
    heights: Array  # in the filtered image
    outlines: dict[int, Outline]  # of the peaks that could be point sources, by their index in `peaks`
    clear_count: int  # how many peaks were clear enough to be measured


def find_sources(image: Array) -> PointSources:
    """Find the point sources of an image, which is NaN where a pixel is left out or clipped."""
    return choose_point_sources(detect_and_outline(image))


def detect_and_outline(image: Array) -> DetectedPeaks:
    """Detect the peaks of an image, and outline the clear ones."""
    pixels, heights, is_clear = _detect_peaks(image)
    peaks, is_distinct, outlines = _measure_peaks(image, pixels, is_clear)
    clear_count = int(np.count_nonzero((is_clear & is_distinct)[:_MOST_PEAKS]))
    return DetectedPeaks(peaks, heights[is_distinct], outlines, clear_count)


def choose_point_sources(detected: DetectedPeaks, point_fwhm: Array | None = None) -> PointSources:
    """Choose the isolated sources that have the FWHM of a point, which by default is the usual width."""
    peaks, heights, outlines, clear_count = detected
    if not outlines:
        return PointSources(peaks, chosen=[], fwhm=np.ones(3))
    widths = np.array([outline.widths for outline in outlines.values()])
    fwhm = _usual_width(widths, heights[list(outlines)]) if point_fwhm is None else point_fwhm

    def is_isolated(index: int) -> bool:
        is_near = np.linalg.norm((peaks - peaks[index]) / fwhm, axis=1) < _CLEARANCE_FWHMS
        is_bright = heights > _DISTURBING_HEIGHT * heights[index]
        return int(np.count_nonzero(is_near & is_bright)) == 1  # the peak itself

    def is_within_factor_of_two(outline: Outline) -> bool:
        return bool((np.abs(np.log2(outline.widths / fwhm)) < 1).all())

    chosen = [index for index, outline in outlines.items() if _are_alike(outline.widths, fwhm) and is_isolated(index)]
    loosely_chosen = [
        index for index, outline in outlines.items() if is_within_factor_of_two(outline) and is_isolated(index)
    ]
    third = max(1, len(widths) // 3)  # `widths` runs from the brightest peak down
    lateral_widths = widths[:, 1:]
    thickness = float(np.median([outlines[index].thickness for index in chosen or outlines]))
    return PointSources(
        peaks=peaks,
        chosen=chosen,
        fwhm=fwhm,
        clear_count=clear_count,
        bright_to_faint_width=float(np.median(lateral_widths[:third]) / np.median(lateral_widths[-third:])),
        thickness=min(thickness, *fwhm[1:]),
        loosely_chosen=loosely_chosen,
    )


def require_any(count: int, kind: str) -> None:
    """Raise a DataError if no sources were found. `kind` is "stars" or "beads"."""
    if not count:
        raise DataError(
            f"Found no isolated, unsaturated {kind}. Take the PSF from another image with "
            f"`restore psf {kind} --from`, or give a shape such as moffat:3 or gaussian:2."
        )


def psf_record(kernel: Array, kind: str, count: int, cutouts: Sequence[Array] = ()) -> Psf:
    """Return the average of `count` "stars" or "beads" as a `Psf`, with its record for the log and any warning."""
    fwhm = describe(kernel)["fwhm"]
    widths = " x ".join(f"{width:.3g}" for width in fwhm)
    summary = f"the average of {count} {kind}, {widths} pixels wide at half its height"
    if count == 1:
        summary = f"one {kind.removesuffix('s')}, {widths} pixels wide at half its height"
    warnings = []
    if count < _ENOUGH_SOURCES:
        warnings.append(
            f"Only {count} of the {kind} could be used, so the PSF is noisy. A field with more would be better."
        )
    facts = {"kind": kind, "sources": count, "fwhm": fwhm, "summary": summary}
    return Psf([kernel], warnings, estimate=facts, sources=cutouts)


def _detect_peaks(image: Array) -> tuple[NDArray[np.intp], Array, NDArray[np.bool_]]:
    """Return the peaks from the brightest down: their pixels, their heights, and which are clear enough to measure."""
    known = np.isfinite(image)
    detail = gaussian_smoothed(inpainted(image[None])[0], _FINE_SIGMA)
    if len(image) > 1:
        detail = ndimage.gaussian_filter1d(detail, _FINE_DEPTH_SIGMA, axis=0)
    detail -= gaussian_smoothed(detail, _BROAD_SIGMA, reach_sigmas=3)
    # A peak is the greatest of 5 x 5 pixels in its own slice and the two beside it. `greatest` is a 3 x 3 maximum.
    highest = greatest(greatest(detail))
    if len(image) > 1:
        highest = ndimage.maximum_filter1d(highest, 3, axis=0)
    is_peak = (detail == highest) & known

    # The scatter is measured in the brightest peak's slice. The differences between rows are used, since smooth
    # structure adds little to them. After the smoothing, neighbouring rows share much of their noise, so their
    # differences understate it. The factor 2 makes up for that.
    focal = int(detail.max(axis=(1, 2)).argmax())
    plane = detail[focal]
    scatter = local_scatter(np.diff(plane, axis=0, prepend=plane[:1]) * 2, _SCATTER_BLOCK, known[focal])

    pixels = np.argwhere(is_peak & (detail > _DETECTION_SIGMAS * scatter))
    pixels = pixels[np.argsort(-detail[*pixels.T], kind="stable")]
    heights = detail[*pixels.T]
    _, rows, columns = pixels.T
    return pixels, heights, heights > _CLEAR_SIGMAS * scatter[rows, columns]


def _measure_peaks(
    image: Array, pixels: NDArray[np.intp], is_clear: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_], dict[int, Outline]]:
    """Outline the clear peaks, and drop those that are only parts of a brighter source, such as a ring.

    The peaks that are left are called distinct. The three results are:

    - the positions of the distinct peaks;
    - a mask over `pixels`, which is true for the distinct peaks;
    - the outlines that could be those of point sources, keyed by the index in the first result.
    """
    peaks = pixels.astype(float)
    is_distinct = np.ones(len(pixels), bool)
    outlines = {}
    for index in np.flatnonzero(is_clear)[:_MOST_PEAKS].tolist():
        outline = _outline(image, pixels[index]) if is_distinct[index] else None
        if outline is None:
            continue
        peaks[index] = outline.centre
        fainter = slice(index + 1, None)
        distances = np.linalg.norm((peaks[fainter] - outline.centre) / outline.widths, axis=1)
        is_distinct[fainter] &= distances > _SAME_SOURCE_FWHMS
        if outline.widths[1:].min() > _NARROWEST_FWHM:
            index_among_distinct = int(np.count_nonzero(is_distinct[:index]))
            outlines[index_among_distinct] = outline
    return peaks[is_distinct], is_distinct, outlines


def _outline(image: Array, pixel: NDArray[np.intp]) -> Outline | None:
    """Measure the connected region around a peak that is above half its height.

    Return None if the region touches the frame's edge or a pixel that is left out, or is too large for a point source.
    """
    corner = np.maximum(pixel - _OUTLINE_REACH, 0)
    values = image[*map(slice, corner, pixel + _OUTLINE_REACH + 1)]
    peak = pixel - corner
    top = np.nanmax(values[*map(slice, np.maximum(peak - 1, 0), peak + 2)])  # within one pixel of the peak
    radii = np.hypot(*(np.indices(values.shape[1:]) - peak[1:, None, None]))

    ring_radius = float(_OUTLINE_REACH)
    for _ in range(2):  # the first pass finds the source's size, and the second uses a ring just around the source
        ring = values[peak[0]][np.abs(radii - ring_radius) < _RING_HALF_WIDTH]
        if not np.isfinite(ring).any():
            return None
        background = np.nanmedian(ring)
        signal = values - background
        is_high_or_unknown = ~(signal < (top - background) / 2)  # a comparison with NaN is false
        islands, _ = ndimage.label(is_high_or_unknown, np.ones((3, 3, 3)))
        inside = is_high_or_unknown & (islands == islands[*peak])
        outline_radius = float(np.max(radii, where=inside.any(axis=0), initial=0))
        ring_radius = min(2 * outline_radius + _RING_MARGIN, _OUTLINE_REACH)
    if not inside.any() or np.isnan(values[inside]).any():
        return None

    box = ndimage.find_objects(inside.view(np.int8))[0]
    for span, side in zip(box, values.shape, strict=True):
        touches_edge = span.start == 0 or span.stop == side
        if side > 1 and touches_edge:
            return None
    # One more pixel all round lets the widths be interpolated.
    box = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box)
    source = np.nan_to_num(signal[box]) * ndimage.binary_dilation(inside[box])
    # The width along an axis is that of the maximum projection onto that axis.
    widths = [fwhm_of(np.moveaxis(source, axis, 0).max(axis=(1, 2))) for axis in range(3)]
    centre = corner + [span.start for span in box] + ndimage.center_of_mass(source.clip(0))
    thickness = 2 * float(ndimage.distance_transform_edt(inside[box].any(axis=0)).max())
    return Outline(centre, np.array(widths), thickness)


def _are_alike(widths: Array, usual: Array) -> NDArray[np.bool_]:
    """Tell whether widths are near the usual ones. The arrays' last dimension holds the three axes of the image."""
    return np.asarray((np.abs(widths - usual) < _WIDTH_TOLERANCE * usual + _SAMPLING_TOLERANCE).all(axis=-1))


def _usual_width(widths: Array, heights: Array) -> Array:
    """Return the median of the group of similar widths that has most votes.

    The peaks must be listed from the brightest down. Each votes with the square root of its height, so that the many
    faint specks of noise do not outvote the sources.
    """
    are_alike = _are_alike(widths[None], widths[:, None])  # row i marks the peaks whose widths are like peak i's
    height_cap = heights[min(_VOTE_CAP_RANK, len(heights) - 1)]
    votes = np.sqrt(np.minimum(heights, height_cap))
    winners = are_alike[np.argmax(are_alike @ votes)]
    usual: Array = np.median(widths[winners], axis=0)
    return usual
