"""The stage of `--point-sources`: fits one catalogue of stars for each frame, which every solve then uses.

    recording    one colour of one frame, with its PSF, its noise and its background
    layer        a recording's fitted stars, which are subtracted before the solve and drawn into the result after it
    target       the FWHM (full width at half maximum), in pixels, to which the sky is restored
    glow         a faint, smooth halo that is drawn around a bright star, to cover the errors of the PSF's wings
    confused     said of stars that are both trailed (elongated) and crowded, which makes their fine detail ambiguous
    misfit       the norm of a bright star's residual after the fit, as a fraction of the norm of the star's image
    PSF error    how far the true blur may differ from the PSF, as a fraction of the PSF's norm; the solve trusts the
                 pixels near bright sources less if it is large

A star is subtracted at its fitted position in each colour, `places`. It is drawn into the result at `drawn_places`,
which are the same in every colour.

Images and PSFs have the axes (channel, depth, row, column). Here the first two have the size 1, so `[0, 0]` is a plane.
A plane is fitted in tiles. They are not the solver's tiles, so the catalogue does not depend on `--tile`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.data.tiles import Tile, split
from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Observer
from restore_cli.model.blur import as_image
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation, inpainted
from restore_cli.model.psf.field import PsfField
from restore_cli.model.psf.figures import FWHM_PER_SIGMA, is_round, width_of
from restore_cli.stages.inspect.neighbours import finest_detail
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.inspect.recordings import Recordings
from restore_cli.stages.inspect.survey import crop_windows
from restore_cli.stages.stars.catalogue import Profile, Stars, gaussian_stamps, profile_for
from restore_cli.stages.stars.colours import with_one_list
from restore_cli.stages.stars.detection import matched_fluxes
from restore_cli.stages.stars.photometry import matched_filter
from restore_cli.stages.stars.plane_fit import MERGING_FWHMS, FittedStars, search_plane

_TILE_SIDE = 600  # pixels; chosen by trial
_SIDE_PER_OVERLAP = 4  # a tile is at least this many overlaps wide, so that overlaps do not take most of the work
_SHRINK_FACTOR = 7 / 8  # by which a tile's side shrinks at a time, if it does not fit in the memory
_EXTRA_OVERLAP = 8  # pixels beyond the PSF's radius, for the window in which a star is fitted

# Stars are crowded if their noise-equivalent areas add up to this share of the frame. Chosen by trial.
_CROWDED_SHARE = 0.1
# They are also crowded if a matched filter's output has this many times the standard deviation that white noise would
# give it. Chosen by trial.
_CROWDED_SCATTER = 10
# A PSF's core, whose shape tells whether it is trailed, is what lies above this share of its peak.
_CORE_LEVEL = 0.25
# The greatest factor by which sharpening may raise the peak of a confused star. Chosen by trial on one real frame.
_PEAK_GAIN_IF_CONFUSED = 1.65

# A bright star's glow has this share of its flux, and the shape PSF^exponent. Both were chosen by eye on real frames.
_GLOW_SHARE = 0.025
_GLOW_EXPONENT = 0.6
_GLOW_ROUNDS = 8  # of the fixed-point iteration for the glow's scale
# Only stars at least this many times as bright as the faintest get a glow. A fainter glow would be lost in the noise.
_GLOW_FLUX_RATIO = 30
# A star up to this FWHM, in pixels, is undersampled. Redrawing it as a Gaussian would leave dark pixels beside it.
_UNDERSAMPLED_FWHM = 1.8
# Undersampled stars keep the PSF's profile if the requested FWHM is within this fraction of the PSF's FWHM.
_LIKE_WIDTHS = 0.2

_MISFIT_QUANTILE = 0.8  # the quantile of the stars' misfits that stands for the PSF's error; chosen by trial


class _Plane(NamedTuple):
    """One colour of a tile, as the fit takes it. Its values have been divided by the recording's `safe_unit`."""

    excess: Array  # the values less the background
    clipped: Array | None  # the values of the saturated pixels, and NaN elsewhere
    psf: Array
    field: PsfField | None  # the grid of kernels, if the PSF varies over the frame


@dataclass(frozen=True)
class FittedLayer:
    """The stars of one plane, with the PSF that they were fitted with, and where and how wide they are drawn."""

    stars: Stars
    drawn_places: Array  # the row and the column at which each star is drawn in the result
    psf: Array
    drawn_fwhm: float
    glow_share: float = 0.0  # the fraction of a bright star's flux that is drawn as a glow
    # If True, the stars are drawn as the input shows them, and `drawn_fwhm` and `glow_share` are ignored.
    keeps_input_shape: bool = False

    @property
    def count(self) -> int:
        """The number of stars."""
        return len(self.stars.fluxes)

    def added_to(self, observed: Observation, window: Window) -> Observation:
        """Return the observation (the solver's data) of a window, with the blurred stars as part of its background.

        The observation also gets two images of the stars: `starlight` as the input shows them, and `points` as the
        result will.
        """
        shape = observed.values.shape[2:]
        starlight = self.starlight(window, shape, observed.field)
        # If the two images are the same, reusing the first saves drawing it twice.
        points = starlight if self.keeps_input_shape else self.points(window, shape, observed.field)
        sky = 0.0 if observed.background is None else observed.background
        return replace(observed, background=sky + starlight, starlight=starlight, points=points)

    def starlight(self, window: Window, shape: tuple[int, ...], field: PsfField | None) -> Array:
        """Draw the stars in a window of this shape as the input shows them. `field` is in the window's coordinates."""
        stars = self._relative_to(window, self.stars.places)
        return as_image(stars.drawn(profile_for(self.psf[0, 0], field), shape))

    def points(self, window: Window, shape: tuple[int, ...], field: PsfField | None) -> Array:
        """Draw the stars in a window of this shape as the result shows them."""
        if self.keeps_input_shape:
            return self.starlight(window, shape, field)
        stars = self._relative_to(window, self.drawn_places)
        if not self.glow_share:
            return as_image(stars.drawn(gaussian_stamps(self.drawn_fwhm), shape))
        faintest_flux = self.stars.fluxes[self.stars.fluxes > 0].min(initial=np.inf)
        has_glow = stars.fluxes >= _GLOW_FLUX_RATIO * faintest_flux
        cores = stars._replace(fluxes=stars.fluxes * (1 - self.glow_share * has_glow))
        # In `_glow` the share sets only the shape, since `Profile` rescales the result to the sum 1. So `glows` has the
        # stars' whole fluxes, and is multiplied by the share below.
        glows = stars.where(has_glow).drawn(Profile(_glow(self.psf[0, 0], self.glow_share)), shape)
        return as_image(cores.drawn(gaussian_stamps(self.drawn_fwhm), shape) + self.glow_share * glows)

    def _relative_to(self, window: Window, places: Array) -> Stars:
        """Return the stars at these places, in a window's coordinates."""
        # A star that was found only in other colours may have a negative fitted flux in this one.
        stars = self.stars._replace(places=places, fluxes=self.stars.fluxes.clip(0))
        return stars.moved([-(span.start or 0) for span in window[1:]])


def _glow(kernel: Array, share: float) -> Array:
    """Return  min(scale * kernel^exponent, kernel),  with the scale that makes its sum equal to `share`.

    A bright star leaves a patchy halo, which is the error of the PSF's wings. A smooth glow in the star's own colour
    covers the patches, and joins the halo to the core.
    """
    kernel = kernel.clip(0)
    flatter = kernel**_GLOW_EXPONENT
    scale = share / flatter.sum()
    for _ in range(_GLOW_ROUNDS):
        scale *= share / np.minimum(scale * flatter, kernel).sum()
    glow: Array = np.minimum(scale * flatter, kernel)
    return glow


def star_tilings(recordings: Sequence[Recording]) -> Iterator[list[Tile]]:
    """Yield tilings of these recordings' frame: first the preferred one, then ever finer ones that need less memory."""
    channels, *sides = recordings[0].shape
    depth = sides[0]
    if channels != 1 or depth != 1:
        raise UsageError("--point-sources needs a 2-D PSF and --channels separate. Give those, or leave it out.")
    reach = max(max(recording.psf.shape) for recording in recordings) // 2
    overlap = reach + _EXTRA_OVERLAP
    least_side = _SIDE_PER_OVERLAP * overlap
    tile_side = _TILE_SIDE
    while True:
        counts = [max(1, round(side / max(tile_side, least_side))) for side in sides]
        yield split(sides, counts, [overlap] * 3, boundary="free")  # so the tiles do not wrap round the frame's edges
        if tile_side <= least_side:
            return
        tile_side = int(tile_side * _SHRINK_FACTOR)


def sharing_groups(recordings: Recordings) -> list[range]:
    """Return the indices of the recordings that share a list of stars: the colours of a frame, or else each alone."""
    count = len(recordings.items)
    frame_count = len(recordings.image.planes)  # `planes` has the axes (frame, channel, depth)
    group_size = count // frame_count if recordings.image.has_colours else 1
    return [range(first, first + group_size) for first in range(0, count, group_size)]


def fitting_task(colours: Sequence[Recording], tile: Tile) -> Callable[..., list[FittedStars]]:
    """Read one tile of each colour, and return a task that fits the tile's stars without reading any file."""
    planes = []
    for recording in colours:
        # The PSF's error changes only the pixels' weights, which the fit of the stars ignores. Zero skips that work.
        read_window = replace(recording, psf_error=0.0).observe
        observed = tile.observe(read_window)
        unit = recording.safe_unit  # a power of two that brings the values into single precision's range
        clipped = None if observed.clipped is None else observed.clipped[0, 0] / unit
        planes.append(_Plane(observed.excess[0, 0] / unit, clipped, recording.psf[0, 0], observed.field))
    target_fwhm = colours[0].target_fwhm or 0.0
    return partial(_fit_tile, planes, target_fwhm, colours[0].safe_unit, tile)


def _fit_tile(
    planes: Sequence[_Plane], target_fwhm: float, unit: float, tile: Tile, observer: Observer | None
) -> list[FittedStars]:
    """Fit the stars of one tile in each colour, and return them in the frame's coordinates.

    A star is kept if it lies among the tile's own pixels, or less than one pixel from them. Two tiles may therefore
    keep the same star, and `with_stars` removes the duplicate.

    The planes have been divided by `unit`, so the fluxes are multiplied by it. `observer` is part of every task's
    signature, and is unused.
    """
    fits = [search_plane(each.excess, profile_for(each.psf, each.field), target_fwhm, each.clipped) for each in planes]
    results = with_one_list(fits) if len(fits) > 1 else [fits[0].result()]
    # Along each axis, the tile owns the pixels start:stop. With its overlap, it begins `span.before` pixels earlier.
    corner = [span.start - span.before for span in tile.spans[1:]]
    # These bounds are one pixel before the first owned pixel, and one after the last.
    lower, upper = np.transpose([(span.start - 1, span.stop) for span in tile.spans[1:]])
    drawn_places = results[0].drawn_places + corner
    is_kept = ((drawn_places > lower) & (drawn_places < upper)).all(axis=1)
    in_frame = []
    for result in results:
        stars = result.stars._replace(fluxes=unit * result.stars.fluxes).moved(corner)
        in_frame.append(FittedStars(stars.where(is_kept), result.misfits, drawn_places[is_kept]))
    return in_frame


def target_if_confused(recording: Recording, star_count: int) -> float | None:
    """Return a wider target if a recording's stars are both trailed and crowded, and otherwise None.

    Where trails overlap, the data cannot tell which star the flux belongs to. A narrow target could show false stars.
    """
    kernel = recording.psf[0, 0]
    if is_round((kernel - _CORE_LEVEL * kernel.max()).clip(0)):
        return None
    # One star's noise-equivalent area, in pixels, is 1 / sum(kernel^2).
    area_of_stars = star_count / float(np.sum(kernel**2))
    covered_share = area_of_stars / math.prod(recording.shape)
    if covered_share < _CROWDED_SHARE and not _is_full_of_unresolved_stars(recording):
        return None
    # A Gaussian of flux 1 has the peak 1 / (2 pi sigma^2). Set that to the highest peak allowed, and solve for sigma.
    fwhm = FWHM_PER_SIGMA / math.sqrt(2 * math.pi * _PEAK_GAIN_IF_CONFUSED * kernel.max())
    return fwhm if fwhm > (recording.target_fwhm or 0) else None


def _is_full_of_unresolved_stars(recording: Recording) -> bool:
    """Tell whether the middle of the frame is so full of sources that few stand out enough to be fitted."""
    window = crop_windows(recording.shape, (1, _TILE_SIDE, _TILE_SIDE), 1)[0]
    plane = inpainted(recording.unflawed(window) / recording.safe_unit)[0, 0]
    profile = Profile(recording.psf[0, 0])
    white_scatter = robust_sigma(finest_detail(plane)) * float(np.linalg.norm(matched_filter(profile)))
    return robust_sigma(matched_fluxes(plane, profile)) > _CROWDED_SCATTER * white_scatter


def with_stars(
    colours: Sequence[Recording],
    tiles: Sequence[Sequence[FittedStars]],
    star_fwhm: float | None,
    *,
    measures_error: bool,
    adds_residual: bool,
) -> list[Recording]:
    """Return the recordings, each with a layer that joins its stars from all the tiles.

    `tiles[t][c]` holds the stars of tile t in colour c. The stars will be drawn at `star_fwhm`, or else at the target's
    width. If `measures_error`, each recording's PSF error is increased to at least what the misfits imply.

    `adds_residual` says that the solve's residual will be added to the result. That has two effects:

    - Undersampled stars keep the PSF's profile, if the requested width is close to the PSF's.
    - If the recording already had a nonzero PSF error, bright stars get a glow to cover the patches in the residual.
    """
    drawn_places = np.concatenate([tile[0].drawn_places for tile in tiles])
    by_colour = [Stars.joined([tile[index].stars for tile in tiles]) for index in range(len(colours))]
    widths = [width_of(recording.psf[0, 0]) for recording in colours]
    # Two tiles may both have kept a star on their border. Of two entries that nearly coincide, drop the fainter.
    is_kept = by_colour[0]._replace(places=drawn_places).are_apart(MERGING_FWHMS * min(widths))

    completed = []
    for index, (recording, stars, width) in enumerate(zip(colours, by_colour, widths, strict=True)):
        assert recording.target_fwhm
        misfits = np.concatenate([tile[index].misfits for tile in tiles])
        error = float(np.quantile(misfits, _MISFIT_QUANTILE)) if measures_error and misfits.size else 0.0
        # Only the part of the blur that is removed exposes the PSF's error. So scale the error by the share of the
        # PSF's variance that is removed, which is (width^2 - target^2) / width^2.
        error *= max(1 - (recording.target_fwhm / width) ** 2, 0)
        drawn_fwhm = star_fwhm or recording.target_fwhm
        glow_share = _GLOW_SHARE if adds_residual and recording.psf_error else 0.0
        is_undersampled = width <= _UNDERSAMPLED_FWHM
        keeps_shape = adds_residual and is_undersampled and math.isclose(drawn_fwhm, width, rel_tol=_LIKE_WIDTHS)
        layer = FittedLayer(
            stars=stars.where(is_kept),
            drawn_places=drawn_places[is_kept],
            psf=recording.psf,
            drawn_fwhm=drawn_fwhm,
            glow_share=glow_share,
            keeps_input_shape=keeps_shape,
        )
        completed.append(replace(recording, stars=layer, psf_error=max(recording.psf_error, min(error, 1.0))))
    return completed
