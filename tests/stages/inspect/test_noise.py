"""The measured level and correlation of an image's noise."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from restore_cli.stages.inspect.noise import measure_noise, noise_line
from tests.reference import photograph

WHITE = np.random.default_rng(0).standard_normal((256, 256))


def test_white_noise_on_a_photograph():
    noise = measure_noise([photograph(256) + 0.02 * WHITE])
    assert (noise.level, noise.correlation) == (pytest.approx(0.02, rel=0.15), pytest.approx(0, abs=0.05))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_level_is_measured_at_any_magnitude(scale):
    assert measure_noise([scale * WHITE]).level / scale == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("name", ["smoothed", "enlarged"])
def test_the_full_level_and_the_correlation_of_correlated_noise_are_measured(name):
    values = ndimage.gaussian_filter(WHITE, 0.8) if name == "smoothed" else ndimage.zoom(WHITE[:128, :128], 2, order=1)
    noise = measure_noise([values])
    assert noise.is_sure
    assert noise.level == pytest.approx(values.std(), rel=0.3)
    assert noise.correlation == pytest.approx(np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1], abs=0.1)
    # Predict the noise that is left after an 8 x 8 box filter. The model assumes a Gaussian correlation, so it
    # overestimates linearly interpolated noise, which is the safe side.
    predicted = noise.sigma_after(np.full(8, 1 / 8))
    actual = ndimage.uniform_filter(values, 8).std()
    assert 0.8 < predicted / actual < (1.3 if name == "smoothed" else 1.7)


def test_the_gain_of_resampled_counts_follows_their_whole_variance():
    photons = np.broadcast_to(np.linspace(100, 2000, 256), WHITE.shape)
    grain = ndimage.gaussian_filter(WHITE, 0.8)
    values = photons + np.sqrt(photons + 3000) * grain / grain.std()  # variance = 1 * photons + 3000
    assert noise_line([values], measure_noise([values])).slope == pytest.approx(1, rel=0.35)


@pytest.mark.parametrize("seed", range(4))
def test_sharp_stars_do_not_lower_the_gain(seed):
    """Stars leak into the finest detail. Measured there alone, the variance would rise too steeply with the value."""
    random = np.random.default_rng(seed)
    stars = np.zeros(WHITE.shape)
    stars[*random.integers(0, 256, (2, 500))] = 10 ** random.uniform(3, 5.5, 500)
    counts = [random.poisson(ndimage.gaussian_filter(stars, 1.4) + 200).astype(float)]
    assert noise_line(counts, measure_noise(counts)).slope == pytest.approx(1, rel=0.2)


def test_dense_stars_are_not_taken_for_correlated_noise():
    random = np.random.default_rng(1)
    stars = ndimage.gaussian_filter(random.pareto(1.5, WHITE.shape) * (random.random(WHITE.shape) < 0.06), 0.8)
    noise = measure_noise([300 * stars + WHITE])
    assert not noise.is_sure
    assert noise.level < 3  # the stars are 40 times as strong


def test_foliage_leaves_the_level_in_doubt():
    noise = measure_noise([data.grass()[:256, :256] / 255 * np.linspace(0.4, 1, 256) + 0.005 * WHITE])
    assert not noise.is_sure


def test_a_constant_image_has_no_noise():
    assert measure_noise([np.ones((40, 40))]).level == 0
