"""Gives the colours of one frame one list of stars, so that no star is sharp in one colour and soft in another.

Each colour has been searched alone, because the air and the lens shift the colours against each other. Here those
lists are merged, and every star is measured in every colour. A star is subtracted from each colour at its position in
that colour. It is then drawn at one position in all the colours, so that it has no coloured fringe.

FWHM is the full width at half maximum. The constants are heuristics.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from restore_cli.kernels import Array
from restore_cli.stages.stars.catalogue import Stars
from restore_cli.stages.stars.plane_fit import FittedStars, PlaneFit

# After the colours have been aligned, entries within this many FWHM of each other are the same star.
_SAME_STAR_FWHMS = 0.7
# The colours may be shifted against each other by up to this many FWHM.
_MOST_SHIFT_FWHMS = 1.5
# A shift is measured from at least this many stars.
_FEWEST_FOR_A_SHIFT = 3
# This prevents a division by zero.
_LEAST_WEIGHT = 1e-12


def with_one_list(fits: Sequence[PlaneFit]) -> list[FittedStars]:
    """Return each colour's fit of the same stars, in the same order."""
    fwhm = max(fit.fwhm for fit in fits)
    longest_list = max(fits, key=lambda fit: len(fit.stars.fluxes)).stars
    shifts = [_shift(fit.stars, longest_list, fwhm) for fit in fits]
    aligned = [fit.stars.moved(-shift) for fit, shift in zip(fits, shifts, strict=True)]
    merged = Stars.joined(aligned).apart(_SAME_STAR_FWHMS * fwhm)  # `apart` keeps the brighter of two close entries
    if not len(merged.fluxes):
        return [fit.result() for fit in fits]

    for fit, own, shift in zip(fits, aligned, shifts, strict=True):
        fit.measure(_as_seen_in(own, merged, fwhm).moved(shift))  # replaces `fit.stars` with a fit of the merged list
    # A source that passed for a star in a noisy colour may be plainly a galaxy in the others. So the colours vote,
    # each with the square of the source's signal-to-noise ratio in that colour.
    weights = np.array([fit.significances().clip(0) ** 2 + _LEAST_WEIGHT for fit in fits])
    is_star = np.average([fit.are_points() for fit in fits], axis=0, weights=weights) >= 1 / 2
    # A star is drawn at the weighted mean of its aligned positions, moved by the colours' mean shift.
    places = [fit.stars.places - shift for fit, shift in zip(fits, shifts, strict=True)]
    place_weights = np.stack([weights, weights], axis=-1)  # the same for the row and the column
    drawn_places = np.average(places, axis=0, weights=place_weights) + np.mean(shifts, axis=0)
    for fit in fits:
        fit.keep(is_star)
    return [fit.result()._replace(drawn_places=drawn_places[is_star]) for fit in fits]


def _shift(stars: Stars, reference: Stars, fwhm: float) -> Array:
    """Return the median shift of one colour's stars from their partners in another, as a row and a column."""
    distances, partners = KDTree(reference.places).query(stars.places, distance_upper_bound=_MOST_SHIFT_FWHMS * fwhm)
    has_partner = np.isfinite(distances)
    if np.count_nonzero(has_partner) < _FEWEST_FOR_A_SHIFT:
        return np.zeros(2)
    shift: Array = np.median(stars.places[has_partner] - reference.places[partners[has_partner]], axis=0)
    return shift


def _as_seen_in(own: Stars, merged: Stars, fwhm: float) -> Stars:
    """Return the merged list as the start of one colour's fit.

    A star that is also in that colour's `own` list takes its entry from there. The other stars get a flux of zero.
    """
    seen = Stars(merged.places.copy(), fluxes=np.zeros_like(merged.fluxes), clipped_radii=np.zeros_like(merged.fluxes))
    distances, partners = KDTree(own.places).query(merged.places, distance_upper_bound=_SAME_STAR_FWHMS * fwhm)
    found = np.flatnonzero(np.isfinite(distances))
    # If several merged stars have the same partner in this colour, only the nearest takes the partner's entry. They are
    # sorted by distance, and `np.unique` gives the index of each partner's first occurrence.
    found = found[np.argsort(distances[found], kind="stable")]
    found = found[np.unique(partners[found], return_index=True)[1]]
    for values, own_values in zip(seen, own, strict=True):  # the places, the fluxes and the clipped radii
        values[found] = own_values[partners[found]]
    return seen
