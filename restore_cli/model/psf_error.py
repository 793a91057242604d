"""Model the error of an inexact PSF as extra noise, which is strongest beside bright sources and edges.

The true PSF and the assumed one both sum to 1, so their difference has no effect on a flat region. For the input
image u and the blur K, the error's standard deviation is taken to be in proportion to

    K |u - Ku|.

Here |u - Ku| is the change that one more blur would make, and K spreads that change as the PSF does. The formula is a
heuristic, and the result is multiplied by `--psf-error`.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.convolution import Convolution


def psf_error_sigma(image: Array, psf: Array) -> Array:
    """Return the error's standard deviation at each pixel of the input image, for a `--psf-error` of 1.

    The result is c K |u - Ku|. The constant c is chosen so that the error and the image have the same Euclidean norm
    when the image is the PSF itself. `--psf-error` is thus the relative error of a point source's image.
    """
    padding = [(side // 2, side // 2) for side in psf.shape[1:]]
    image_of_point = np.pad(psf, [(0, 0), *padding])
    # A PSF of one pixel changes nothing, so the norm is 0. Dividing by infinity instead gives an error of 0.
    norm_at_point = np.linalg.norm(_spread_change(image_of_point, psf)) or np.inf
    return _spread_change(image, psf) * (np.linalg.norm(psf) / norm_at_point)


def _spread_change(image: Array, psf: Array) -> Array:
    """Return K |u - Ku| for the image u. It is computed in single precision, with u scaled to run from 0 to 1."""
    blur = Convolution(psf, image.shape, "reflect")
    value_range = float(np.ptp(image)) or 1.0
    scaled = kernels.copy((image - image.min()) / value_range, np.float32)
    spread = blur.apply(np.abs(scaled - blur.apply(scaled)))
    return value_range * np.maximum(spread, 0, dtype=np.float64)
