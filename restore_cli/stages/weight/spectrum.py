"""A picture's power spectrum, pooled over overlapping blocks and over like frequencies."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences
from restore_cli.model.varying import blur_for
from restore_cli.stages.weight.sample import Crop

_SIDE, _LARGEST_SIDE, _SIDE_PER_WIDTH = 64, 256, 5
_STEPS_PER_E = 4.0, 1.5  # bins for each factor of e in a frequency's bend, and in the blur's gain


class PowerSpectrum(NamedTuple):
    """Each field is a mean over the frequencies of one bin."""

    power: Array  # of the data
    gain: Array  # of the blur, squared
    windowed_gain: Array  # the same, as smeared by the blocks' window
    bend: Array  # the eigenvalue of the first differences: about the squared frequency
    flat_bend: Array  # the same within a slice, and in pixels
    roughness: Array  # the eigenvalue of the penalty's G'G
    frequencies: Array  # the bin's share of them all
    samples: Array  # the independent values behind `power`


def spectrum_of(crops: Sequence[Crop], differences: Differences, mix: Array, unit: float) -> PowerSpectrum | None:
    """Of the channels mixed in these proportions, divided by `unit`. None if the crops are too small, or flat."""
    groups: dict[tuple[object, ...], list[Crop]] = {}
    for crop in crops:
        groups.setdefault(crop.blur_key, []).append(crop)
    parts = [part for group in groups.values() if (part := _binned(group, differences, mix / unit))]
    return PowerSpectrum(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _binned(crops: list[Crop], differences: Differences, mix: Array) -> PowerSpectrum | None:
    psf, (_, depth, *sides) = crops[0].psf.mean(axis=0, keepdims=True), crops[0].known.shape
    width = 1 / math.sqrt(np.sum(psf**2)) if depth == 1 else 0
    side = min(max(_SIDE, 32 * math.ceil(_SIDE_PER_WIDTH * width / 32)), _LARGEST_SIDE)
    shape = (depth, *(min(side, length) for length in sides))
    waves = [2 * np.pi * np.fft.fftfreq(length) for length in shape]
    gain = smeared = blur_for(psf, crops[0].observed.field, (1, depth, *sides)).power(waves).mean(axis=0)
    for axis in range(3):
        smeared = (np.roll(smeared, 1, axis) + np.roll(smeared, -1, axis) + 4 * smeared) / 6
    half = np.s_[..., : shape[2] // 2 + 1]
    waves[2], gain, smeared = waves[2][half], gain[half], smeared[half]
    bend = Differences(scales=differences.scales).roughness(waves)
    # The lowest frequencies hold what is left of the blocks' means and slopes.
    used = functools.reduce(np.add.outer, [(at * n / (2 * np.pi)) ** 2 for at, n in zip(waves, shape, strict=True)]) > 3
    powers, pixels = _block_powers(crops, shape, mix)
    if used.sum() < 6 or not powers[:, used].any():
        return None
    power = powers[:, used].mean(axis=0)

    steps = np.rint(_STEPS_PER_E[0] * np.log(bend[used])), np.rint(_STEPS_PER_E[1] * np.log(smeared[used] + 1e-8))
    _, bins, counts = np.unique(1000 * steps[0] + steps[1], return_inverse=True, return_counts=True)
    flat_bend = Differences(scales=(0.0, 1.0, 1.0)).roughness(waves)
    others = (values[used] for values in (gain, smeared, bend, flat_bend, differences.roughness(waves)))
    means = [np.bincount(bins, values) / counts for values in (power, *others)]
    means[0] = np.maximum(means[0], 1e-14 * means[0].max())
    return PowerSpectrum(*means, counts / used.sum(), counts * pixels / math.prod(shape) / 2)  # type: ignore[call-arg]


def _block_powers(crops: list[Crop], shape: tuple[int, ...], mix: Array) -> tuple[Array, int]:
    """The periodograms of the overlapping blocks that are most nearly whole, and how many pixels there are."""
    blocks, known = [], []
    for crop in crops:
        image = np.tensordot(mix, crop.outliers.cleaned, 1)
        tops, lefts = (
            np.unique(np.linspace(0, length - size, math.ceil(1.3 * length / size)).astype(int)).tolist()
            for length, size in zip(image.shape[1:], shape[1:], strict=True)
        )
        for place in (np.s_[..., top : top + shape[1], left : left + shape[2]] for top in tops for left in lefts):
            blocks.append(image[place])
            known.append(float(crop.known[place].mean()))
    enough = min(0.97 * max(known), float(np.median(known)))
    whole = np.array([block for block, share in zip(blocks, known, strict=True) if share >= enough])
    window = functools.reduce(np.multiply.outer, [np.hanning(length + 2)[1:-1] for length in shape])
    whole -= np.tensordot(whole, window, 3).reshape(-1, 1, 1, 1) / window.sum()
    axes = (1, 2, 3) if shape[0] > 1 else (2, 3)
    spectra = np.fft.rfftn((whole * (window / np.linalg.norm(window))).astype(np.float32), axes=axes)
    return spectra.real**2 + spectra.imag**2, sum(crop.known[0].size for crop in crops)
