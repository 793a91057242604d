"""Tools for estimating a power spectrum from windowed blocks: the window, the removal of means, and the leakage.

The periodogram of a block b under the window w is

    |FFT(w (b - m))|^2,    where m = sum(w b) / sum(w)

and the mean over overlapping blocks estimates the image's spectrum (Welch, "The Use of Fast Fourier Transform for the
Estimation of Power Spectra", 1967, doi:10.1109/TAU.1967.1161901). The window leaks power into neighbouring frequencies,
which fills in the zeros of a blur. So a model that is compared with the estimate must be smeared in the same way.
"""

import functools
from collections.abc import Sequence

import numpy as np

from restore_cli.kernels import Array

# The transform of a Hann window has the taps (-1, 2, -1) / 4, so power leaks in the proportions 1 : 4 : 1.
_OWN_POWER = 4
LEAKAGE_SUM = 1 + _OWN_POWER + 1


def hann_window(shape: Sequence[int]) -> Array:
    """Return a separable Hann window of this shape, without the zeros at its ends, so that every pixel counts."""
    window: Array = functools.reduce(np.multiply.outer, [np.hanning(length + 2)[1:-1] for length in shape])
    return window


def without_means(blocks: Array, window: Array) -> Array:
    """Return the blocks, of shape (count, *window.shape), each less its mean under the window."""
    means = np.tensordot(blocks, window, window.ndim) / window.sum()
    centred: Array = blocks - means.reshape(-1, *[1] * window.ndim)
    return centred


def with_leakage(before: Array, own: Array, after: Array) -> Array:
    """Smear a power spectrum along one axis as a Hann window does. The caller divides by `LEAKAGE_SUM`.

    `own` is the power at each frequency, and `before` and `after` are the powers in the bins on either side.
    """
    return before + after + _OWN_POWER * own
