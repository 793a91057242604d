"""The quick quantile and Gaussian smoothing, against NumPy's and SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.model.convolution import gaussian_smoothed
from restore_cli.model.noise import quantile


@pytest.mark.parametrize("size", [1, 2, 7, 100])
@pytest.mark.parametrize("share", [0, 0.15, 0.5, 1])
def test_quantile_is_numpys(size, share):
    values = np.random.default_rng(size).normal(size=(1, size))
    assert quantile(values, share) == pytest.approx(np.quantile(values, share))


@pytest.mark.parametrize("shape", [(1, 40, 33), (3, 5, 9), (1, 1, 1)])
@pytest.mark.parametrize("sigma", [0.4, 1.0, 6.0])
def test_gaussian_smoothing_is_scipys(shape, sigma):
    planes = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.gaussian_filter(planes, (0, sigma, sigma), truncate=3)
    np.testing.assert_allclose(gaussian_smoothed(planes, sigma, reach_sigmas=3), expected, atol=1e-12)
