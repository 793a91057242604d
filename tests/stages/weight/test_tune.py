"""The automatic weight and noise level, against the best that could have been chosen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import ndimage

from restore_cli import restore
from restore_cli.errors import UsageError
from restore_cli.model.observation import Observation
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle
from restore_cli.stages import weight as tuning
from restore_cli.stages.weight.probe import walk
from tests.direct import Image, solve, tune
from tests.reference import gaussian, lopsided, photograph, psnr, shoot

PSF = gaussian(1.5, 9)


class Loss(NamedTuple):
    decibels: float  # the PSNR at the best weight within a factor of eight, minus that at the automatic weight
    search: dict  # the record of the search for the automatic weight


def loss(data, truth, psf, settings):
    """Choose the weight automatically, and measure how much worse it is than the best."""
    tuned = tune(data, psf, settings)
    weights = tuned.settings.weight * 2.0 ** np.array([0, -3, -2, -1, -0.5, 0.5, 1, 2, 3])
    scores = [psnr(solve(data, psf, "free", replace(tuned.settings, weight=w)).image, truth) for w in weights.tolist()]
    return Loss(max(scores) - scores[0], tuned.search)


@pytest.mark.parametrize(
    "settings",
    [Nncgm(), Lmn(), Halfquad(), Halfquad(potential="quadratic"), Halfquad(order=2), TvSaddle()],
    ids=lambda s: s.name,
)
def test_white_noise_is_left_to_cross_validation(settings):
    data, truth = shoot(photograph(128), PSF, 0.01)
    lost, search = loss(data, truth, PSF, settings)
    assert search["decided_by"] == "gcv"
    assert lost < 0.3


def test_correlated_noise_is_recognised_where_plain_gcv_fits_it():
    psf = lopsided((7, 6))
    data, truth = shoot(photograph(128, "coins"), psf, 0.01, correlation=0.7)
    assert loss(data, truth, psf, Nncgm()).decibels < 0.5
    assert loss(data, truth, psf, Nncgm(weight_rule="gcv")).decibels > 0.8


@pytest.mark.parametrize("correlation", [0.7, 1.0])
def test_correlated_noise_under_a_smooth_blur_is_not_fitted(correlation):
    data, truth = shoot(photograph(160), PSF, 0.01, correlation=correlation)
    assert loss(data, truth, PSF, Nncgm()).decibels < 0.7


@pytest.mark.parametrize(("sigma", "noise"), [(0.01, 0.03), (0.6, 0.003), (0.8, 0.02)])
def test_under_a_slight_blur_detail_is_not_taken_for_noise(sigma, noise):
    psf = gaussian(sigma, 5)
    data, truth = shoot(photograph(128), psf, noise)
    assert loss(data, truth, psf, Nncgm()).decibels < 1


@pytest.mark.parametrize(("side", "margin"), [(70, 40), (100, 12)])
def test_noise_that_grows_with_the_intensity_is_not_taken_for_detail(side, margin):
    blurred, truth = shoot(np.pad(photograph(side), margin), PSF, 0.002)
    data = blurred + np.random.default_rng(1).normal(0, 0.03 * np.sqrt(blurred.clip(0)))
    assert loss(data, truth, PSF, Nncgm()).decibels < 0.7


def test_missing_pixels_give_the_same_weight_as_cropping_them_off():
    data = shoot(photograph(128), PSF, 0.01)[0]
    holed = np.where(np.arange(data.shape[1]) < 70, data, np.nan)
    weights = [tune(each, PSF, Nncgm()).settings.weight for each in (holed, data[:, :70])]
    assert weights[0] == pytest.approx(weights[1], rel=0.3)


def test_noiseless_data_get_a_small_weight():
    psf = gaussian(2, 13)
    assert tune(shoot(photograph(160), psf, 0)[0], psf, Nncgm()).settings.weight < 1e-4


@pytest.mark.parametrize("share", [0.05, 0.35])
def test_outliers_do_not_fool_lad(share):
    data, truth = shoot(photograph(96), PSF, 0.003)
    draw = np.random.default_rng(1).random(data.shape)
    salt_and_pepper = np.where(draw < share, draw < share / 2, data)  # half of the outliers are 1, and half are 0
    lost, search = loss(salt_and_pepper, truth, PSF, Lad())
    assert search["decided_by"] == "hold-out"
    assert lost < 0.7


def test_unmasked_impulses_count_as_noise_in_a_least_squares_fit():
    data, truth = shoot(photograph(96), PSF, 0.003)
    draw = np.random.default_rng(1).random(data.shape)
    salt_and_pepper = np.where(draw < 0.1, draw < 0.05, data)
    assert loss(salt_and_pepper, truth, PSF, Nncgm()).decibels < 0.7


def test_the_discrepancy_rule_meets_the_given_noise_level():
    data = ndimage.convolve(photograph(96), PSF) + np.random.default_rng(0).normal(0, 0.01, (96, 96))
    tuned = tune(data, PSF, Nncgm(weight_rule="discrepancy", noise=0.012), "reflect")
    fitted = ndimage.convolve(solve(data, PSF, "reflect", tuned.settings).image, PSF)
    assert np.std(fitted - data) == pytest.approx(0.012, rel=0.03)


@pytest.mark.parametrize("rule", ["auto", "gcv", "whiteness", "discrepancy"])
def test_the_search_is_deterministic_and_recorded(rule):
    data = 900 * shoot(photograph(64), PSF, 0.01)[0]
    first, second = (tune(data, PSF, Lmn(weight_rule=rule)) for _ in range(2))
    assert first == second
    assert first.search["rule"] == rule
    weights = [trial["weight"] for trial in first.search["trials"]]
    assert min(weights) < first.settings.weight < max(weights)


# A fit explains some of any correlated noise, so less of it is left in the misfit.
@pytest.mark.parametrize(("correlation", "least"), [(0, 0.0095), (0.7, 0.0065)])
def test_trust_regions_noise_level_is_not_too_low(correlation, least):
    data, truth = shoot(photograph(128), PSF, 0.01, correlation=correlation)
    tuned = tune(data, PSF, TrustRegion())
    assert least < tuned.noise < 0.0115
    # The level errs high on purpose, by 5% under correlated noise, which leaves a gain of 0.98 dB there.
    assert psnr(solve(data, PSF, "free", tuned.settings).image, truth) > psnr(data, truth) + 0.95


def test_a_huge_plane_is_only_sampled():
    tile = ndimage.convolve(photograph(400), PSF, mode="wrap")
    tile += np.random.default_rng(0).normal(0, 0.01, tile.shape)

    class Endless:
        """A huge plane that repeats `tile`, and counts the pixels that are read from it."""

        shape = (1, 1, 100_000, 100_000)
        psf = PSF[None, None]
        pixels_read = 0

        def observe(self, window):
            crop = tile[np.ix_(*(np.arange(cut.start, cut.stop) % len(tile) for cut in window[1:]))]
            self.pixels_read += crop.size
            return Observation(crop[None, None])

    plane = Endless()
    assert tuning.tune(tuning.draw_sample([plane], "free"), Nncgm()).noise == pytest.approx(0.01, rel=0.15)
    assert plane.pixels_read < 1e6


def test_the_shared_weight_of_two_planes_lies_between_their_separate_weights():
    psfs = [PSF, gaussian(0.8, 5)]
    planes = [shoot(photograph(96), psf, noise)[0] for psf, noise in zip(psfs, (0.005, 0.02), strict=True)]
    low, high = (tune(plane, psf, Nncgm()).settings.weight for plane, psf in zip(planes, psfs, strict=True))
    both = [Image(plane[None, None], psf[None, None]) for plane, psf in zip(planes, psfs, strict=True)]
    assert low < tuning.tune(tuning.draw_sample(both, "free"), Nncgm()).settings.weight < 1.2 * high


def test_the_level_of_white_noise_is_estimated_for_the_refinement():
    data = shoot(photograph(200), PSF, 0.02)[0]
    assert tune(data, PSF, Nncgm(weight=1, refine=True)).strength.noise == pytest.approx(0.02, rel=0.08)


@pytest.mark.parametrize("flaw", ["lamp", "wedge", "stripes"])
def test_a_flaw_in_the_image_changes_the_weight_only_moderately(flaw):
    data = shoot(photograph(200, "astronaut"), PSF, 0.01)[0]
    flawless_weight = tune(data, PSF, Nncgm()).settings.weight
    rows, cols = np.indices(data.shape)
    if flaw == "stripes":
        data += 0.01 * np.random.default_rng(1).standard_normal(len(data))
    elif flaw == "lamp":
        data[np.hypot(rows - 60, cols - 70) < 6] = 3
    else:
        data[cols < 30 - 0.2 * rows] = 0
    assert 0.5 < restore(data, PSF, Nncgm(max_iter=1)).method.weight / flawless_weight < 4


@pytest.mark.parametrize("psf", [PSF, gaussian(2, 13), np.eye(9) / 9], ids=["narrow", "wide", "streak"])
def test_the_rims_of_clipped_lamps_are_not_taken_for_noise(psf):
    scene = 0.6 * photograph(200)
    weights = []
    for brightness in (0.5, 40):  # unclipped, then clipped
        for row, col in ((40, 50), (60, 150), (120, 40), (150, 140)):
            scene[row : row + 3, col : col + 3] = brightness
        data = shoot(scene, psf, 0.005)[0].clip(max=1)
        weights.append(restore(data, psf, Nncgm(max_iter=1), saturation=1).method.weight)
    assert weights[1] == pytest.approx(weights[0], rel=0.3)


@pytest.mark.parametrize(("sigma", "is_too_wide"), [(1.2, False), (1.5, False), (2.2, True)])
def test_a_psf_that_is_too_wide_draws_a_warning(sigma, is_too_wide):
    data, truth = shoot(photograph(256, "astronaut"), gaussian(1.5, 13), 0.005)
    tuned = tune(data, gaussian(sigma, 19), Nncgm())
    assert ("PSF" in str(tuned.warnings)) == is_too_wide
    assert psnr(solve(data, gaussian(sigma, 19), "free", tuned.settings).image, truth) > psnr(data, truth) - 1


@pytest.mark.parametrize("start", [1e-3, 0.3, 50])
def test_the_walk_finds_a_parabolas_vertex_from_either_side(start):
    assert walk(lambda weight: np.log(weight / 0.37) ** 2, start, least=1e-6, greatest=1e6) == pytest.approx(0.37)


def test_the_walk_stays_within_its_limits():
    """The walk halves the weight while the score falls. A fourth halving would pass the lower limit."""
    assert walk(lambda weight: weight, start=1.0, least=0.1, greatest=10) == 0.125


def test_the_alternating_algorithm_gets_a_default_ridge_with_a_warning():
    tuned = tune(np.eye(9), PSF, Nncgm(algorithm="alternating", weight=0.1))
    assert tuned.settings.ridge == 0.008
    assert "--ridge 0.008" in tuned.warnings[0]


@pytest.mark.parametrize("settings", [Nncgm(weight=1e30), Nncgm(smoothing=1e-40), TrustRegion(noise=1e99)])
def test_absurd_numbers_are_refused(settings):
    with pytest.raises(UsageError, match="out of all proportion"):
        tune(np.eye(9), PSF, settings)
