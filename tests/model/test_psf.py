"""The named PSFs, their specifications, and the preparation of a PSF with its warnings."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from restore_cli import DataError, UsageError
from restore_cli.model.psf import describe, parse_spec, prepare_psf


def kernel(spec):
    return prepare_psf(parse_spec(spec)).array


def spot(size=31, sigma=1.5, at=None):
    image = np.zeros((size, size))
    image[at or (size // 2, size // 2)] = 1
    return ndimage.gaussian_filter(image, sigma, mode="constant")


def test_a_gaussian_is_scipys():
    np.testing.assert_allclose(kernel("gaussian:1.5"), spot(13), atol=1e-12)


@pytest.mark.parametrize("spec", ["gaussian:fwhm=6", "moffat:6", "moffat:fwhm=6,beta=4", "disk:3", "box:6"])
def test_the_width_is_as_asked(spec):
    assert describe(kernel(spec))["fwhm"] == pytest.approx([6, 6], rel=0.02)


@pytest.mark.parametrize("spec", ["motion:15,angle=30", "gaussian:4,sigma2=1,angle=30"])
def test_angles_run_anticlockwise_as_displayed(spec):
    psf = kernel(spec)
    rows, cols = np.indices(psf.shape)
    covariance = np.cov([cols.ravel(), -rows.ravel()], aweights=psf.ravel())
    right, up = np.linalg.eigh(covariance)[1][:, 1]
    assert math.degrees(math.atan(up / right)) == pytest.approx(30, abs=0.5)


def test_motion_and_disk_weight_each_pixel_by_its_coverage():
    np.testing.assert_allclose(kernel("motion:4"), [[1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8]])
    np.testing.assert_allclose(kernel("motion:3,angle=90"), np.full((3, 1), 1 / 3))
    assert kernel("disk:4.3").max() == pytest.approx(1 / (math.pi * 4.3**2), rel=1e-3)


def test_airy_is_dark_at_its_radius():
    psf = kernel("airy:3")
    assert psf[len(psf) // 2, len(psf) // 2 + 3] < 1e-12 < psf[len(psf) // 2, len(psf) // 2 + 4]


@pytest.mark.parametrize(
    "spec", [" Gaussian : SIGMA = 2 , size = 9 ", "gaussian:2 size=9", "gaussian:size=9.0;sigma=2,"]
)
def test_specifications_are_read_as_typed(spec):
    np.testing.assert_array_equal(kernel(spec), kernel("gaussian:2,size=9"))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("gausian:2", "Did you mean gaussian"),
        ("disk:r=2", "Did you mean radius"),
        ("gaussian 2", "gaussian:2"),
        ("gaussian:1,5", "point for any decimals"),
        ("gaussian:sigma=2,fwhm=3", "one of them"),
        ("gaussian:2,sigma=3", "twice"),
        ("gaussian:1e9", "limit"),
        ("box:2.5", "whole number"),
        ("motion:angle=3", "needs its length"),
        ("moffat:3,beta=1", "beta above 1"),
        ("identity:3", "no values"),
    ],
)
def test_a_bad_specification_gets_a_suggestion(spec, words):
    with pytest.raises(UsageError, match=words):
        parse_spec(spec)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.sampled_from(["gaussian", "disk", "box", "motion", "moffat", "airy", "identity", ""]),
    st.sampled_from(["3", "0.001", "1e-6", "0.5", "-1", "nan", "1e300", "", "2", "x"]),
    st.sampled_from(["sigma2", "angle", "size", "beta", "fwhm", "", "="]),
    st.sampled_from(["1", "2", "1.0001", "45", "1e-6", "-90", "inf", "1e12", ",", "[red]"]),
)
def test_any_text_is_a_psf_or_a_usage_error(name, first, key, value):
    try:
        psf = kernel(f"{name}:{first},{key}={value}" if key else f"{name}:{first}")
    except UsageError as error:
        assert "PSF" in str(error)
    else:
        assert psf.min() >= 0
        assert psf.sum() == pytest.approx(1)


@settings(derandomize=True, deadline=None)
@given(*[st.integers(1, 4)] * 2, *[st.integers(0, 4)] * 4)
def test_trimming_the_zeros_leaves_the_blur_as_it_was(rows, cols, top, bottom, left, right):
    random = np.random.default_rng(0)
    padded = np.pad(0.1 + random.random((rows, cols)), [(top, bottom), (left, right)])
    image = random.random((15, 16))
    trimmed = prepare_psf(7000 * padded).array
    assert trimmed.size <= padded.size
    np.testing.assert_allclose(ndimage.convolve(image, trimmed), ndimage.convolve(image, padded / padded.sum()))


def test_zero_padding_is_trimmed():
    assert prepare_psf(np.pad(spot(13), 200)).array.shape == (13, 13)


@pytest.mark.parametrize(
    "spec", ["gaussian:0.5", "gaussian:3", "disk:2", "disk:7.5", "box:9", "motion:21,angle=10", "moffat:3", "airy:2"]
)
def test_well_formed_psfs_draw_no_warning(spec):
    assert prepare_psf(parse_spec(spec)).warnings == []


@pytest.mark.parametrize(
    ("psf", "words", "correction"),
    [
        (spot() + 0.001, "--psf-background auto", {"background": "auto"}),
        (spot() - 0.0002, "--psf-background auto", {"background": "-0.0002"}),
        (spot(at=(10, 20)), "--psf-center", {"center": "peak"}),
        (spot(at=(10, 20)), "--psf-center", {"center": "Centroid"}),
        (spot(at=(10, 20)), "--psf-center", {"center": "10, 20"}),
        (np.fft.ifftshift(spot()), "corners", {"center": "peak"}),
        (np.fft.ifftshift(spot(32)), "corners", {"center": "0,0"}),
    ],
)
def test_the_suggested_option_corrects_the_fault(psf, words, correction):
    (warning,) = prepare_psf(psf).warnings
    assert words in warning
    corrected = prepare_psf(psf, **correction)
    assert corrected.warnings == []
    np.testing.assert_allclose(corrected.array, spot(13), atol=1e-9)


def test_a_noisy_pedestal_is_removed_without_leaving_a_haze():
    measured = 100 + 1000 * spot(65) / spot().max() + np.random.default_rng(0).normal(0, 5, (65, 65))
    assert prepare_psf(measured, background="auto").array.max() == pytest.approx(spot().max(), rel=0.03)


def test_a_cut_off_psf_is_not_taken_for_a_pedestal():
    (warning,) = prepare_psf(parse_spec("gaussian:3,size=7")).warnings
    assert "cut off" in warning


@pytest.mark.parametrize("psf", [np.zeros((3, 3)), [[1, -1]], [[1, np.nan]], np.ones((3, 3, 3, 3)), [[1j]], [[]]])
def test_an_array_that_is_not_a_blur_is_refused(psf):
    with pytest.raises(DataError, match="PSF"):
        prepare_psf(np.array(psf))
