"""Estimates a round PSF with wings for each channel of a planet, the Moon or the Sun.

The PSF is a Moffat profile, and is called the seeing. It is fitted to the limb, the outer edge of the disc, if one is
in view. Otherwise the surface is restored under several widths, and the confidence network picks the best. That is a
small neural network which estimates how much of a restoration's change is true detail.

The air refracts the colours differently, so each colour's PSF lies off its origin by that colour's shift. The
restoration then undoes both the blur and the shift.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, optimize

from restore_cli.data.views import Box
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.observation import inpainted
from restore_cli.model.psf import Psf
from restore_cli.stages.inspect.frames import MOST_VOXELS
from restore_cli.stages.inspect.masked_volume import MaskedVolume
from restore_cli.stages.psf.blind.contest import Contest
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from restore_cli.stages.psf.planet.edge_profile import Seeing, seeing_at_limb
from restore_cli.stages.psf.planet.limb import find_limb
from restore_cli.stages.psf.planet.recognition import subsampled

# The PSF's radius is  max(min(4 FWHM, 64 pixels), 2 FWHM),  where FWHM is the full width at half maximum.
_REACH_FWHMS = 4
_MOST_REACH = 64
# The PSF's relative error. A round profile is only roughly the true one. Chosen by trial.
_ERROR = 0.01

# The widths that are tried where there is no limb, in pixels, and their Moffat exponent, which is typical of seeing.
_TRIED_FWHMS = (1.5, 2, 2.5, 3, 3.7, 4.5, 5.5, 7, 9, 11)
_USUAL_BETA = 3.0
# (the true width) / (the width that the network favours). This is the median for three surfaces under three simulated
# blurs.
_TRUE_OVER_FAVOURED = 0.8
# A disc with a smaller radius, in pixels, has too little detail for the network. Chosen by trial.
_LEAST_RADIUS_FOR_DETAIL = 100
# The limb's FWHM is rejected if it is this many times the FWHM that is found from the surface's detail. The
# network's own error is smaller than this factor.
_MOST_LIMB_OVER_DETAIL = 1.5

# The colours are aligned on at most this many pixels a side.
_ALIGNED_SIDE = 1024
# The greatest shift between colours that is sought, in pixels.
_MOST_SHIFT = 16
# The colours are compared after a Gaussian smoothing with this sigma, in pixels.
_ALIGNMENT_SIGMA = 1.5


def psfs_of_planet(channels: Sequence[MaskedVolume], size: int | None, *, are_colours: bool) -> list[Psf]:
    """Return a PSF for each channel. `size` is its side in pixels, or None to choose it."""
    seeings = []
    crops = []
    window = None
    for channel in channels:
        plane = _middle(channel)
        seeings.append(_seeing(plane))
        window = window or _brightest_window(plane)  # the first channel's window is used for all
        # The crop has its NaNs filled in. It is copied so that the whole plane can be freed.
        crops.append(inpainted(plane[None, None, *window])[0, 0].copy())
    shifts = np.zeros((len(channels), 2))
    if are_colours:
        reference = crops[len(crops) // 2]  # green, in an RGB image
        shifts = np.array([_shift(crop, reference) for crop in crops])
    return [
        _psf_record(seeing, measured_on, shift, size)
        for (seeing, measured_on), shift in zip(seeings, shifts, strict=True)
    ]


def _middle(channel: MaskedVolume) -> Array:
    """Read the middle of a channel, up to `MOST_VOXELS` pixels, with NaN where the user or the file masks a pixel."""
    rows, columns = channel.shape[2:]
    height = min(rows, max(math.isqrt(MOST_VOXELS), MOST_VOXELS // columns))
    width = min(columns, MOST_VOXELS // height)
    top = (rows - height) // 2
    left = (columns - width) // 2
    box = Box(slice(top, top + height), slice(left, left + width))
    # This is the channel cropped to the box, but without its `flaws`, which may count a black sky as a border.
    part = MaskedVolume(
        volume=channel.volume.within(box),
        mask=channel.mask and channel.mask.within(box),  # the user's mask, or None
        opacity=channel.opacity and channel.opacity.within(box),  # the file's alpha channel, or None
        safe_unit=channel.safe_unit,  # the divisor that brings the values into the range of single precision
    )
    return subsampled(part, MOST_VOXELS)  # the part is within this limit, so every pixel is read


def _seeing(plane: Array) -> tuple[Seeing, str]:
    """Return the seeing of a plane, and its source for the log: "limb" or "detail"."""
    limb = find_limb(plane)
    limb_seeing = seeing_at_limb(plane, limb) if limb else None
    if limb and limb_seeing and limb.radius < _LEAST_RADIUS_FOR_DETAIL:
        return limb_seeing, "limb"
    surface_seeing = _seeing_of_surface(plane)
    # A terminator (the boundary between day and night) may be mistaken for a limb, but is far softer than the detail
    # beside it. So the limb is trusted only if it is nearly as sharp as the detail.
    detail_fwhm = surface_seeing.fwhm if surface_seeing else _TRIED_FWHMS[0]
    if limb_seeing and limb_seeing.fwhm < _MOST_LIMB_OVER_DETAIL * detail_fwhm:
        return limb_seeing, "limb"
    if surface_seeing is None:
        raise DataError(
            "Found no limb, and no blur in the detail, to take the PSF from. If the image is blurred, give the width "
            "of its finest detail in pixels, as in --psf moffat:3. If it shows stars, add --scene sky."
        )
    return surface_seeing, "detail"


def _seeing_of_surface(plane: Array) -> Seeing | None:
    """Return the Moffat profile that the confidence network scores best, or None if none would improve the plane."""
    contest = Contest.on(GreyPyramid(plane.copy()))  # it scores kernels on this plane, and overwrites its input
    kernels = (_kernel(Seeing(fwhm, _USUAL_BETA), shift=np.zeros(2), size=None) for fwhm in _TRIED_FWHMS)
    benefits = [contest.score(kernel).benefit for kernel in kernels]
    if not max(benefits) > 0:
        return None
    return Seeing(_TRUE_OVER_FAVOURED * _TRIED_FWHMS[int(np.argmax(benefits))], _USUAL_BETA)


def _brightest_window(plane: Array) -> tuple[slice, slice]:
    """Return the window around the plane's centroid in which the colours are aligned."""
    spans = []
    for axis in (0, 1):
        sums = np.nansum(plane, axis=1 - axis, dtype=float)
        excess = sums - sums.min()
        middle = round(excess @ np.arange(len(excess)) / (excess.sum() or 1))
        first = min(max(middle - _ALIGNED_SIDE // 2, 0), max(len(sums) - _ALIGNED_SIDE, 0))
        spans.append(slice(first, first + _ALIGNED_SIDE))
    return spans[0], spans[1]


def _shift(colour: Array, reference: Array) -> Array:
    """Return how far a colour lies from the reference, down and across: where their gradients correlate best."""
    row_frequencies, column_frequencies = map(fft.fftfreq, colour.shape)
    # This window is 1 in the middle, and falls to 0 over the outer sixth at each side.
    taper = np.outer(*(np.minimum(4 * np.hanning(side), 1) for side in colour.shape)).astype(np.float32)

    def gradient_spectrum(plane: Array, order: tuple[int, int]) -> Array:
        spectrum: Array = fft.fft2(ndimage.gaussian_filter(plane, _ALIGNMENT_SIGMA, order) * taper)
        return spectrum

    orders = ((1, 0), (0, 1))  # of the derivatives: down, and across
    cross_spectrum = sum(
        gradient_spectrum(colour, order) * gradient_spectrum(reference, order).conj() for order in orders
    )
    correlation = fft.ifft2(cross_spectrum).real
    reach = min(_MOST_SHIFT, (min(colour.shape) - 1) // 2)
    # The correlation at the whole shifts from -reach to reach, along both axes.
    near = np.roll(correlation, reach, (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    if not near.max() > 0:
        return np.zeros(2)
    start = np.array(np.unravel_index(near.argmax(), near.shape), float) - reach

    def cost(shift: Array) -> float:
        """Return the negated correlation at a fractional shift, divided by the correlation at the best whole shift."""
        row_phases = np.exp(2j * np.pi * row_frequencies * shift[0])
        column_phases = np.exp(2j * np.pi * column_frequencies * shift[1])
        return -float((row_phases @ cross_spectrum @ column_phases).real / (near.max() * correlation.size))

    simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    best = optimize.minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.01})
    shift: Array = np.round(best.x, 2) + 0.0  # adding 0.0 turns -0.0 into 0.0, for the log
    return shift


def _kernel(seeing: Seeing, shift: Array, size: int | None) -> Array:
    """Draw a Moffat profile that lies `shift` from the origin, and falls to zero on a circle."""
    radius = max(min(_REACH_FWHMS * seeing.fwhm, _MOST_REACH), 2 * seeing.fwhm)
    reach = math.ceil(radius + np.abs(shift).max()) if size is None else (size - 1) // 2
    offsets = np.indices((2 * reach + 1,) * 2) - reach - shift[:, None, None]
    alpha = seeing.core  # Moffat's radius of the core, in pixels
    profile = (1 + np.sum(offsets**2, axis=0) / alpha**2) ** -seeing.beta
    rim_level = (1 + (radius / alpha) ** 2) ** -seeing.beta
    # At most half the array's maximum is subtracted, so that some flux is left even if the shift has moved the peak
    # out of a small array.
    kernel: Array = (profile - min(rim_level, profile.max() / 2)).clip(0)
    kernel /= kernel.sum()
    return kernel


def _psf_record(seeing: Seeing, measured_on: str, shift: Array, size: int | None) -> Psf:
    """Return the PSF with its record for the log. `measured_on` is "limb" or "detail"."""
    facts = {
        "kind": "seeing",
        "spec": f"moffat:{seeing.fwhm:.3g},beta={seeing.beta:.2g}",
        "fwhm": [seeing.fwhm] * 2,
        "shift": shift.tolist(),
        "evidence": measured_on,
        "summary": f"seeing of {seeing.fwhm:.2g} pixels, from the {measured_on}",
    }
    return Psf([_kernel(seeing, shift, size)], estimate=facts, error=_ERROR)
