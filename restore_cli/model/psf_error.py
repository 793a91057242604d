"""Model the error of an inexact PSF as extra noise, which is strongest beside bright sources and edges.

The true PSF and the assumed one both sum to 1, so their difference has no effect on a flat region. For the input
image u and the blur K, the error's standard deviation is taken to be in proportion to

    K |u - Ku|:

the change that one more blur would make, spread by the PSF. This is a heuristic, and `--psf-error` scales it.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.convolution import Convolution


def error_per_share(image: Array, psf: Array) -> Array:
    """Return the error's standard deviation at each pixel of the input image, for a `--psf-error` of 1.

    The result is scaled so that, for the image of a point source of unit flux, it has the PSF's Euclidean norm.
    """
    padding = [(taps // 2, taps // 2) for taps in psf.shape[1:]]
    image_of_point = np.pad(psf, [(0, 0), *padding])
    norm_at_point = np.linalg.norm(_spread_change(image_of_point, psf)) or np.inf  # a PSF of one pixel has no error
    return _spread_change(image, psf) * (np.linalg.norm(psf) / norm_at_point)


def _spread_change(image: Array, psf: Array) -> Array:
    """Return K |u - Ku| for the image u. It is computed in single precision, with u scaled to run from 0 to 1."""
    blur = Convolution(psf, image.shape, "reflect")
    value_range = float(np.ptp(image)) or 1.0
    scaled = kernels.copy((image - image.min()) / value_range, np.float32)
    spread = blur.apply(np.abs(scaled - blur.apply(scaled)))
    return value_range * np.maximum(spread, 0, dtype=np.float64)
