"""The small pictures behind a verdict: the PSF, its stars or beads, the confidence map and the residual."""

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
_GAP_GREY = 64  # between the parts of a picture, and where there are no data
_SIGMAS = 4  # at the ends of the residual's scale
_MOST_KERNELS = 4  # of a PSF that has one for each channel
_MOST_SOURCES = 25
_FAINTEST_SHOWN = 0.002  # of a PSF's peak; a rim that is all fainter would be black, and is cut off


@dataclass(frozen=True)
class Figure:
    """A picture with its words. `scale` labels the red end, the middle and the blue end of a diverging scale."""

    title: str
    caption: str
    codes: Codes
    scale: tuple[str, str, str] | None = None


def figures_of(result: Result, side: int) -> Iterator[Figure]:
    """Yield the figures that a result has, each at most about `side` pixels wide."""
    psf = result.prepared.psf
    if not psf.found_no_blur:
        yield psf_figure(psf, 1 / result.prepared.calibration.recordings.items[0].scales[0], side)
    if len(psf.sources):
        yield _sources_figure(psf, side)
    if result.confidence_map is not None:
        extent = "around the region" if result.prepared.image.region else "over the whole frame"
        caption = f"How much of the solver's change seems real, {extent}. Above 0.5 the change helps."
        yield Figure("Confidence map", caption, _diverging(_within(result.confidence_map, side)), ("0", "0.5", "1"))
    if result.residual and result.tiles:
        yield _residual_figure(result.residual, side)


def psf_figure(psf: Psf, aspect: float, side: int) -> Figure:
    """Show a PSF's kernels side by side, or its field as it lies. `aspect` is a voxel's depth over its width."""
    notes = [" x ".join(map(str, psf.kernels[0].shape[::-1])) + " pixels, on a square-root scale."]
    if psf.is_volume:
        notes.append("XY is above XZ.")
    if psf.field:
        nodes, grid = psf.field.kernels[:, :1], psf.field.grid
        notes.append("It varies over the frame, as laid out here.")
    else:
        kernels = [as_image(kernel) for kernel in psf.kernels[:_MOST_KERNELS]]
        nodes, grid = stacked(kernels)[:, None], (1, 1, len(kernels))
        if len(kernels) > 1:
            notes.append("The channels are side by side.")
    lit = _without_dark_rim(nodes.clip(0))
    if lit.shape != nodes.shape:
        notes.append(f"The middle {lit.shape[-1]} x {lit.shape[-2]} are shown.")
    image_file = mosaic(lit, grid, aspect)[0]
    return Figure("PSF", " ".join(notes), _greys(np.sqrt(_within(image_file, side))))


def _without_dark_rim(nodes: Array) -> Array:
    """Cut as many rows and columns from each side of the kernels as are dark on both, but for a margin of two."""
    is_lit = nodes > _FAINTEST_SHOWN * nodes.max(axis=(2, 3, 4), keepdims=True)
    window = []
    for axis in (3, 4):
        lit = np.flatnonzero(is_lit.any(axis=tuple(other for other in range(5) if other != axis)))
        rim = max(0, min(lit[0], nodes.shape[axis] - 1 - lit[-1]) - 2)
        window.append(slice(rim, nodes.shape[axis] - rim))
    return nodes[..., window[0], window[1]]


def _sources_figure(psf: Psf, side: int) -> Figure:
    """Lay out the cut-outs of the brightest stars or beads, each from its own background to its own peak."""
    pitch = max(psf.sources[0].shape) + 1
    cutouts = psf.sources[: min(_MOST_SOURCES, max(2, side // pitch) ** 2)]
    across = math.ceil(math.sqrt(len(cutouts)))
    image_file = np.full((math.ceil(len(cutouts) / across) * pitch - 1, across * pitch - 1), np.nan)
    for place, cutout in enumerate(cutouts):
        top, left = place // across * pitch, place % across * pitch
        signal = np.maximum(cutout - np.nanmedian(cutout), 0)
        image_file[top : top + cutout.shape[0], left : left + cutout.shape[1]] = signal / (np.nanmax(signal) or 1)
    caption = f"The brightest {len(cutouts)} of the {psf.origin} that were cut out to measure the PSF."
    return Figure(psf.origin.capitalize(), caption, _greys(np.sqrt(_within(image_file, side))))


def _residual_figure(residual: Residual, side: int) -> Figure:
    """Show the middle of the residual pixel for pixel, since shrinking would average the noise away."""
    sigmas = residual_in_sigmas(residual)[:1]
    rows, columns = (slice(max(0, (length - side) // 2), (length + side) // 2) for length in sigmas.shape[2:])
    image_file = sections(sigmas[:, :, rows, columns], 1 / residual.recording.scales[0])[0][: 2 * side]
    caption = "The blurred model less the input, in sigmas of the noise. It should look like noise."
    if sigmas[0, :, rows, columns].shape != residual.recording.shape[1:]:
        caption += " This is the middle of what was solved."
    if sigmas.shape[1] > 1:
        caption += " XY is above XZ."
    return Figure(
        "Residual", caption, _diverging(0.5 + image_file / (2 * _SIGMAS)), (f"-{_SIGMAS}", "0", f"+{_SIGMAS}")
    )


def _within(image_file: Array, side: int) -> Array:
    """Keep every so many rows and columns, so that neither side is longer than `side`."""
    stride = math.ceil(max(image_file.shape) / side)
    return image_file[::stride, ::stride]


def _greys(shares: Array) -> Codes:
    return np.where(np.isnan(shares), _GAP_GREY, 255 * shares.clip(0, 1)).astype(np.uint8)[None]


def _diverging(shares: Array) -> Codes:
    """Colour shares from red at 0, through white, to blue at 1. They are rounded to 33 levels, which compress well."""
    rounded = np.rint(32 * shares.clip(0, 1)) / 32
    colours = np.stack([np.interp(rounded, (0, 0.5, 1), stops) for stops in _DIVERGING.T])
    return np.where(np.isnan(colours), _GAP_GREY, colours).astype(np.uint8)
