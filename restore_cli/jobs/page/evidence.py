"""Draw the report's small figures: the PSF, the stars or beads it came from, the confidence map and the residual.

The confidence map gives, for each place, the fraction of the solver's change that seems to be true detail. The residual
is the blurred result minus the input. A PSF that varies over the frame has a kernel at each node of a grid. Codes are
the 8-bit values that are displayed. A recording is a plane, a volume or a set of colours that is solved as a unit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from restore_cli.jobs.page.tone import Codes
from restore_cli.jobs.views import mosaic, residual_in_sigmas, sections
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf import Psf, stacked
from restore_cli.pipeline.records import Residual, Result

# Red, white and blue from ColorBrewer's RdBu scale, which most colour-blind readers can tell apart.
_DIVERGING = np.array([(178, 24, 43), (247, 247, 247), (33, 102, 172)])
_GAP_GREY = 64  # between the parts of a figure, and where there are no data
_RESIDUAL_SIGMAS = 4  # the residual's colour scale runs from minus to plus this many standard deviations of the noise
_MOST_KERNELS = 4  # of a PSF that has one for each channel
_MOST_SOURCES = 25  # stars or beads
_RIM_MARGIN = 2  # pixels of a PSF's dark rim that are kept
_DIVERGING_STEPS = 32  # the colours of a diverging scale are rounded to so many steps, which compress well
_FAINTEST_SHOWN = 0.002  # of a PSF's peak; outer rows and columns that stay below this look black, and are cut off


@dataclass(frozen=True)
class Figure:
    """A small image with a title and a caption. `scale` labels the red end, middle and blue end of its colours."""

    title: str
    caption: str
    codes: Codes
    scale: tuple[str, str, str] | None = None


def figures_of(result: Result, side: int) -> Iterator[Figure]:
    """Yield the figures that a result has, each at most about `side` pixels wide."""
    psf = result.prepared.psf
    if not psf.found_no_blur:
        first_recording = result.prepared.calibration.recordings.items[0]
        aspect = 1 / first_recording.scales[0]  # a voxel's depth over its width
        yield psf_figure(psf, aspect, side)
    if len(psf.sources):  # cut-outs of the stars or beads from which the PSF was measured
        yield _sources_figure(psf, side)
    if result.confidence_map is not None:
        extent = "around the region" if result.prepared.image.region else "over the whole frame"
        caption = f"How much of the solver's change seems real, {extent}. Above 0.5 the change helps."
        yield Figure("Confidence map", caption, _diverging(_subsampled(result.confidence_map, side)), ("0", "0.5", "1"))
    if result.residual and result.tiles:  # there are no tiles if nothing was solved
        yield _residual_figure(result.residual, side)


def psf_figure(psf: Psf, aspect: float, side: int) -> Figure:
    """Draw a PSF's channels side by side, or its nodes as they lie in the frame, in at most `side` pixels.

    `aspect` is a voxel's depth over its width.
    """
    notes = [" x ".join(map(str, psf.kernels[0].shape[::-1])) + " pixels, on a square-root scale."]
    if psf.is_volume:
        notes.append("XY is above XZ.")
    if psf.field:  # the PSF varies over the frame
        nodes = psf.field.kernels[:, :1]  # the first channel of each
        grid = psf.field.grid
        notes.append("It varies over the frame, as laid out here.")
    else:
        kernels = [as_image(kernel) for kernel in psf.kernels[:_MOST_KERNELS]]
        nodes = stacked(kernels)[:, None]  # each channel is laid out as if it were a node
        grid = (1, 1, len(kernels))
        if len(kernels) > 1:
            notes.append("The channels are side by side.")
    bright = _without_dark_rim(nodes.clip(0))
    if bright.shape != nodes.shape:
        notes.append(f"The middle {bright.shape[-1]} x {bright.shape[-2]} pixels are shown.")
    view = mosaic(bright, grid, aspect)[0]
    return Figure("PSF", " ".join(notes), _greys(np.sqrt(_subsampled(view, side))))


def _without_dark_rim(nodes: Array) -> Array:
    """Crop the rows and columns that are dark in every kernel, equally from opposite sides so that the centre stays.

    `nodes` has the shape (nodes, channels, depth, rows, columns).
    """
    is_bright = nodes > _FAINTEST_SHOWN * nodes.max(axis=(2, 3, 4), keepdims=True)
    window = []
    for axis in (3, 4):
        other_axes = tuple(other for other in range(nodes.ndim) if other != axis)
        bright = np.flatnonzero(is_bright.any(axis=other_axes))
        rim = max(0, min(bright[0], nodes.shape[axis] - 1 - bright[-1]) - _RIM_MARGIN)
        window.append(slice(rim, nodes.shape[axis] - rim))
    return nodes[..., window[0], window[1]]


def _sources_figure(psf: Psf, side: int) -> Figure:
    """Lay out the cut-outs of the brightest stars or beads, each scaled from its background to its peak."""
    pitch = max(psf.sources[0].shape) + 1  # with a gap of one pixel
    most_per_row = max(2, side // pitch)
    cutouts = psf.sources[: min(_MOST_SOURCES, most_per_row**2)]
    per_row = math.ceil(math.sqrt(len(cutouts)))
    view = np.full((math.ceil(len(cutouts) / per_row) * pitch - 1, per_row * pitch - 1), np.nan)
    for place, cutout in enumerate(cutouts):
        top = place // per_row * pitch
        left = place % per_row * pitch
        signal = np.maximum(cutout - np.nanmedian(cutout), 0)
        view[top : top + cutout.shape[0], left : left + cutout.shape[1]] = signal / (np.nanmax(signal) or 1)
    caption = f"The brightest {len(cutouts)} of the {psf.origin} that were cut out to measure the PSF."
    return Figure(psf.origin.capitalize(), caption, _greys(np.sqrt(_subsampled(view, side))))


def _residual_figure(residual: Residual, side: int) -> Figure:
    """Show the middle of the residual pixel for pixel, since shrinking would average the noise away."""
    sigmas = residual_in_sigmas(residual)[:1]  # the first channel, with the axes (channel, depth, row, column)
    rows, columns = (slice(max(0, (length - side) // 2), (length + side) // 2) for length in sigmas.shape[2:])
    aspect = 1 / residual.recording.scales[0]  # a voxel's depth over its width
    view = sections(sigmas[:, :, rows, columns], aspect)[0]  # a plane, or a volume's XY section above its XZ section
    view = view[: 2 * side]  # a deep volume's XZ section is cut short
    caption = "The blurred result minus the input, in standard deviations of the noise. It should look like noise."
    is_cropped = sigmas[0, :, rows, columns].shape != residual.recording.shape[1:]
    if is_cropped:
        caption += " This is the middle of what was solved."
    if sigmas.shape[1] > 1:
        caption += " XY is above XZ."
    codes = _diverging(0.5 + view / (2 * _RESIDUAL_SIGMAS))
    return Figure("Residual", caption, codes, (f"-{_RESIDUAL_SIGMAS}", "0", f"+{_RESIDUAL_SIGMAS}"))


def _subsampled(view: Array, side: int) -> Array:
    """Keep every nth row and column, with the least n that leaves neither side longer than `side`."""
    stride = math.ceil(max(view.shape) / side)
    return view[::stride, ::stride]


def _greys(fractions: Array) -> Codes:
    """Turn a plane of values from 0 to 1 into grey codes, of the shape (1, rows, columns)."""
    return np.where(np.isnan(fractions), _GAP_GREY, 255 * fractions.clip(0, 1)).astype(np.uint8)[None]


def _diverging(fractions: Array) -> Codes:
    """Colour a plane from red at 0, through white, to blue at 1. The codes have the shape (3, rows, columns)."""
    rounded = np.rint(_DIVERGING_STEPS * fractions.clip(0, 1)) / _DIVERGING_STEPS
    colours = np.stack([np.interp(rounded, (0, 0.5, 1), stops) for stops in _DIVERGING.T])
    return np.where(np.isnan(colours), _GAP_GREY, colours).astype(np.uint8)
