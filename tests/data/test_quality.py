"""PSNR and SSIM of an image against a reference."""

import math

import numpy as np
import pytest
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from restore_cli.data.quality import Reference
from restore_cli.data.units import Units
from restore_cli.data.volume import Volume
from restore_cli.stages.review.tile import negative_share

SHARP = np.tile(data.camera(), (2, 1)) / 255  # tall enough to be scored in several strips
NOISY = SHARP + 0.05 * np.random.default_rng(0).standard_normal(SHARP.shape)


def as_volume(image):
    return Volume.of_all(image[None])


@pytest.mark.parametrize("margin", [0, 20])
def test_scores_agree_with_scikit_image(margin):
    reference = Reference(as_volume(SHARP), 1.0)
    inside = (slice(margin, -margin or None),) * 2
    pair = SHARP[inside], NOISY[inside]
    ssim = structural_similarity(*pair, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert reference.psnr(as_volume(NOISY), margin) == pytest.approx(peak_signal_noise_ratio(*pair, data_range=1))
    assert reference.ssim(as_volume(NOISY), margin) == pytest.approx(ssim)


def test_missing_pixels_are_left_out_of_the_scores():
    holed = SHARP[:64, :64].copy()
    holed[20, 20] = np.nan
    reference = Reference(as_volume(SHARP[:64, :64]), 1.0)
    assert reference.psnr(as_volume(holed)) == math.inf
    assert reference.ssim(as_volume(holed)) == pytest.approx(1)


def test_a_plane_smaller_than_the_window_has_no_ssim():
    assert math.isnan(Reference(as_volume(SHARP[:8, :8]), 1.0).ssim(as_volume(NOISY[:8, :8])))


def test_srgb_follows_the_standard_curve_and_round_trips():
    units = Units(255, "srgb")
    stored = np.arange(-20.0, 300)
    # The standard's formula gives ((128 / 255 + 0.055) / 1.055)^2.4 = 0.21586.
    assert units.from_stored(np.array([128.0])) == pytest.approx(0.21586, abs=1e-5)
    np.testing.assert_allclose(units.to_stored(units.from_stored(stored)), stored, atol=1e-9)


def test_noise_about_zero_does_not_count_as_negative_data():
    assert negative_share(NOISY - SHARP) == 0
    assert negative_share(NOISY - 0.5) > 0.25
