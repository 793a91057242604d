"""The steps after a solve: the refinement, its denoiser, joint colours and clipped highlights."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from restore_cli import Lad, Lmn, Nncgm, TrustRegion, UsageError, restore
from restore_cli.stages.finish.denoiser import GroupDenoiser
from tests.reference import expose, gaussian, moffat, photograph, psnr, shake, shoot, star_field

PSF = shake()
# A blurred, noisy photograph, and its sharp original.
DATA, TRUTH = shoot(photograph(side=142, name="astronaut"), PSF, noise=0.01)


def refinement_gain(method, observed=DATA, truth=TRUTH, psf=PSF, **options):
    """Return the PSNR, in dB, that `refine=True` adds to a restoration with the same weight."""
    plain = restore(observed, psf, method, **options)
    refined = restore(observed, psf, replace(plain.method, refine=True), **options)
    return psnr(refined.image, truth) - psnr(plain.image, truth)


def test_the_denoiser_removes_noise_and_keeps_a_repeated_pattern():
    pattern = np.tile(np.random.default_rng(0).random((5, 5)), (1, 1, 12, 12)).astype("f4")
    noisy = pattern + np.random.default_rng(1).normal(0, 0.05, pattern.shape).astype("f4")
    assert psnr(GroupDenoiser(noisy)(noisy, 0.05), pattern) > psnr(noisy, pattern) + 8


@pytest.mark.parametrize("method", [Nncgm(), Lmn(), TrustRegion()], ids=lambda method: method.name)
def test_refinement_improves_a_photograph(method):
    assert refinement_gain(method) > 0.5


def test_refinement_helps_under_salt_and_pepper_noise_and_with_masked_pixels():
    draw = np.random.default_rng(1).random(DATA.shape)
    salt_and_pepper = np.where(draw < 0.1, draw < 0.05, DATA)  # 5% of the pixels become 1, and 5% become 0
    assert refinement_gain(Lad(), salt_and_pepper) > 0.3
    is_bad = draw < 0.3
    assert refinement_gain(Nncgm(), np.where(is_bad, 5, DATA), mask=is_bad) > 0.3


def test_refinement_does_a_star_field_no_clear_harm():
    seeing = moffat(4, 21)
    method = Nncgm(noise_model="poisson", penalty="root-hessian")
    counts, truth = expose(star_field(side=120, count=20), seeing, sky=200)
    assert refinement_gain(method, counts, truth, seeing, background="auto") > -0.3


def test_refinement_is_the_same_with_two_jobs_and_nearly_as_good_in_tiles():
    method = replace(restore(DATA, PSF).method, refine=True)
    one, two = (restore(DATA, PSF, method, jobs=jobs).image for jobs in (1, 2))
    assert np.array_equal(one, two)
    assert psnr(restore(DATA, PSF, method, tile=64).image, TRUTH) > psnr(one, TRUTH) - 0.15


def test_a_refined_result_is_not_certified_as_optimal():
    solve = restore(DATA[:48, :48], PSF, Lmn(weight=1e-3, refine=True)).solves[0]
    assert (solve["refined"], solve["certified"]) == (True, False)


def test_a_volume_is_refused():
    with pytest.raises(UsageError, match="--refine"):
        restore(np.random.default_rng(0).random((6, 12, 12)), np.ones((3, 3, 3)), Nncgm(refine=True))


@pytest.mark.parametrize("method", [Nncgm(), TrustRegion()], ids=lambda method: method.name)
def test_joint_colours_beat_separate_ones(method):
    scene = data.chelsea()[60:170, 140:250] / 255
    psf = gaussian(1.5, 11)
    observed, truth = np.stack([shoot(scene[..., c], psf, 0.02, seed=c) for c in range(3)], axis=-1)
    separate, joint = (
        restore(observed, psf, replace(method, channels=way), channel_axis=-1) for way in ("separate", "joint")
    )
    assert joint.method.chroma > 1.5  # the chroma is smoothed more than the luminance
    assert psnr(joint.image, truth) > psnr(separate.image, truth) + 0.3


def test_a_clipped_lamp_comes_back_small_and_leaves_no_speckle():
    scene = 0.5 * photograph(110)
    scene[70:73, 80:83] = 40
    blurred, truth = shoot(scene, PSF, 0.004)
    result = restore(blurred.clip(max=1), PSF, saturation=1).image
    around = ndimage.binary_dilation(blurred > 1, iterations=8) & ~ndimage.binary_dilation(truth > 1, iterations=2)
    assert result[truth > 1].mean() > 10
    assert psnr(result[around], truth[around]) > 27


def test_refinement_does_no_harm_under_a_psf_that_is_too_wide():
    """Here the PSF's error exceeds the noise. A refinement that allowed only for the noise would lose 0.4 dB."""
    observed, truth = shoot(photograph(142, "camera"), PSF, 0.002)
    too_wide = ndimage.gaussian_filter(np.pad(PSF, 1), 0.5)
    assert refinement_gain(Nncgm(), observed, truth, too_wide) > 0
