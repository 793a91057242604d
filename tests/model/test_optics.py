"""The PSFs that are computed from a microscope's optics, against what theory says of them."""

import numpy as np
import pytest
from scipy import special

from restore_cli import UsageError
from restore_cli.model.psf import describe, prepare_psf
from restore_cli.model.psf.optics import optical_psf
from tests.reference import gaussian

OIL = {"na": 1.4, "wavelength": 520, "index": 1.515, "size": 21, "planes": 21}
VOXEL = (0.1, 0.04, 0.04)  # depth, height and width, in micrometres


def test_a_small_aperture_gives_airys_pattern():
    optics = {"na": 0.1, "wavelength": 500, "index": 1, "size": 41}
    psf = optical_psf("widefield", optics, voxel=(1, 0.25, 0.25), stack=(1, 99, 99))[0][0]
    radius = np.maximum(np.hypot(*(np.indices(psf.shape) - 20)), 1e-9)  # in pixels
    phase = 2 * np.pi * 0.1 / 0.5 * 0.25 * radius  # 2 pi NA / wavelength times the radius, in micrometres
    np.testing.assert_allclose(psf / psf.max(), (2 * special.j1(phase) / phase) ** 2, atol=0.01)


def test_every_slice_holds_the_same_flux_if_the_array_is_wide_enough():
    psf = optical_psf("widefield", OIL | {"na": 0.8, "size": 121, "planes": 5}, (0.3, 0.1, 0.1), stack=None)[0]
    assert psf.sum(axis=(1, 2)) == pytest.approx(psf[2].sum(), rel=0.01)


def test_a_mismatched_sample_at_depth_skews_and_lengthens_the_psf():
    plain, deep = (
        optical_psf("widefield", OIL | more, VOXEL, stack=None)[0] for more in ({}, {"sample-index": 1.33, "depth": 10})
    )
    np.testing.assert_allclose(plain, plain[::-1], rtol=1e-6)
    assert np.abs(deep - deep[::-1]).max() > 0.05 * deep.max()
    assert describe(deep)["fwhm"][0] > 1.3 * describe(plain)["fwhm"][0]


def test_a_closed_pinhole_squares_the_widefield_psf():
    confocal = optical_psf("confocal", OIL | {"excitation": 520, "pinhole": 0.01}, VOXEL, stack=None)[0]
    widefield = optical_psf("widefield", OIL, VOXEL, stack=None)[0]
    np.testing.assert_allclose(confocal / confocal.max(), (widefield / widefield.max()) ** 2, atol=0.01)


@pytest.mark.parametrize(("fault", "word"), [({"na": 1.6}, "impossible"), ({"wavelength": 0.52}, "nm")])
def test_impossible_optics_are_refused(fault, word):
    with pytest.raises(UsageError, match=word):
        optical_psf("widefield", OIL | fault, VOXEL, stack=None)


def test_coarse_sampling_draws_a_warning():
    assert "Nyquist" in optical_psf("widefield", OIL, (0.1, 0.6, 0.6), stack=None)[1][0]


def test_a_psf_that_is_sampled_too_finely_can_be_binned():
    binned = prepare_psf(gaussian(6, 49), scale=(0.25,)).array
    # The sigma becomes 6 / 4 = 1.5, and binning adds the variance 1/12 of a box one pixel wide.
    np.testing.assert_allclose(binned, gaussian(np.hypot(1.5, 12**-0.5), 13), atol=5e-4)
