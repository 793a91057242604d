"""Faded edges and black bars are found first, and are left out of the PSF's estimate and the restoration."""

import numpy as np
import pytest

import restore_cli
from restore_cli.stages.inspect.faded_edges import NO_EDGES, find_faded_edges
from tests.reference import expose, gaussian, moffat, photograph, shoot, star_field

SKY = expose(star_field(side=170, count=22), moffat(fwhm=4, size=21), sky=200)[0].astype(float)


def edges_of(image):
    return find_faded_edges(lambda window: image[None, None][:, *window], (1, 1, *image.shape), margin=None)


def faded(image):
    """Darken the 12 columns at the left, in pairs, to 1/7, 2/7, ... 6/7 of their values."""
    return image * np.minimum((1 + np.arange(image.shape[1]) // 2) / 7, 1)


def test_a_faded_edge_is_measured():
    top, bottom, left, right = edges_of(faded(SKY))
    assert (top, bottom, right) == (0, 0, 0)
    assert 12 <= left <= 14


@pytest.mark.parametrize(
    "image",
    [SKY, SKY * np.linspace(0.5, 1, len(SKY)), SKY - 200, faded(photograph(150))],
    ids=["level", "gradient", "sky subtracted", "photograph"],
)
def test_other_images_have_no_faded_edge(image):
    assert edges_of(image) == NO_EDGES


def test_a_faded_edge_comes_back_as_it_was_and_leaves_the_sky_alone():
    plain, result = (restore_cli.auto(image, scene="sky").image for image in (SKY, faded(SKY)))
    assert np.array_equal(result[:, :10], faded(SKY)[:, :10])
    assert np.median(result[:, 20:]) == pytest.approx(np.median(plain[:, 20:]), abs=2)


def test_black_bars_do_not_change_a_blind_estimate():
    blurred = shoot(photograph(160), gaussian(2, 15), 0.004)[0]
    plain_psf = restore_cli.estimate_psf(blurred)
    psf_with_bars = restore_cli.estimate_psf(np.pad(blurred, ((20, 20), (0, 0))))
    assert psf_with_bars.max() == pytest.approx(plain_psf.max(), rel=0.1)
