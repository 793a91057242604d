"""Give clipped highlights, such as the lamps in a night photograph, their missing flux back.

Any clipped highlight is called a "lamp", and its "rim" is the band of two pixels around its clipped pixels. A clipped
pixel is known only to be at least as bright as the clipping level.

The main solve's penalty keeps a lamp too dim to account for its bright rim, and the solve would add speckle to make up
the difference. `without_rim` therefore leaves the rim out of the solve, along with the clipped pixels. A smooth, round
PSF gives a soft rim that causes no speckle, so for such a PSF pipeline/tile_job.py does not call `without_rim`.

After the solve, whether or not the rim was left out, `missing_flux` fits an added image f with no penalty:

    minimise  sum over the rim of (K f - d)^2  +  sum over the clipped pixels of min(K f - d, 0)^2,   f >= floor.

K is the blur, and the deficit d is the data less the blurred solution. The first sum fits the rim. The second only
penalises a clipped pixel for being darker than the clipping level. The floor is zero, except deep inside a clipped
region, where it brings the image up to the clipping level.

A pixel's "clipped share" is the fraction of its blurred flux that falls on clipped pixels. f may rise above the floor
only where the clipped share is both above 15% and near its local maximum.

An `Observation` holds the data. Its `values` are NaN at the clipped pixels, and its array `clipped` has the recorded
value at those pixels and NaN at all others. Its `points` are stars that were fitted separately, and its `field`
describes a PSF that varies over the frame. `points` and `field` may be None.

Images and masks have the axes (channel, depth, row, column). The constants are heuristics.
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
from restore_cli.stages.inspect.flaws import Mask, dilated

_RIM_WIDTH = 2  # pixels around the clipped ones
_MIN_ROW_GAP = 32  # rows; groups of lamps that are further apart are fitted separately, which is quicker

# The iteration.
_MAX_STEPS = 150
_STALL_STEPS = 10  # over which the change of the misfit is measured
_STALL_TOLERANCE = 0.01  # the fit stops once that change is at most this fraction of the misfit
_MIN_CURVATURE = 1e-3  # limits the step length at a pixel that has hardly any effect on the fitted data

# Thresholds on a pixel's clipped share.
_MIN_LAMP_SHARE = 0.15  # the least clipped share of a pixel that may hold a lamp
_NEAR_PEAK = 0.8  # that share must also be this fraction of the greatest share in the pixel's neighbourhood
# The neighbourhood's radius is 2^k - 1 pixels, for the least 2^k that reaches this fraction of the PSF's longer side.
_PEAK_RADIUS_PER_PSF_SIDE = 2 / 3
_FLOOR_START_SHARE = 0.8  # the clipped share at which the floor begins to rise from zero
_FLOOR_FULL_SHARE = 0.98  # the clipped share from which a pixel is at least as bright as it was recorded

_COLOUR_SMOOTHING_STEPS = (1, 2, 4)  # pixels between the taps of the filters that average a lamp's colour
_MIN_LUMINANCE = 1e-12  # avoids a division by zero where nothing is added


def has_lamps(observed: Observation) -> bool:
    """Tell whether there are clipped highlights to restore. This is always false if stars were fitted as points."""
    return observed.points is None and observed.clipped is not None and bool(np.isfinite(observed.clipped).any())


def without_rim(observed: Observation) -> Observation:
    """Return the observation with the rim around its clipped highlights left out too."""
    if not has_lamps(observed):
        return observed
    left_out = dilated(_clipped_mask(observed), _RIM_WIDTH)
    return replace(observed, values=np.where(left_out, np.nan, observed.values))


def missing_flux(observed: Observation, psf: Array, image: Array, reblurred: Array) -> Array:
    """Return the flux to add to a restored `image`, so that it explains the clipped highlights and their rims.

    `reblurred` is the blurred `image`. Both have the shape of the data, and `observed` still has its rim.
    """
    assert observed.clipped is not None
    is_clipped = _clipped_mask(observed)
    added = np.zeros_like(reblurred)
    deficit = np.where(is_clipped, observed.clipped, observed.values) - reblurred
    is_fitted = dilated(is_clipped, _RIM_WIDTH) & np.isfinite(deficit)
    below_clipping = np.where(is_clipped, np.maximum(observed.clipped - image, 0), 0)

    # To save time, the empty rows and columns between lamps are dropped. That changes the lamps' coordinates, so it
    # cannot be done under a PSF that varies over the frame.
    for box in _boxes(is_fitted, psf.shape[1:], drop_gaps=not observed.field):
        psf_field = None
        if observed.field:
            corner = [int(indices.min()) for indices in box[1:]]
            psf_field = observed.field.moved(corner)  # into the box's coordinates
        clipped_in_box = is_clipped[box]
        added[box] = _fit_lamps(
            blur_for(psf, psf_field, clipped_in_box.shape),
            clipped_in_box,
            is_fitted[box],
            deficit[box],
            below_clipping[box],
        )
    return added


def _fit_lamps(blur: Blur, is_clipped: Mask, is_fitted: Mask, deficit: Array, below_clipping: Array) -> Array:
    """Fit the added image within one box, by accelerated projected gradients in single precision.

    `is_fitted` marks the clipped pixels and their rim. `below_clipping` is how far the restored image lies below the
    clipping level at the clipped pixels.
    """
    scale = float(np.abs(deficit[is_fitted]).max()) or 1.0
    weights = kernels.copy(is_fitted, np.float32)
    target = kernels.copy(np.where(is_fitted, deficit / scale, 0), np.float32)
    # Capping a clipped pixel's residual at 0 lets that pixel exceed the clipping level at no cost.
    max_residual = kernels.copy(np.where(is_clipped, 0, np.inf), np.float32)

    clipped_share = blur.adjoint(kernels.copy(is_clipped, np.float32))
    psf_side = max(blur.psf_shape[1:])
    may_be_lamp = _lamp_support(clipped_share, psf_side)
    # Flux also blurs into the box from outside, so the added image has `blur.margins` around the box. Indexing with
    # `blur.frame` crops the margins off.
    floor = kernels.copy(_floor(clipped_share, np.pad(below_clipping, blur.margins)) / scale, np.float32)
    # A pixel's step length is 1 / (its row sum of the Hessian K'WK), for the `weights` W. The sums run over the pixels
    # that may hold a lamp, and all other pixels have the step length 0.
    step_lengths = may_be_lamp / np.maximum(blur.adjoint(blur.apply(may_be_lamp, weights=weights)), _MIN_CURVATURE)
    misfits: list[float] = []

    def scaled_gradient(added: Array) -> Array | None:
        """Return the gradient times the step lengths, or None once the misfit has stalled."""
        residual = np.minimum(blur.apply(added) - target, max_residual) * weights
        misfits.append(dot(residual, residual))
        if len(misfits) > _STALL_STEPS:
            change = abs(misfits[-1] - misfits[-1 - _STALL_STEPS])
            if change <= _STALL_TOLERANCE * misfits[-1]:
                return None
        return step_lengths * blur.adjoint(residual)

    added = fista(start=floor, scaled_gradient_at=scaled_gradient, floor=floor, steps=_MAX_STEPS)
    return scale * (floor + _evenly_coloured(added - floor))[blur.frame]


def _floor(clipped_share: Array, below_clipping: Array) -> Array:
    """Return the least flux to add at each pixel: none at a clipped region's edge, and `below_clipping` deep in it."""
    ramp = np.interp(clipped_share, (_FLOOR_START_SHARE, _FLOOR_FULL_SHARE), (0, 1))
    floor: Array = ramp * below_clipping
    return floor


def _clipped_mask(observed: Observation) -> Mask:
    assert observed.clipped is not None
    return np.isfinite(observed.clipped)


def _boxes(mask: Mask, psf_shape: tuple[int, ...], *, drop_gaps: bool) -> Iterator[tuple[NDArray[np.intp], ...]]:
    """Yield the indices, as from `np.ix_`, of small boxes that together hold the marked pixels.

    Without `drop_gaps`, there is just one bounding box. With it, groups of marked rows that are too far apart for the
    PSF to connect get a box each, and within a box a run of empty columns is cut down to the PSF's width.
    `psf_shape` is (depth, rows, columns).
    """
    channels = np.arange(len(mask))
    marked_slices = np.flatnonzero(mask.any((0, 2, 3)))
    marked_rows = np.flatnonzero(mask.any((0, 1, 3)))
    bands = [marked_rows]
    if drop_gaps:
        is_gap = np.diff(marked_rows) > max(psf_shape[1], _MIN_ROW_GAP)
        bands = np.split(marked_rows, 1 + np.flatnonzero(is_gap))

    for band in bands:
        marked_cols = np.flatnonzero(mask[:, :, band].any((0, 1, 2)))
        slices, rows, cols = (np.arange(marked[0], marked[-1] + 1) for marked in (marked_slices, band, marked_cols))
        if drop_gaps:
            next_marked = marked_cols[np.searchsorted(marked_cols, cols)]  # for each column, at or to the right of it
            cols = cols[next_marked - cols <= psf_shape[2]]
        yield np.ix_(channels, slices, rows, cols)


def _evenly_coloured(added: Array) -> Array:
    """Keep the luminance of the added image, but give each pixel the mean colour of its surroundings.

    The channels are fitted independently, so their peaks fall in different places and would show as coloured speckle.
    """
    if len(added) == 1:
        return added
    smooth = added
    for step in _COLOUR_SMOOTHING_STEPS:
        smooth = neighbours.smoothed(smooth, step)
    coloured: Array = added.mean(axis=0) * smooth / np.maximum(smooth.mean(axis=0), _MIN_LUMINANCE)
    return coloured


def _lamp_support(clipped_share: Array, psf_side: int) -> Array:
    """Return 1 where a lamp may lie, which is where the clipped share nears its local maximum, and 0 elsewhere."""
    # Maximum filters with doubling steps widen the neighbourhood, whose radius is always `step` - 1 pixels.
    local_peak = clipped_share
    step = 1
    while step < _PEAK_RADIUS_PER_PSF_SIDE * psf_side:
        local_peak = neighbours.greatest(local_peak, step)
        step *= 2
    return kernels.copy(clipped_share > np.maximum(_NEAR_PEAK * local_peak, _MIN_LAMP_SHARE), np.float32)
