"""The power spectrum of a few crops of an image, which `scene_model` then fits as a blurred scene plus noise.

Periodograms are averaged over overlapping blocks (see `stages/inspect/periodogram.py`), and then over bins. A bin holds
the frequencies that the model cannot tell apart: those of about the same magnitude, which the blur damps about equally.
A whole image is thus reduced to a short table.

A crop's `known` pixels are those that are not left out. Its `cleaned` values have the left-out pixels and the outliers
filled in. The "roughness" at a frequency is the squared response there of the differences between neighbouring pixels.

Frequencies are in radians a pixel, along the depth, the rows and the columns. A constant with no stated source is a
heuristic.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences
from restore_cli.model.varying import blur_for
from restore_cli.stages.inspect.correlation import ScanFilter
from restore_cli.stages.inspect.periodogram import LEAKAGE_SUM, hann_window, with_leakage, without_means
from restore_cli.stages.weight.sample import Crop

# The differences between neighbouring pixels of a plane; the scale 0 leaves out the depth. The power of coloured noise
# is modelled as a function of their roughness.
IN_PLANE = Differences(scales=(0.0, 1.0, 1.0))

# A block's side is this many widths of the PSF.
_SIDE_PER_PSF_WIDTH = 5
# The side is rounded up to a multiple of this many pixels.
_SIDE_STEP = 32
# The least and the greatest side, in pixels.
_LEAST_SIDE = 64
_LARGEST_SIDE = 256
# Along each axis there are this many times as many blocks as would fit without overlap.
_OVERLAP = 1.3
# A block is used if its count of known pixels is at least min(this * the greatest count, the median count).
_NEARLY_COMPLETE = 0.97

# Frequencies f with |f|^2 up to this, in cycles a block, are not used. They hold remains of the blocks' mean and tilt.
_LOWEST_SQUARED_CYCLES = 3
# With fewer usable frequencies than this there is no spectrum.
_FEWEST_FREQUENCIES = 6
# The number of bins for each factor of e in the Laplacian's eigenvalue.
_BINS_PER_E_OF_LAPLACIAN = 4.0
# The number of bins for each factor of e in the blur's power.
_BINS_PER_E_OF_BLUR = 1.5
# Frequencies where the blur's power is below this are binned alike.
_NEGLIGIBLE_BLUR_POWER = 1e-8
# Two bin numbers are packed into one key, 1000 * laplacian_bin + blur_bin. The blur bins span far less than 1000.
_KEY_BASE = 1000
# No bin's power is below this fraction of the greatest, because the fit divides by it.
_LEAST_RELATIVE_POWER = 1e-14


class PowerSpectrum(NamedTuple):
    """A binned power spectrum. Each array has one value for each bin, and the first seven are means over the bin."""

    power: Array  # of the data, scaled so that white noise of variance 1 has the power 1
    blur_power: Array  # |K|^2, the squared magnitude of the blur's transfer function
    windowed_blur_power: Array  # the same, with the leakage of the blocks' window
    laplacian: Array  # the eigenvalue of G'G for first differences G: about the squared frequency
    plane_laplacian: Array  # the same for the differences `IN_PLANE`
    squared_frequency: Array  # summed over the three axes, with frequencies in radians a voxel
    roughness: Array  # the eigenvalue of G'G for the penalty's own differences
    shares: Array  # the bin's fraction of all the frequencies
    samples: Array  # the number of independent values behind `power`


def spectrum_of(
    crops: Sequence[Crop], differences: Differences, mix: Array, unit: float, scan: ScanFilter
) -> PowerSpectrum | None:
    """Return the spectrum of the crops' channels, mixed in the proportions `mix` and divided by `unit`.

    `differences` are those that the penalty acts on. `scan` is the smoothing by a scanning microscope's amplifier,
    which is divided out to leave the noise white. Crops that differ in shape or blur go into separate bins. Return None
    if the crops are too small, or flat.
    """
    groups: dict[tuple[object, ...], list[Crop]] = {}
    for crop in crops:
        groups.setdefault(crop.blur_key, []).append(crop)
    spectra = [_spectrum_of_group(group, differences, mix / unit, scan) for group in groups.values()]
    usable = [spectrum for spectrum in spectra if spectrum is not None]
    if not usable:
        return None
    return PowerSpectrum(*(np.concatenate(arrays) for arrays in zip(*usable, strict=True)))


def _spectrum_of_group(
    crops: list[Crop], differences: Differences, mix: Array, scan: ScanFilter
) -> PowerSpectrum | None:
    """Return the spectrum of crops that share a shape and a blur, or None if they are too small or flat."""
    psf = crops[0].psf.mean(axis=0, keepdims=True)
    crop_shape = crops[0].known.shape[1:]
    block_shape = _block_shape(psf, crop_shape)
    frequencies = [2 * np.pi * np.fft.fftfreq(length) for length in block_shape]
    blur_power = blur_for(psf, crops[0].observed.field, (1, *crop_shape)).power(frequencies).mean(axis=0)
    # The blocks' window leaks power into neighbouring frequencies, so the blur's power is smeared in the same way.
    windowed = blur_power
    for axis in range(3):
        windowed = with_leakage(np.roll(windowed, 1, axis), windowed, np.roll(windowed, -1, axis)) / LEAKAGE_SUM

    # The transform of real data keeps half of the last axis.
    half = np.s_[..., : block_shape[2] // 2 + 1]
    frequencies[2] = frequencies[2][half]
    blur_power = blur_power[half]
    windowed = windowed[half]

    cycles = [along * length / (2 * np.pi) for along, length in zip(frequencies, block_shape, strict=True)]
    used = _squared_magnitudes(cycles) > _LOWEST_SQUARED_CYCLES
    periodograms = _periodograms(crops, block_shape, mix)[:, used]
    if used.sum() < _FEWEST_FREQUENCIES or not periodograms.any():
        return None

    first_differences = Differences(scales=differences.scales)  # whatever the order of the penalty's differences
    laplacian = first_differences.roughness(frequencies)[used]
    laplacian_bins = np.rint(_BINS_PER_E_OF_LAPLACIAN * np.log(laplacian))
    blur_bins = np.rint(_BINS_PER_E_OF_BLUR * np.log(windowed[used] + _NEGLIGIBLE_BLUR_POWER))
    _, bins, counts = np.unique(_KEY_BASE * laplacian_bins + blur_bins, return_inverse=True, return_counts=True)

    def bin_means(values: Array) -> Array:
        """Given one value for each used frequency, return the mean in each bin."""
        means: Array = np.bincount(bins, values) / counts
        return means

    scan_power = np.broadcast_to(scan.power(frequencies), used.shape)[used]
    power = bin_means(periodograms.mean(axis=0) / scan_power)
    pixels = sum(crop.known[0].size for crop in crops)
    return PowerSpectrum(
        power=np.maximum(power, _LEAST_RELATIVE_POWER * power.max()),
        blur_power=bin_means(blur_power[used]),
        windowed_blur_power=bin_means(windowed[used]),
        laplacian=bin_means(laplacian),
        plane_laplacian=bin_means(IN_PLANE.roughness(frequencies)[used]),
        squared_frequency=bin_means(_squared_magnitudes(frequencies)[used]),
        roughness=bin_means(differences.roughness(frequencies)[used]),
        shares=counts / used.sum(),
        # The crops hold pixels / (block size) disjoint blocks, and each block gives one value for each frequency.
        # The window correlates neighbouring frequencies, so only half of the values count as independent.
        samples=counts * pixels / math.prod(block_shape) / 2,
    )


def _squared_magnitudes(frequencies: Sequence[Array]) -> Array:
    """Return the squared magnitude at each point of the grid that has these frequencies along its axes."""
    magnitudes: Array = functools.reduce(np.add.outer, [along**2 for along in frequencies])
    return magnitudes


def _block_shape(psf: Array, crop_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the depth, rows and columns of a block: the crop's whole depth, and for a 2-D image several PSF widths."""
    depth, *crop_sides = crop_shape
    side = _LEAST_SIDE
    if depth == 1:
        psf_width = 1 / math.sqrt(np.sum(psf**2))  # the side of the box blur that has the same sum of squares
        wanted = _SIDE_STEP * math.ceil(_SIDE_PER_PSF_WIDTH * psf_width / _SIDE_STEP)
        side = min(max(_LEAST_SIDE, wanted), _LARGEST_SIDE)
    return depth, *(min(side, length) for length in crop_sides)


def _periodograms(crops: list[Crop], block_shape: tuple[int, ...], mix: Array) -> Array:
    """Return the periodograms of the blocks with most known pixels, as (blocks, depth, rows, columns // 2 + 1)."""
    depth, height, width = block_shape
    blocks = []
    known_shares = []
    for crop in crops:
        image = np.tensordot(mix, crop.outliers.cleaned, 1)
        lefts = _block_starts(image.shape[2], width)
        for top in _block_starts(image.shape[1], height):
            for left in lefts:
                place = np.s_[..., top : top + height, left : left + width]
                blocks.append(image[place])
                known_shares.append(float(crop.known[place].mean()))
    enough = min(_NEARLY_COMPLETE * max(known_shares), float(np.median(known_shares)))
    complete = [block for block, share in zip(blocks, known_shares, strict=True) if share >= enough]

    window = hann_window(block_shape)
    centred = without_means(np.array(complete), window)
    axes = (1, 2, 3) if depth > 1 else (2, 3)
    spectra = np.fft.rfftn((centred * (window / np.linalg.norm(window))).astype(np.float32), axes=axes)
    powers: Array = spectra.real**2 + spectra.imag**2
    return powers


def _block_starts(length: int, side: int) -> list[int]:
    """Return where overlapping blocks of this side start, so that they cover an axis of this length evenly."""
    count = math.ceil(_OVERLAP * length / side)
    starts: list[int] = np.unique(np.linspace(0, length - side, count).astype(int)).tolist()
    return starts
