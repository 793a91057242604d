"""Measures the PSF from an image or a volume of fluorescent beads.

Each isolated bead is cut out, shifted to the origin to a fraction of a pixel, and divided by its flux. The PSF is the
robust mean of those cut-outs, with its faint parts smoothed. The PSF is not corrected for a bead's own size.

Arrays have the shape (depth, rows, columns), and an unknown pixel is NaN. FWHM is the beads' full width at half
maximum. The length of an offset "in FWHM" is norm(offset / fwhm), with a FWHM for each axis. The constants are
heuristics.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli.data.stack import WHOLE
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.psf.cutouts import clipped_mean, cut_out, focal_rim, median_of
from restore_cli.stages.psf.point_sources import PointSources, find_sources, psf_record, require_any

# The background is estimated as if there were no blur, since the PSF is not yet known.
_IDENTITY_PSF = np.ones((1, 1, 1, 1))
# The camera's dark level, which would be a lower bound on the background, is unknown.
_NO_DARK_LEVEL = -math.inf
# The noise is measured in at most this many slices.
_NOISE_SLICES = 8
# The most beads that are cut out.
_MOST_BEADS = 100
# The most voxels in all cut-outs together, which bounds the memory.
_MOST_VOXELS = 2 * 10**7
# This many beads are tried even if their cut-outs exceed `_MOST_VOXELS`.
_FEWEST_BEADS_TRIED = 5

# The PSF's radius in a plane, in FWHM.
_PLANE_REACH = 3.5
# The PSF's lateral radius in a volume, in FWHM. Out of focus, the flux spreads far.
_VOLUME_REACH = 15
# The PSF's axial radius, in FWHM.
_AXIAL_REACH = 8
# The PSF's least lateral radius, in pixels.
_LEAST_REACH = 2

# A bead is not used if a pixel within this many FWHM is unknown.
_REQUIRED_RADIUS = 0.8
# Pixels within this many FWHM of a neighbour are left out.
_NEIGHBOUR_RADIUS = 2.0
# Pixels within this many FWHM of the bead itself are kept even if a neighbour is near.
_OWN_RADIUS = 1
# A bead's centre is found by moving a Gaussian window, as wide as the bead, to the centroid of the flux in the window.
# Each step halves the distance to the bead's centre, so eight steps leave 1/256 of that distance.
_CENTROID_STEPS = 8
# A bead is not used if its centroid is further than this from its peak's pixel along any axis, in pixels.
_LARGEST_SHIFT = 1.5

# Beads are compared with each other within this many FWHM.
_CORE_RADIUS = 1.5
# A bead is not used if its RMS difference from the median bead is over this many times the expected difference.
_OUTLYING_MISFIT = 3
# How much one bead differs from the next, as a fraction of its intensity.
_BEAD_VARIETY = 0.1
# The beads are averaged with their fluxes as weights. This floor on a voxel's total weight prevents a division by zero.
_LEAST_TOTAL_WEIGHT = 1e-300
# The mean is smoothed where it is below this many sigmas of its noise.
_TRUSTED_SIGMAS = 3
# The sigmas, in pixels, of the successive smoothings.
_SMOOTHING_SIGMAS = (1, 2.5)
# Each smoothing is taken to divide the noise by this.
_NOISE_REDUCTION = 3


class _Bead(NamedTuple):
    """The cut-out of one bead, centred."""

    values: Array  # NaN where a neighbour lies, or the frame ends
    flux: float  # in a Gaussian window as wide as the bead


def psf_of_beads(image: Array, size: int | None, planes: int | None) -> Psf:
    """Return the PSF that the beads in this image show. It is 2-D if the image has one slice.

    `image` is NaN where a pixel is left out or clipped. `size` and `planes` are the PSF's side and depth in pixels, or
    None to choose them from the beads' width.
    """
    sources = find_sources(image)  # `chosen` has the indices, among all the `peaks`, of the usable beads
    slice_step = 1 + len(image) // _NOISE_SLICES
    noise = measure_noise([image[::slice_step]])
    pixel_noise = noise.finest  # the standard deviation, taking the noise to be white
    require_any(len(sources.chosen), "beads")
    background = find_background(
        read=lambda window: image[None, *window],  # with an axis for the one channel
        shape=(1, *image.shape),
        psf=_IDENTITY_PSF,
        noise=noise,
        dark=_NO_DARK_LEVEL,
    )
    # Indexing with `WHOLE` evaluates the fitted background over the whole frame, and [0] drops the channel's axis.
    signal = image - background[WHOLE][0].astype(image.dtype)

    reach = _reach(sources, signal.shape, size, planes)
    offsets = np.ogrid[tuple(slice(-half, half + 1) for half in reach)]
    radii = np.sqrt(sum((offset / fwhm) ** 2 for offset, fwhm in zip(offsets, sources.fwhm, strict=True)))
    count = min(_MOST_BEADS, max(_FEWEST_BEADS_TRIED, _MOST_VOXELS // radii.size))
    tried = (_centred_bead(signal, sources, index, radii) for index in sources.chosen[:count])
    beads = [bead for bead in tried if bead is not None]
    require_any(len(beads), "beads")

    beads = _without_clumps(beads, is_core=radii < _CORE_RADIUS, noise=pixel_noise)
    kernel, kernel_noise = _average(beads, pixel_noise)
    leftover_background = focal_rim(kernel).mean()  # measured on the border of the slice that is in focus
    kernel = _without_noise(kernel - leftover_background, kernel_noise)
    # The `Psf` record keeps each bead's in-focus slice, so that the beads can be shown beside their average.
    focal_planes = [bead.values[len(kernel) // 2].copy() for bead in beads]
    return psf_record(kernel[0] if len(kernel) == 1 else kernel, "beads", len(beads), focal_planes)


def _reach(sources: PointSources, shape: tuple[int, ...], size: int | None, planes: int | None) -> list[int]:
    """Return the PSF's radius along each axis, in pixels, for an image of this shape."""
    depth = shape[0]
    lateral = size // 2 if size else math.ceil(_lateral_reach(sources, is_volume=depth > 1))
    lateral = max(min(lateral, min(shape[1:]) // 2), _LEAST_REACH)
    if planes:  # a PSF of a given depth may be deeper than the volume
        return [min(planes // 2, depth - 1), lateral, lateral]
    axial = min(math.ceil(_AXIAL_REACH * sources.fwhm[0]), (depth - 1) // 2)  # an automatic PSF fits within the volume
    return [axial, lateral, lateral]


def _lateral_reach(sources: PointSources, *, is_volume: bool) -> float:
    """Return the automatic lateral radius in pixels. In a volume it ends halfway to a typical nearest neighbour."""
    fwhm = float(sources.fwhm[1:].max())
    if not is_volume:
        return _PLANE_REACH * fwhm
    if len(sources.chosen) < 2:
        return _VOLUME_REACH * fwhm
    places = sources.peaks[sources.chosen, 1:]  # each bead's row and column
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    to_nearest = np.sort(distances, axis=1)[:, 1]  # column 0 is each bead's distance from itself
    halfway = float(np.median(to_nearest)) / 2
    return min(_VOLUME_REACH * fwhm, max(halfway, _PLANE_REACH * fwhm))


def _centred_bead(signal: Array, sources: PointSources, index: int, radii: Array) -> _Bead | None:
    """Cut out the bead at peak number `index`, and centre it.

    Return None if a pixel near the peak is unknown, or if no centroid is found near the peak.
    `radii` has the shape of the cut-out, and holds each voxel's distance from the middle in FWHM.
    """
    reach = np.array(radii.shape) // 2
    pixel = np.rint(sources.peaks[index]).astype(int)
    values = cut_out(signal, pixel, reach)
    is_unknown = np.isnan(values)
    if is_unknown[radii < _REQUIRED_RADIUS].any():
        return None

    offsets = np.indices(values.shape) - reach[:, None, None, None]
    # Neighbours are masked only in 2-D. In a volume, the bead's own defocused rings would pass for neighbours.
    is_plane = len(signal) == 1
    if is_plane:
        is_unknown |= _near_neighbours(sources, pixel, offsets, radii)
    if is_unknown.any():  # fill each unknown voxel from the nearest known one, so that the Fourier shift does not ring
        nearest_known = ndimage.distance_transform_edt(is_unknown, return_distances=False, return_indices=True)
        values = values[*nearest_known]

    found = _centre_and_flux(values, offsets, sources.fwhm)
    if found is None:
        return None
    centre, flux = found
    centred = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(values), -centre)).real
    return _Bead(np.where(is_unknown, np.nan, centred), flux)


def _near_neighbours(sources: PointSources, pixel: NDArray[np.intp], offsets: NDArray[np.intp], radii: Array) -> Mask:
    """Mark the voxels of the cut-out around `pixel` that belong to another peak.

    `offsets` has the shape (3, depth, rows, columns), and holds each voxel's position relative to the middle.
    """
    reach = np.array(radii.shape) // 2
    is_in_reach = (np.abs(sources.peaks - pixel) <= reach + sources.fwhm).all(axis=1)
    is_marked = np.zeros(radii.shape, bool)
    for neighbour in sources.peaks[is_in_reach] - pixel:
        is_bead_itself = np.abs(neighbour).max() <= 0.5
        if not is_bead_itself:
            distances = np.linalg.norm((offsets.T - neighbour) / sources.fwhm, axis=-1).T
            is_nearer_to_neighbour = distances < radii
            is_marked |= (distances < _NEIGHBOUR_RADIUS) & is_nearer_to_neighbour & (radii > _OWN_RADIUS)
    return is_marked


def _centre_and_flux(values: Array, offsets: NDArray[np.intp], fwhm: Array) -> tuple[Array, float] | None:
    """Return a bead's centroid and flux in a Gaussian window of its own FWHM.

    Return None if the flux is not positive, or the centroid is too far from the middle of the cut-out.
    """
    centre = np.zeros(3)
    for _ in range(_CENTROID_STEPS):
        window = np.exp(-4 * math.log(2) * np.sum(((offsets.T - centre) / fwhm) ** 2, axis=-1)).T
        flux = float(np.sum(window * values))
        if not flux > 0:
            return None
        centre = np.tensordot(offsets, window * values, 3) / flux
    if np.abs(centre).max() > _LARGEST_SHIFT:
        return None
    return centre, flux


def _without_clumps(beads: list[_Bead], is_core: Mask, noise: float) -> list[_Bead]:
    """Return the beads whose cores are like the median core. This drops clumps of several beads."""
    cores = np.array([bead.values[is_core] / bead.flux for bead in beads])
    misfits = np.sqrt(np.nanmean((cores - median_of(cores)) ** 2, axis=1))
    allowed = _OUTLYING_MISFIT * np.hypot(np.median(misfits), [noise / bead.flux for bead in beads])
    return [bead for bead, is_usual in zip(beads, misfits <= allowed, strict=True) if is_usual]


def _average(beads: list[_Bead], noise: float) -> tuple[Array, float]:
    """Return the sigma-clipped mean of the normalised beads, weighted by their fluxes, and the mean's noise level."""
    fluxes = np.array([bead.flux for bead in beads]).reshape(-1, 1, 1, 1)
    stack = np.array([bead.values for bead in beads]) / fluxes
    median = median_of(stack)
    # A value strays from the median by its own noise, by the variety of the beads, and by the median's noise.
    sigmas = np.hypot(noise / fluxes, np.hypot(_BEAD_VARIETY * median, noise / np.median(fluxes)))
    mean, total_weight = clipped_mean(stack, median, sigmas, weights=fluxes, least_weight=_LEAST_TOTAL_WEIGHT)
    noise_of_mean = noise * math.sqrt(len(beads)) / float(fluxes.sum())
    return np.where(total_weight > _LEAST_TOTAL_WEIGHT, mean, median), noise_of_mean


def _without_noise(kernel: Array, noise: float) -> Array:
    """Make the PSF non-negative. Clipping its noise at zero would add a haze, so its faint parts are smoothed first."""
    for sigma in _SMOOTHING_SIGMAS:
        smooth = ndimage.gaussian_filter(kernel, (0, sigma, sigma), mode="nearest")
        kernel = np.where(smooth < _TRUSTED_SIGMAS * noise, smooth, kernel)
        noise = noise / _NOISE_REDUCTION
    return np.maximum(kernel, 0)
