"""The stage of `--point-sources`: fits one catalogue of stars for each plane, which every solve then draws on.

A plane is fitted in tiles. They are not the solver's tiles, so the catalogue does not depend on `--tile`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.data.tiles import Tile, split
from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Observer
from restore_cli.model.blur import as_image
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.stars.catalogue import Stars, gaussian_stamps, profile_for
from restore_cli.stages.stars.field import NEAREST, FittedStars, fit_stars

_TILE_SIDE = 600  # pixels; chosen by trial
_SIDE_PER_OVERLAP = 4  # the least, so that overlaps do not take most of the work
_EXTRA_OVERLAP = 8  # pixels beyond the PSF's reach, for the window in which a star is fitted

_MISFIT_QUANTILE = 0.8  # the quantile of the stars' misfits that stands for the PSF's error; chosen by trial


@dataclass(frozen=True)
class FittedLayer:
    """The stars of one plane, with the PSF that they were fitted with and the width at which they are drawn."""

    stars: Stars
    psf: Array
    target_fwhm: float

    @property
    def count(self) -> int:
        return len(self.stars.fluxes)

    def added_to(self, observed: Observation, window: Window) -> Observation:
        """Return the observation of a window with the stars' light as part of its background."""
        stars = self.stars.moved([-(span.start or 0) for span in window[1:]])
        shape = observed.values.shape[2:]
        starlight = as_image(stars.drawn(profile_for(self.psf[0, 0], observed.field), shape))
        points = as_image(stars.drawn(gaussian_stamps(self.target_fwhm), shape))
        sky = 0.0 if observed.background is None else observed.background
        return replace(observed, background=sky + starlight, starlight=starlight, points=points)


def star_tilings(recordings: Sequence[Recording]) -> Iterator[list[Tile]]:
    """Yield the tiles in which each of these recordings is best fitted, and then ever smaller ones for less memory."""
    channels, *sides = recordings[0].shape
    if (channels, sides[0]) != (1, 1):
        raise UsageError(
            "--point-sources is for planes with separate colours. Drop it, the 3-D PSF or --channels joint."
        )
    reach = max(max(recording.psf.shape) for recording in recordings) // 2
    overlap = reach + _EXTRA_OVERLAP
    least_side = _SIDE_PER_OVERLAP * overlap
    tile_side = _TILE_SIDE
    while True:
        counts = [max(1, round(side / max(tile_side, least_side))) for side in sides]
        yield split(sides, counts, [overlap] * 3, "free")
        if tile_side <= least_side:
            return
        tile_side = tile_side * 7 // 8


def fit_tile(
    observed: Observation, psf: Array, target_fwhm: float | None, unit: float, tile: Tile, observer: Observer | None
) -> FittedStars:
    """Fit the stars of one tile, and return those that it owns in the frame's coordinates.

    The fit works on the values divided by `unit`, which suit single precision.
    A star on the border between two tiles is kept by both. `observer` is part of every task's signature, and is unused.
    """
    clipped = None if observed.clipped is None else observed.clipped[0, 0] / unit
    profile = profile_for(psf[0, 0], observed.field)
    stars, misfits = fit_stars(observed.excess[0, 0] / unit, profile, target_fwhm or 0.0, clipped)
    stars = stars._replace(fluxes=unit * stars.fluxes)
    stars = stars.moved([span.start - span.before for span in tile.spans[1:]])
    first, last = np.transpose([(span.start - 1, span.stop) for span in tile.spans[1:]])
    is_owned = ((stars.places > first) & (stars.places < last)).all(axis=1)
    return FittedStars(stars.where(is_owned), misfits)


def with_stars(recording: Recording, tiles: Sequence[FittedStars], *, measures_error: bool) -> Recording:
    """Join the tiles' stars into the recording's layer. If `measures_error`, their misfits may raise its PSF error."""
    assert recording.target_fwhm
    width = width_of(recording.psf[0, 0])
    stars = Stars.joined([tile.stars for tile in tiles]).apart(NEAREST * width)
    misfits = np.concatenate([tile.misfits for tile in tiles])
    error = float(np.quantile(misfits, _MISFIT_QUANTILE)) if measures_error and misfits.size else 0.0
    # In so far as the stars keep their width, an error of the PSF cancels when they are drawn.
    error *= max(1 - (recording.target_fwhm / width) ** 2, 0)
    layer = FittedLayer(stars, recording.psf, recording.target_fwhm)
    return replace(recording, stars=layer, psf_error=max(recording.psf_error, min(error, 1.0)))
