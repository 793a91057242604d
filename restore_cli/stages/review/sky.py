"""Checks the tiles of an astronomical image for dark rings (moats), lost or invented sources, and a shifted sky level.

The result is compared with its input, and depths are in sigmas of one pixel's noise. FWHM is the full width at half
maximum. The limits were chosen by trial on real frames, with right and with wrong PSFs.

`find_faults` takes arrays with the axes (channel, depth, row, column), and checks only the first channel and slice.

The checks share these arrays. The first three hold  (image - sky) / typical noise.

    given          the input
    restored       the result
    model          the result, blurred again by the PSF
    root_weights   typical noise / each pixel's own noise; multiplying by it converts a value to that pixel's sigmas
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from restore_cli.data.tiles import Tile
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation, inpainted
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.inspect.neighbours import greatest, smoothed
from restore_cli.stages.review.verdict import Review

_BRIGHT_SIGMAS = 30  # a source is bright if its peak is this far above its surroundings
_MOST_BRIGHT_SOURCES = 25  # only this many are examined in each tile
# The "reach" is  4 * the PSF's FWHM,  but at least 6 and at most 40 pixels.
# A source's surroundings are the pixels on a circle of that radius.
_REACH_FWHMS = 4
_LEAST_REACH = 6
_MOST_REACH = 40
_GROUND_QUANTILE = 0.25  # of the pixels on a circle; this gives their level without any neighbouring stars
# A moat must lie below the surroundings by more than  3 sigmas + their scatter + 5e-4 * the source's height.
_MOAT_SIGMAS = 3
_MOAT_PER_PEAK = 5e-4
_LEAST_FLUX_KEPT = 0.6  # a source that keeps less than this share of its flux is lost
_NARROWEST_STAR = 0.65  # a star with less than this share of the PSF's width shows that the PSF is too wide
_LEAST_STAR_FWHM = 2.0  # pixels; only a wider source counts as a star
# At one FWHM from its centre, a star must still have more than this share of its height. A Gaussian has 0.06.
_LEAST_WINGS = 0.03

# A source is new if the smoothed result exceeds 8 sigmas at a place where the smoothed input is below 1.5 sigmas.
# These two are sigmas of the smoothed noise.
_NEW_SIGMAS = 8
_ABSENT_SIGMAS = 1.5
# Up to  3 + 0.02 * the number of fitted stars  new sources are put down to chance.
_NEW_BY_CHANCE = 3
_NEW_PER_STAR = 0.02

_EMPTY_SIGMAS = 0.2  # the sky is empty where the model is less than this far above the background
_FEWEST_EMPTY_PIXELS = 1000  # with fewer, the level of the empty sky is not judged
_MOST_SHIFT_SIGMAS = 0.5  # how far the level of the empty sky may move

_SAMPLE = np.s_[::3, ::3]  # the pixels at which the noise is measured


class Fault(NamedTuple):
    """One thing that is wrong with a restored sky."""

    kind: Literal["moat", "lost", "narrow", "new", "shift"]
    # For "lost", the share of flux lost. For "narrow", the PSF's width over the star's. For the others, sigmas.
    size: float
    row: int
    column: int


def find_faults(observed: Observation, result: Array, explained: Array, psf: Array) -> list[Fault]:
    """Return the faults of a tile in which stars were fitted. `explained` is the result blurred again."""
    if observed.starlight is None or observed.background is None or min(result.shape[2:]) <= 2 * _LEAST_REACH:
        return []
    weights = np.ones_like(result) if observed.inverse_variance is None else observed.inverse_variance
    root_weights = np.sqrt(weights[0, 0])
    misfits = (observed.values[0, 0][_SAMPLE] - explained[0, 0][_SAMPLE]) * root_weights[_SAMPLE]
    noise = robust_sigma(misfits[np.isfinite(misfits)]) if np.isfinite(misfits).any() else 0.0
    if not noise:
        return []

    # From here on, values are above the sky and in units of the typical noise.
    sky = observed.background - observed.starlight  # the solver's background includes the fitted stars

    def above_sky(image: Array) -> Array:
        return np.asarray((image - sky)[0, 0] / noise, np.float32)

    given = above_sky(np.where(np.isfinite(observed.values), observed.values, explained))
    restored = above_sky(inpainted(result))
    model = above_sky(explained)
    psf_fwhm = width_of(psf[0, 0])
    return [
        *_at_bright_sources(given, restored, root_weights, psf_fwhm),
        *_new_sources(given, restored, model, root_weights, psf_fwhm),
        *_shift_of_sky(given, restored, model, root_weights),
    ]


def owned_faults(faults: Iterable[Fault], tile: Tile) -> list[Fault]:
    """Return the faults in the part that a tile owns (without its overlap), in the coordinates of the solved image."""
    # Along each axis, the tile owns the pixels from `start` to `stop` - 1, and its first pixel is `start` - `before`.
    rows, columns = tile.spans[1:]
    owned = []
    for fault in faults:
        row = fault.row + rows.start - rows.before
        column = fault.column + columns.start - columns.before
        if rows.start <= row < rows.stop and columns.start <= column < columns.stop:
            owned.append(fault._replace(row=row, column=column))
    return owned


def judge_sky(faults: Sequence[Fault], star_count: int, origin: tuple[int, int]) -> Review | None:
    """Doubt a sky for its gravest fault. `origin` is where the solved image's first pixel lies in the input."""
    for kind in ("lost", "moat", "narrow", "new", "shift"):
        found = [fault for fault in faults if fault.kind == kind]
        if not found or (kind == "new" and len(found) <= _NEW_BY_CHANCE + _NEW_PER_STAR * star_count):
            continue
        worst = max(found, key=lambda fault: abs(fault.size))
        reason, suggestion = _reason_and_suggestion(worst, len(found), origin)
        return Review("doubtful", reason, suggestion, diagnostic=kind, size=abs(worst.size))
    return None


def _reason_and_suggestion(worst: Fault, count: int, origin: tuple[int, int]) -> tuple[str, str]:
    """Describe the worst of `count` faults of one kind, and say what to do about them."""
    place = f"x={worst.column + origin[1]}, y={worst.row + origin[0]}"
    others = f", and {count - 1} more are harmed alike" if count > 1 else ""
    if worst.kind == "lost":
        reason = f"the bright source at {place} has lost {worst.size:.0%} of its flux{others}"
        return reason, "Check the PSF, or give --add-residual to keep what the model misses."
    if worst.kind == "moat":
        reason = f"the bright source at {place} has a dark ring {worst.size:.0f} sigmas deep{others}"
        return reason, "The PSF may be too wide. Check it, or raise --psf-error or --target-fwhm."
    if worst.kind == "narrow":
        reason = f"the PSF is {worst.size:.1f} times as wide as the star at {place}, so galaxies may become points"
        return reason, "Give a narrower --psf."
    if worst.kind == "new":
        reason = f"it has {count} sources where the input has no light, such as at {place}"
        return reason, "Check the PSF, or raise --weight or --target-fwhm."
    reason = f"the empty sky has moved by {worst.size:+.1f} sigmas"
    return reason, "The --background may be too high. Give a lower one, or --add-residual."


def _at_bright_sources(given: Array, restored: Array, root_weights: Array, psf_fwhm: float) -> Iterator[Fault]:
    """Yield the faults at the input's brightest peaks.

    Levels are the medians on circles around a peak, which are robust to a sloping sky and to neighbouring stars.
    """
    reach = min(max(round(_REACH_FWHMS * psf_fwhm), _LEAST_REACH), _MOST_REACH)
    is_local_maximum = given == greatest(greatest(given), 2)  # the two calls give the maximum of 7x7 pixels
    peaks = np.argwhere((given > _BRIGHT_SIGMAS) & is_local_maximum)
    peaks = peaks[((peaks >= reach) & (peaks < np.subtract(given.shape, reach))).all(axis=1)]  # not near an edge
    side = 2 * reach + 1
    radii = np.rint(np.hypot(*np.indices((side, side)) - reach))
    rings = [np.flatnonzero(radii == radius) for radius in range(2, reach + 1)]
    is_core = radii <= reach / 2

    brightest_first = peaks[np.argsort(-given[*peaks.T])]
    for row, column in brightest_first[:_MOST_BRIGHT_SOURCES].tolist():
        near = np.s_[row - reach : row + reach + 1, column - reach : column + reach + 1]
        before = given[near]
        after = restored[near]
        outer = before.ravel()[rings[-1]]
        height = float(given[row, column] - np.median(outer))
        sigma = 1 / max(float(np.median(root_weights[near].ravel()[rings[-1]])), 1e-6)  # the local noise
        if height < _BRIGHT_SIGMAS * sigma or given[row, column] < before[is_core].max():
            continue

        # A moat is measured from the "ground". Sharpening the neighbouring stars rightly lowers the level around a
        # source, so the ground is deliberately taken low. It is the least of:
        # - the input's lower quartile on the outermost circle;
        # - the result's lower quartile on that circle;
        # - the input's median on each circle.
        ground = min(np.quantile(outer, _GROUND_QUANTILE), np.quantile(after.ravel()[rings[-1]], _GROUND_QUANTILE))
        ground = min(ground, *(np.median(before.ravel()[ring]) for ring in rings))
        depth = float(ground - min(np.median(after.ravel()[ring]) for ring in rings))
        crowding = robust_sigma(outer - np.median(outer))
        if depth > _MOAT_SIGMAS * sigma + crowding + _MOAT_PER_PEAK * height:
            yield Fault("moat", depth / sigma, row, column)

        flux_before = float(np.sum(before[is_core] - ground))
        flux_after = float(np.sum(after[is_core] - ground))
        # Skip a hot pixel, whose flux is no more than its height.
        exceeds_one_pixel = flux_before > height
        if flux_after < _LEAST_FLUX_KEPT * flux_before and exceeds_one_pixel:
            yield Fault("lost", min(1 - flux_after / flux_before, 1.0), row, column)

        fwhm = _width_of_star(before - np.median(outer), radii)
        if fwhm and fwhm < _NARROWEST_STAR * psf_fwhm:
            yield Fault("narrow", psf_fwhm / fwhm, row, column)


def _width_of_star(cutout: Array, radii: Array) -> float | None:
    """Return the FWHM of the source in a cut-out's middle, or None if it lacks a star's wings, as a cosmic ray does."""
    height = float(cutout[radii == 0][0])
    fwhm = 2 * math.sqrt(np.count_nonzero(cutout > height / 2) / math.pi)  # the diameter of a disc of that area
    if not _LEAST_STAR_FWHM < fwhm < radii.max() / 2:
        return None
    return fwhm if np.quantile(cutout[radii == round(fwhm)], _GROUND_QUANTILE) > _LEAST_WINGS * height else None


def _new_sources(given: Array, restored: Array, model: Array, root_weights: Array, psf_fwhm: float) -> Iterator[Fault]:
    """Yield the result's clear peaks where the input, smoothed to about the PSF's width, is as dark as the sky."""
    residual: Array = given - model
    octaves = max(round(math.log2(psf_fwhm)), 1)
    for octave in range(octaves):
        given, restored, residual = (smoothed(image, step=2**octave) for image in (given, restored, residual))
    # The noise after smoothing is measured. Its lower bound, 1 / (2 FWHM), is about what is left of white noise.
    noise = max(robust_sigma(residual[_SAMPLE] * root_weights[_SAMPLE]), 1 / (2 * psf_fwhm))
    is_new = (restored * root_weights > _NEW_SIGMAS * noise) & (given * root_weights < _ABSENT_SIGMAS * noise)
    if is_new.any():
        for row, column in np.argwhere(is_new & (restored == greatest(restored))).tolist():
            yield Fault("new", float(restored[row, column] * root_weights[row, column] / noise), row, column)


def _shift_of_sky(given: Array, restored: Array, model: Array, root_weights: Array) -> Iterator[Fault]:
    """Yield the mean change of the empty sky, if it is too large. The fault is placed at the tile's centre."""
    is_empty = (model * root_weights < _EMPTY_SIGMAS) & (root_weights > 0)
    if np.count_nonzero(is_empty) >= _FEWEST_EMPTY_PIXELS:
        shift = float(np.mean((restored - given) * root_weights, where=is_empty))
        if abs(shift) > _MOST_SHIFT_SIGMAS:
            yield Fault("shift", shift, len(given) // 2, given.shape[1] // 2)
