"""An inexact PSF, as noise that grows with the light nearby.

The error sums to zero, so level light does not feel it. It is in proportion to what the blur still changes, and spreads
as the light does.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.convolution import Convolution


def error_per_share(light: Array, psf: Array) -> Array:
    """The standard deviation at each pixel, on a scale on which that of a point has the PSF's own norm."""
    point = np.pad(psf, [(0, 0), *((taps // 2, taps // 2) for taps in psf.shape[1:])])
    return _spread_change(light, psf) * (np.linalg.norm(psf) / (np.linalg.norm(_spread_change(point, psf)) or np.inf))


def _spread_change(light: Array, psf: Array) -> Array:
    blur, unit = Convolution(psf, light.shape, "reflect"), float(np.ptp(light)) or 1.0
    single = kernels.copy((light - light.min()) / unit, np.float32)
    return unit * np.maximum(blur.apply(np.abs(single - blur.apply(single))), 0, dtype=np.float64)
