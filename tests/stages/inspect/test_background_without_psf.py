"""The background can be found before a PSF is known."""

import numpy as np
import pytest

from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.noise import Noise


@pytest.mark.parametrize("depth", [1, 5])
def test_no_psf_gives_the_background_of_a_one_pixel_psf(depth):
    image = np.random.default_rng(0).normal(100, 1, (1, depth, 96, 96)) + np.linspace(0, 10, 96)

    def background(psf):
        return find_background(lambda window: image[:, *window], image.shape, psf, Noise(1.0), dark=None)

    unknown, one_pixel = background(None), background(np.ones((1, 1, 1, 1)))
    assert np.array_equal(unknown.coefficients, one_pixel.coefficients)
    assert unknown.sky_share == one_pixel.sky_share
    assert unknown.coefficients[0, 0] == pytest.approx(105, abs=0.2)  # the constant term: 100 plus half the ramp
