from dataclasses import replace

import numpy as np
import pytest

from restore_cli.errors import UsageError
from restore_cli.methods import solve
from restore_cli.model.blur import Blur
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle
from restore_cli.tuning import tune
from restore_cli.tuning.sample import Crop
from restore_cli.tuning.spectra import stop_band_noise
from restore_cli.tuning.walk import walk
from tests.reference import gaussian, lopsided, photograph, psnr, shoot

PSF = gaussian(1.5, 9)


def loss(data, truth, psf, settings):
    """The dB lost against the best weight within a factor of eight, and the search's record."""
    tuned = tune([data], [psf], "free", settings)
    weights = tuned.settings.weight * 2.0 ** np.array([0, -3, -2, -1, -0.5, 0.5, 1, 2, 3])
    scores = [psnr(solve(data, psf, "free", replace(tuned.settings, weight=w)).image, truth) for w in weights.tolist()]
    return max(scores) - scores[0], tuned.search


@pytest.mark.parametrize(
    "settings",
    [Nncgm(), Lmn(), Halfquad(), Halfquad(potential="quadratic"), Halfquad(order=2), TvSaddle()],
    ids=lambda s: s.name,
)
def test_white_noise_is_left_to_cross_validation(settings):
    lost, search = loss(*shoot(photograph(128), PSF, 0.01), PSF, settings)
    assert search["decided_by"] == "gcv"
    assert lost < 0.3


def test_correlated_noise_is_recognised_where_plain_gcv_fits_it():
    psf = lopsided((7, 6))
    case = *shoot(photograph(128, "coins"), psf, 0.01, correlation=0.7), psf
    lost, search = loss(*case, Nncgm())
    assert search["decided_by"] == "whiteness"
    assert lost < 0.6 < 1 < loss(*case, Nncgm(weight_rule="gcv"))[0]


@pytest.mark.parametrize("correlation", [0.7, 1.0])
def test_correlated_noise_under_a_smooth_blur_is_not_fitted(correlation):
    assert loss(*shoot(photograph(160), PSF, 0.01, correlation=correlation), PSF, Nncgm())[0] < 0.7


def test_noiseless_data_get_a_small_weight():
    psf = gaussian(2, 13)
    assert tune([shoot(photograph(160), psf, 0)[0]], [psf], "free", Nncgm()).settings.weight < 1e-4


@pytest.mark.parametrize("share", [0.05, 0.35])
def test_outliers_do_not_fool_lad(share):
    data, truth = shoot(photograph(96), PSF, 0.003)
    draw = np.random.default_rng(1).random(data.shape)
    lost, search = loss(np.where(draw < share, draw < share / 2, data), truth, PSF, Lad())
    assert search["decided_by"] == "hold-out"
    assert lost < 0.7


def test_the_discrepancy_rule_meets_the_given_noise_level():
    data = Blur(PSF, (96, 96), "reflect").apply(photograph(96)) + np.random.default_rng(0).normal(0, 0.01, (96, 96))
    tuned = tune([data], [PSF], "reflect", Nncgm(weight_rule="discrepancy", noise=0.012))
    fitted = Blur(PSF, data.shape, "reflect").apply(solve(data, PSF, "reflect", tuned.settings).image)
    assert np.std(fitted - data) == pytest.approx(0.012, rel=0.03)


@pytest.mark.parametrize("rule", ["auto", "gcv", "whiteness", "discrepancy"])
def test_the_search_is_deterministic_and_recorded(rule):
    data = 900 * shoot(photograph(64), PSF, 0.01)[0]
    first, second = (tune([data], [PSF], "free", Lmn(weight_rule=rule)) for _ in range(2))
    assert first == second
    assert first.search["rule"] == rule
    weights = [trial["weight"] for trial in first.search["trials"]]
    assert min(weights) < first.settings.weight < max(weights)


# A fit explains some of any correlated noise, so less of it is left in the misfit.
@pytest.mark.parametrize(("correlation", "least"), [(0, 0.0095), (0.7, 0.0065)])
def test_trust_regions_noise_level_is_not_too_low(correlation, least):
    data, truth = shoot(photograph(128), PSF, 0.01, correlation=correlation)
    tuned = tune([data], [PSF], "free", TrustRegion())
    assert least < tuned.noise < 0.0115
    assert psnr(solve(data, PSF, "free", tuned.settings).image, truth) > psnr(data, truth) + 1


def test_a_huge_plane_is_only_sampled():
    tile = Blur(PSF, (400, 400), "periodic").apply(photograph(400))
    tile += np.random.default_rng(0).normal(0, 0.01, tile.shape)

    class Endless:
        shape, pixels_read = (100_000, 100_000), 0

        def __getitem__(self, window):
            crop = tile[np.ix_(*(np.arange(cut.start, cut.stop) % len(tile) for cut in window))]
            self.pixels_read += crop.size
            return crop

    plane = Endless()
    assert tune([plane], [PSF], "free", Nncgm()).noise == pytest.approx(0.01, rel=0.15)
    assert plane.pixels_read < 1e6


def test_planes_with_their_own_psfs_share_a_weight_between_their_own():
    psfs = [PSF, gaussian(0.8, 5)]
    planes = [shoot(photograph(96), psf, noise)[0] for psf, noise in zip(psfs, (0.005, 0.02), strict=True)]
    low, high = (tune([plane], [psf], "free", Nncgm()).settings.weight for plane, psf in zip(planes, psfs, strict=True))
    assert low < tune(planes, psfs, "free", Nncgm()).settings.weight < 1.2 * high


def test_the_stop_band_gives_white_noises_level():
    assert stop_band_noise(Crop(shoot(photograph(200), PSF, 0.02)[0], PSF)) == pytest.approx(0.02, rel=0.08)


@pytest.mark.parametrize("start", [1e-3, 0.3, 50])
def test_the_walk_finds_a_parabolas_vertex_from_either_side(start):
    assert walk(lambda weight: np.log(weight / 0.37) ** 2, start, 1e-6, 1e6) == pytest.approx(0.37)


def test_the_walk_stays_within_its_limits():
    assert walk(lambda weight: weight, 1.0, 0.1, 10) == 0.125


def test_the_papers_ridge_is_announced():
    tuned = tune([np.eye(9)], [PSF], "free", Nncgm(algorithm="alternating", weight=0.1))
    assert tuned.settings.ridge == 0.008
    assert "--ridge 0.008" in tuned.warnings[0]


@pytest.mark.parametrize("settings", [Nncgm(weight=1e30), Nncgm(smoothing=1e-40), TrustRegion(noise=1e99)])
def test_absurd_numbers_are_refused(settings):
    with pytest.raises(UsageError, match="out of all proportion"):
        tune([np.eye(9)], [PSF], "free", settings)
