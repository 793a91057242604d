"""Whole restorations of synthetic star fields."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, special

import restore_cli
from restore_cli import Nncgm, UsageError
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.review import judge
from restore_cli.stages.review.diagnostics import measure

SIDE = 120  # pixels
SIGMA = 2.2 / 2.355  # of a Gaussian whose FWHM is 2.2 pixels
RANDOM = np.random.default_rng(0)
# 16 stars near the points of a 4 x 4 grid. `PLACES` has each star's (row, column), and `STARS` adds its flux.
PLACES = RANDOM.permutation(np.mgrid[18:110:28, 18:110:28].reshape(2, -1).T + RANDOM.uniform(-2, 2, (16, 2)))
STARS = np.c_[PLACES, np.geomspace(2e4, 1e6, 16)]
ROWS, COLS = np.indices((SIDE, SIDE))
GLOW = 300 + 1500 * np.exp(-((ROWS - 50) ** 2 + (COLS - 40) ** 2) / 2500)
DISTANCES = np.hypot(
    ROWS - PLACES[:, :1, None], COLS - PLACES[:, 1:, None]
)  # for each star, every pixel's distance from it


def exposed(starlight):
    return np.random.default_rng(1).poisson(starlight + GLOW).astype("f4")


def target(rows, cols):
    """The profile that a restored star should have: a Gaussian with a flux of 1."""
    return np.exp(-(rows**2 + cols**2) / 2 / SIGMA**2) / (2 * np.pi * SIGMA**2)


def test_stars_reach_the_target_width_and_keep_their_flux_and_the_sky_keeps_its_noise(draw, seeing):
    counts = exposed(draw(SIDE, STARS, seeing(4.4)))
    result = restore_cli.auto(counts, scene="sky", target_fwhm=2.2)
    truth = draw(SIDE, STARS, target)
    sigmas = (result.image - GLOW) / np.sqrt(GLOW)  # the excess over the sky, in units of its photon noise
    assert np.linalg.norm(result.image - GLOW - truth) < 0.03 * np.linalg.norm(truth)
    assert [(result.image - GLOW)[distance < 4].sum() for distance in DISTANCES] == pytest.approx(STARS[:, 2], rel=0.04)
    assert min(sigmas[(distance > 4) & (distance < 7)].mean() for distance in DISTANCES) > -1.5  # no dark rings
    assert sigmas[DISTANCES.min(axis=0) > 12].std() == pytest.approx(1, abs=0.2)
    assert result.review["verdict"] == "improved"


@pytest.mark.parametrize("shape", ["ring", "trail", "narrow"])
def test_an_unusual_psf_is_estimated_from_stars_on_an_uneven_sky(shape, draw, seeing):
    profile = {
        "ring": lambda r, c: special.expit(10 - 2 * np.hypot(r, c)) * special.expit(2 * np.hypot(r, c) - 4) / 66,
        "trail": lambda r, c: np.mean([seeing(2.8)(r - t / 2, c - t) for t in np.linspace(-3, 3, 9)], axis=0),
        "narrow": seeing(1.7),
    }[shape]
    found = restore_cli.estimate_psf(exposed(draw(SIDE, STARS, profile)), "stars", size=25)
    centre = np.array(found.shape)[:, None, None] // 2
    true = profile(*(np.indices(found.shape) - centre))
    assert np.linalg.norm(found - true / true.sum()) < 0.08 * np.linalg.norm(found)


def test_stars_in_a_non_linear_image_draw_a_warning(draw, seeing):
    with pytest.warns(UserWarning, match="linear data"):
        restore_cli.estimate_psf(np.arcsinh((exposed(draw(SIDE, STARS, seeing(3))) - GLOW) / 100), "stars")


def test_tiles_of_the_fit_leave_no_seam(draw, seeing, monkeypatch):
    on_borders = [(59.5, 30.2, 3e5), (45.3, 60.0, 2e5), (59.6, 59.4, 1e5)]
    counts = exposed(draw(SIDE, on_borders, seeing(3)))
    psf = "moffat:3,beta=3,size=15"
    method = Nncgm(weight=30, penalty="hessian", algorithm="first-order")
    options = {"point_sources": True, "background": "auto"}
    whole = restore_cli.restore(counts, psf, method, **options).image
    monkeypatch.setattr("restore_cli.stages.stars.layer._TILE_SIDE", 60)
    assert np.abs(restore_cli.restore(counts, psf, method, **options).image - whole).max() < 0.002 * whole.max()


def test_target_fwhm_smooths_by_a_gaussian_and_add_residual_adds_the_misfit(photograph):
    data = photograph()[0]
    method = Nncgm(weight=0.01, algorithm="first-order")
    plain, smooth, with_residual = (
        restore_cli.restore(data, "gaussian:1.5", method, boundary="reflect", **options).image
        for options in ({}, {"target_fwhm": 3}, {"add_residual": True})
    )
    np.testing.assert_allclose(smooth, ndimage.gaussian_filter(plain, 3 / 2.3548, truncate=5), atol=1e-4)
    np.testing.assert_allclose(with_residual - plain, data - ndimage.gaussian_filter(plain, 1.5), atol=1e-4)


def test_a_colour_cube_of_integers_with_a_saturated_star(restore, log_of, draw, seeing):
    cube = np.array([exposed(draw(SIDE, STARS, seeing(fwhm))) for fwhm in (3, 3.6, 4.2)])
    uneven_top = 30000 + np.random.default_rng(0).integers(0, 500, cube.shape)
    fits.writeto("in.fits", np.minimum(cube, uneven_top).astype("i2"), fits.Header({"SATURATE": 30000}))
    stderr = restore("auto in.fits -o out.fits").stderr
    log = log_of("out.fits")
    result = fits.getdata("out.fits")
    assert [channel["fwhm"][0] for channel in log["psf_estimate"]["channels"]] == pytest.approx([3, 3.6, 4.2], rel=0.06)
    assert (log["saturation"], log["dtype"], log["stars"]) == (30000, "float32", [16] * 3)
    at_brightest_star = DISTANCES[-1] < 5
    assert [(plane - GLOW)[at_brightest_star].sum() for plane in result] == pytest.approx([1e6] * 3, rel=0.05)
    assert "--dtype float32" in stderr


def test_rings_round_the_stars_are_doubtful(draw, seeing):
    faint_stars = STARS * (1, 1, 0.02)
    starlight, points = (draw(SIDE, faint_stars, profile)[None, None] for profile in (seeing(4.4), target))
    observed = Observation(exposed(starlight), background=GLOW + starlight, starlight=starlight, points=points)
    for depth, verdict in ((0, "improved"), (400, "doubtful")):
        image = GLOW + points - depth * (np.abs(DISTANCES.min(axis=0) - 5) < 1)
        diagnostics = measure(observed, image, GLOW + starlight, has_outliers=False)
        review = judge([diagnostics], weight_flag="weight", how_to_allow_negatives="add --no-nonneg")
        assert review.verdict == verdict


@pytest.mark.parametrize(
    ("spec", "width"), [("gaussian:fwhm=8", 4), ("gaussian:fwhm=3", 1.8), ("gaussian:fwhm=1.4", None)]
)
def test_the_automatic_target_is_half_the_psfs_width_within_limits(spec, width):
    """The target is at least 1.8 pixels, but never wider than the PSF. A `width` of None stands for the PSF's own."""
    result = restore_cli.restore(np.eye(20), spec, Nncgm(weight=0.1, max_iter=1), target_fwhm="auto")
    assert result.solves[0]["target_fwhm"] == pytest.approx(width or width_of(result.psf), rel=0.02)


def test_point_sources_are_refused_for_a_volume():
    with pytest.raises(UsageError, match="--point-sources"):
        restore_cli.restore(np.ones((6, 16, 16)), "gaussian:1,sigmaz=1", point_sources=True)
