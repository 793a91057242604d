"""Noise that is correlated between pixels must not bias the estimated camera gain or the automatic weight."""

import numpy as np
import pytest
from scipy import ndimage, signal

import restore_cli
from restore_cli.stages.inspect.correlation import find_scan_filter, without_repeats
from tests.reference import psnr
from tests.specimens import PSF, counts_of, tissue


def scanned(counts, memory=0.3):
    """Pass each row through a slow amplifier: out[i] = (1 - memory) * counts[i] + memory * out[i - 1]."""
    return signal.lfilter([1 - memory], [1, -memory], np.float64(counts), axis=-1)


def test_repeated_pixels_are_found_and_undone():
    counts = np.float64(counts_of(20 * tissue(40)))[None, None]
    [found], area = without_repeats([counts.repeat(3, axis=-1).repeat(2, axis=-2)])
    np.testing.assert_array_equal(found, counts)
    assert area == pytest.approx(6)
    assert without_repeats([counts])[1] == 1


def test_repeated_pixels_count_each_photon_once():
    enlarged = np.float32(counts_of(20 * tissue(64))).repeat(2, axis=0).repeat(2, axis=1)
    restored = restore_cli.auto(enlarged, "gaussian:3", scene="fluorescence")
    assert restored.method.gain == pytest.approx(1 / 4, rel=0.25)


def test_a_scanners_filter_is_measured_along_its_lines():
    counts = counts_of(20 * tissue(192))[None, None]
    along_rows = find_scan_filter([scanned(counts)])
    assert along_rows.axis == -1
    # `excess` is the power at frequency zero over that at the Nyquist frequency: ((1 + memory) / (1 - memory))^2.
    assert along_rows.excess == pytest.approx((1.3 / 0.7) ** 2, rel=0.25)
    assert find_scan_filter([scanned(counts).swapaxes(-1, -2)]).axis == -2
    assert find_scan_filter([np.float64(counts)]).excess == 1


def test_a_noisy_scanned_frame_does_not_become_speckle():
    truth = 1 + 0.6 * tissue(160)
    frame = scanned(np.random.default_rng(0).poisson(truth))
    restored = restore_cli.auto(frame, "gaussian:0.4", scene="fluorescence", noise_model="poisson")
    assert psnr(restored.image, truth) > psnr(ndimage.gaussian_filter(frame, 1), truth)
    assert restored.flux_ratio[0] == pytest.approx(1, abs=0.05)
    assert restored.image.min() < np.quantile(truth, 0.2)  # the background was not put at the median


def test_a_tomogram_whose_noise_was_smoothed_is_improved():
    depths, rows, columns = np.indices((20, 48, 48)) - np.reshape([10, 24, 24], (3, 1, 1, 1))
    truth = 1.0 * (np.hypot(rows, columns) < 20)
    truth[depths**2 + (rows - 8) ** 2 + columns**2 < 25] = 4
    raw = ndimage.gaussian_filter(truth, 1)
    noise = 0.5 * np.sqrt(raw + 0.05) * np.random.default_rng(0).standard_normal(raw.shape)
    scan = ndimage.gaussian_filter(raw + noise, 0.85)
    restored = restore_cli.auto(scan, "gaussian:sigma=1.31,sigmaz=1.31", voxel_size=(1, 1, 1))
    body = ndimage.binary_erosion(truth == 1, iterations=3, border_value=1)
    assert psnr(restored.image, truth) > psnr(scan, truth)
    assert restored.image[body].std() < 1.5 * scan[body].std()
    assert restored.review["verdict"] == "improved"
    assert restored.flux_ratio[0] == pytest.approx(1, abs=0.02)  # the body has not been taken for background


def test_white_noise_keeps_its_gain():
    restored = restore_cli.auto(np.float32(counts_of(20 * tissue(128))), PSF, scene="fluorescence")
    assert restored.method.gain == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("aperture", [0.7, 0.8, 0.9])
def test_a_lone_smooth_spot_is_not_taken_for_a_tomograms_noise(aperture):
    spot = np.zeros((9, 24, 24))
    spot[4, 12, 12] = 1e5
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(spot, (1.5, 1.2, 1.2)) + 20).astype(float)
    psf = f"widefield:na={aperture},index=1.33,wavelength=520"
    settings = restore_cli.Nncgm(penalty="root-hessian")
    restored = restore_cli.restore(counts, psf, settings, voxel_size=(0.3, 0.1, 0.1), background="auto")
    assert restored.image.max() > counts.max()
