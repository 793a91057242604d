"""Checks every tile of a sky for what a restoration must not do: dig moats, lose stars, add sources or move the sky.

The result is compared with its input, and depths are in sigmas of one pixel's noise. Images are planes. FWHM is the
full width at half maximum. The limits were chosen by trial on real frames, with right and with wrong PSFs.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from restore_cli.data.tiles import Tile
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation, filled
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.inspect.neighbours import greatest, smoothed
from restore_cli.stages.review.verdict import Review

# A source is bright if its peak is this many sigmas above its surroundings. So many are examined in each tile.
_BRIGHT_SIGMAS = 30
_MOST_BRIGHT = 25
# Its surroundings are the ring at this many FWHM, within these limits in pixels.
_REACH_FWHMS = 4
_LEAST_REACH = 6
_MOST_REACH = 40
# A ring around it is a moat if it lies this many sigmas below them, plus their scatter and this share of the peak.
_MOAT_SIGMAS = 3
_MOAT_PER_PEAK = 5e-4
# It is lost if it keeps less than this share of its flux.
_LEAST_FLUX_KEPT = 0.6
# It disproves the PSF if it has less than this share of its width...
_NARROWEST_STAR = 0.65
# ...but is this many pixels wide, and has this share of its height at one FWHM from its centre. A Gaussian has 0.06.
_LEAST_STAR_FWHM = 2.0
_LEAST_WINGS = 0.03

# A source is new if it reaches this many sigmas of the smoothed noise, where the input has fewer than the second.
_NEW_SIGMAS = 8
_ABSENT_SIGMAS = 1.5
# This many new sources may be chance, and this share of the fitted stars.
_NEW_BY_CHANCE = 3
_NEW_PER_STAR = 0.02

# The sky is empty where the model is less than this many sigmas above the background.
_EMPTY_SIGMAS = 0.2
# Its level is judged if there are this many such pixels, and may move by this many sigmas.
_FEWEST_EMPTY = 1000
_MOST_SHIFT_SIGMAS = 0.5

# The noise is measured at every so many pixels, down and across.
_SAMPLE_STEP = 3


class Fault(NamedTuple):
    """One thing that is wrong with a restored sky."""

    kind: Literal["moat", "lost", "narrow", "new", "shift"]
    size: float  # a depth or a shift in sigmas, the share of a flux that is lost, or the PSF's width over a star's
    row: int
    column: int


def find_faults(observed: Observation, result: Array, explained: Array, psf: Array) -> list[Fault]:
    """Return the faults of a tile in which stars were fitted. `explained` is the model of its data."""
    if observed.starlight is None or observed.background is None or min(result.shape[2:]) <= 2 * _LEAST_REACH:
        return []
    weights = np.ones_like(result) if observed.inverse_variance is None else observed.inverse_variance
    root_weights = np.sqrt(weights[0, 0])
    sample = np.s_[::_SAMPLE_STEP, ::_SAMPLE_STEP]
    misfits = (observed.values[0, 0][sample] - explained[0, 0][sample]) * root_weights[sample]
    noise = robust_sigma(misfits[np.isfinite(misfits)]) if np.isfinite(misfits).any() else 0.0
    if not noise:
        return []

    # From here on, values are above the sky and in units of the typical noise.
    sky = observed.background - observed.starlight
    given, restored, model = (
        ((image - sky)[0, 0] / noise).astype(np.float32)
        for image in (np.where(np.isfinite(observed.values), observed.values, explained), filled(result), explained)
    )
    psf_fwhm = width_of(psf[0, 0])
    return [
        *_at_bright_sources(given, restored, root_weights, psf_fwhm),
        *_new_sources(given, restored, model, root_weights, psf_fwhm),
        *_shift_of_sky(given, restored, model, root_weights),
    ]


def owned_faults(faults: Iterable[Fault], tile: Tile) -> list[Fault]:
    """Return those of a tile's faults that are no other tile's, in the coordinates of the image that is solved."""
    rows, columns = tile.spans[1:]
    moved = (
        fault._replace(row=fault.row + rows.start - rows.before, column=fault.column + columns.start - columns.before)
        for fault in faults
    )
    return [
        fault for fault in moved if rows.start <= fault.row < rows.stop and columns.start <= fault.column < columns.stop
    ]


def judge_sky(faults: Sequence[Fault], star_count: int, origin: tuple[int, int]) -> Review | None:
    """Doubt a sky for its gravest fault. `origin` is where the solved image's first pixel lies in the input."""
    for kind in ("lost", "moat", "narrow", "new", "shift"):
        found = [fault for fault in faults if fault.kind == kind]
        if not found or (kind == "new" and len(found) <= _NEW_BY_CHANCE + _NEW_PER_STAR * star_count):
            continue
        worst = max(found, key=lambda fault: abs(fault.size))
        place = f"x={worst.column + origin[1]}, y={worst.row + origin[0]}"
        others = f", and {len(found) - 1} more are harmed alike" if len(found) > 1 else ""
        suggestion = "The PSF may be too wide. Check it, or raise --psf-error or --target-fwhm."
        if kind == "lost":
            reason = f"the bright source at {place} has lost {worst.size:.0%} of its flux{others}"
            suggestion = "Check the PSF, or give --add-residual to keep what the model misses."
        elif kind == "moat":
            reason = f"the bright source at {place} has a dark ring {worst.size:.0f} sigmas deep{others}"
        elif kind == "narrow":
            reason = f"the PSF is {worst.size:.1f} times as wide as the star at {place}, so galaxies may become points"
            suggestion = "Give a narrower --psf."
        elif kind == "new":
            reason = f"it has {len(found)} sources where the input has no light, such as at {place}"
            suggestion = "Check the PSF, or raise --weight or --target-fwhm."
        else:
            reason = f"the empty sky has moved by {worst.size:+.1f} sigmas"
            suggestion = "The --background may be too high. Give a lower one, or --add-residual."
        return Review("doubtful", reason, suggestion, diagnostic=kind, size=abs(worst.size))
    return None


def _at_bright_sources(given: Array, restored: Array, root_weights: Array, psf_fwhm: float) -> Iterator[Fault]:
    """Compare the medians on rings around the input's brightest peaks, which neither a slope nor a neighbour moves."""
    reach = min(max(round(_REACH_FWHMS * psf_fwhm), _LEAST_REACH), _MOST_REACH)
    peaks = np.argwhere((given > _BRIGHT_SIGMAS) & (given == greatest(greatest(given), 2)))
    peaks = peaks[((peaks >= reach) & (peaks < np.subtract(given.shape, reach))).all(axis=1)]
    radii = np.rint(np.hypot(*np.indices((2 * reach + 1,) * 2) - reach))
    rings = [np.flatnonzero(radii == radius) for radius in range(2, reach + 1)]
    is_core = radii <= reach / 2

    for row, column in peaks[np.argsort(-given[*peaks.T])[:_MOST_BRIGHT]].tolist():
        near = np.s_[row - reach : row + reach + 1, column - reach : column + reach + 1]
        before, after = given[near], restored[near]
        outer = before.ravel()[rings[-1]]
        height = float(given[row, column] - np.median(outer))
        sigma = 1 / max(float(np.median(root_weights[near].ravel()[rings[-1]])), 1e-6)
        if height < _BRIGHT_SIGMAS * sigma or given[row, column] < before[is_core].max():
            continue

        # The surroundings also darken as their stars' light is gathered, so the result's own count too.
        ground = min(np.quantile(outer, 0.25), np.quantile(after.ravel()[rings[-1]], 0.25))
        ground = min(ground, *(np.median(before.ravel()[ring]) for ring in rings))
        depth = float(ground - min(np.median(after.ravel()[ring]) for ring in rings))
        crowding = robust_sigma(outer - np.median(outer))
        if depth > _MOAT_SIGMAS * sigma + crowding + _MOAT_PER_PEAK * height:
            yield Fault("moat", depth / sigma, row, column)
        had, has = (float(np.sum(image[is_core] - ground)) for image in (before, after))
        if has < _LEAST_FLUX_KEPT * had and had > height:
            yield Fault("lost", min(1 - has / had, 1.0), row, column)
        fwhm = _width_of_star(before - np.median(outer), radii)
        if fwhm and fwhm < _NARROWEST_STAR * psf_fwhm:
            yield Fault("narrow", psf_fwhm / fwhm, row, column)


def _width_of_star(cutout: Array, radii: Array) -> float | None:
    """Return the FWHM of the source in a cut-out's middle, or None if it lacks a star's wings, as a cosmic ray does."""
    height = float(cutout[radii == 0][0])
    fwhm = 2 * math.sqrt(np.count_nonzero(cutout > height / 2) / math.pi)
    if not _LEAST_STAR_FWHM < fwhm < radii.max() / 2:
        return None
    return fwhm if np.quantile(cutout[radii == round(fwhm)], 0.25) > _LEAST_WINGS * height else None


def _new_sources(given: Array, restored: Array, model: Array, root_weights: Array, psf_fwhm: float) -> Iterator[Fault]:
    """Yield the result's clear peaks where the input, smoothed to about the PSF's width, is as dark as the sky."""
    residual: Array = given - model
    for level in range(max(round(math.log2(psf_fwhm)), 1)):
        given, restored, residual = (smoothed(image, 2**level) for image in (given, restored, residual))
    sample = np.s_[::_SAMPLE_STEP, ::_SAMPLE_STEP]
    noise = max(robust_sigma(residual[sample] * root_weights[sample]), 1 / (2 * psf_fwhm))
    is_new = (restored * root_weights > _NEW_SIGMAS * noise) & (given * root_weights < _ABSENT_SIGMAS * noise)
    if is_new.any():
        for row, column in np.argwhere(is_new & (restored == greatest(restored))).tolist():
            yield Fault("new", float(restored[row, column] * root_weights[row, column] / noise), row, column)


def _shift_of_sky(given: Array, restored: Array, model: Array, root_weights: Array) -> Iterator[Fault]:
    """Yield the mean change of the empty sky, if it is too large."""
    is_empty = (model * root_weights < _EMPTY_SIGMAS) & (root_weights > 0)
    if np.count_nonzero(is_empty) >= _FEWEST_EMPTY:
        shift = float(np.mean((restored - given) * root_weights, where=is_empty))
        if abs(shift) > _MOST_SHIFT_SIGMAS:
            yield Fault("shift", shift, len(given) // 2, given.shape[1] // 2)
