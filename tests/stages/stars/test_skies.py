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
PLACES = RANDOM.permutation(np.mgrid[18:110:28, 18:110:28].reshape(2, -1).T + RANDOM.uniform(-2, 2, (16, 2)))
STARS = np.c_[PLACES, np.geomspace(2e4, 1e6, 16)]
ROWS, COLS = np.indices((SIDE, SIDE))
GLOW = 300 + 1500 * np.exp(-((ROWS - 50) ** 2 + (COLS - 40) ** 2) / 2500)
DISTANCES = np.hypot(ROWS - PLACES[:, :1, None], COLS - PLACES[:, 1:, None])


def exposed(light):
    return np.random.default_rng(1).poisson(light + GLOW).astype("f4")


def target(rows, cols):
    return np.exp(-(rows**2 + cols**2) / 2 / SIGMA**2) / (2 * np.pi * SIGMA**2)


def test_stars_come_out_at_the_target_with_their_light_and_the_sky_with_its_noise(draw, seeing):
    counts = exposed(draw(SIDE, STARS, seeing(4.4)))
    result = restore_cli.auto(counts, scene="sky", target_fwhm=2.2)
    sigmas, truth = (result.image - GLOW) / np.sqrt(GLOW), draw(SIDE, STARS, target)
    assert np.linalg.norm(result.image - GLOW - truth) < 0.03 * np.linalg.norm(truth)
    assert [(result.image - GLOW)[away < 4].sum() for away in DISTANCES] == pytest.approx(STARS[:, 2], rel=0.04)
    assert min(sigmas[(away > 4) & (away < 7)].mean() for away in DISTANCES) > -1.5
    assert sigmas[DISTANCES.min(axis=0) > 12].std() == pytest.approx(1, abs=0.2)
    assert result.review["verdict"] == "improved"


@pytest.mark.parametrize("shape", ["ring", "trail", "narrow"])
def test_the_psf_of_odd_stars_on_a_glow(shape, draw, seeing):
    profile = {
        "ring": lambda r, c: special.expit(10 - 2 * np.hypot(r, c)) * special.expit(2 * np.hypot(r, c) - 4) / 66,
        "trail": lambda r, c: np.mean([seeing(2.8)(r - t / 2, c - t) for t in np.linspace(-3, 3, 9)], axis=0),
        "narrow": seeing(1.7),
    }[shape]
    found = restore_cli.estimate_psf(exposed(draw(SIDE, STARS, profile)), "stars", size=25)
    true = profile(*np.indices(found.shape) - np.array(found.shape)[:, None, None] // 2)
    assert np.linalg.norm(found - true / true.sum()) < 0.08 * np.linalg.norm(found)


def test_stretched_stars_draw_a_warning(draw, seeing):
    with pytest.warns(UserWarning, match="linear data"):
        restore_cli.estimate_psf(np.arcsinh((exposed(draw(SIDE, STARS, seeing(3))) - GLOW) / 100), "stars")


def test_tiles_of_the_fit_leave_no_seam(draw, seeing, monkeypatch):
    on_borders = [(59.5, 30.2, 3e5), (45.3, 60.0, 2e5), (59.6, 59.4, 1e5)]
    counts, options = exposed(draw(SIDE, on_borders, seeing(3))), {"point_sources": True, "background": "auto"}
    method, psf = Nncgm(weight=30, penalty="hessian", algorithm="first-order"), "moffat:3,beta=3,size=15"
    whole = restore_cli.restore(counts, psf, method, **options).image
    monkeypatch.setattr("restore_cli.stages.stars.layer._TILE_SIDE", 60)
    assert np.abs(restore_cli.restore(counts, psf, method, **options).image - whole).max() < 0.002 * whole.max()


def test_the_target_is_a_gaussian_and_the_residual_is_the_datas(photograph):
    data, method = photograph()[0], Nncgm(weight=0.01, algorithm="first-order")
    plain, smooth, whole = (
        restore_cli.restore(data, "gaussian:1.5", method, boundary="reflect", **more).image
        for more in ({}, {"target_fwhm": 3}, {"add_residual": True})
    )
    np.testing.assert_allclose(smooth, ndimage.gaussian_filter(plain, 3 / 2.3548, truncate=5), atol=1e-4)
    np.testing.assert_allclose(whole - plain, data - ndimage.gaussian_filter(plain, 1.5), atol=1e-4)


def test_a_colour_cube_of_integers_with_a_saturated_star(restore, log_of, draw, seeing):
    cube = np.array([exposed(draw(SIDE, STARS, seeing(fwhm))) for fwhm in (3, 3.6, 4.2)])
    uneven_top = 30000 + np.random.default_rng(0).integers(0, 500, cube.shape)
    fits.writeto("in.fits", np.minimum(cube, uneven_top).astype("i2"), fits.Header({"SATURATE": 30000}))
    said = restore("auto in.fits -o out.fits").stderr
    log, result = log_of("out.fits"), fits.getdata("out.fits")
    assert [own["fwhm"][0] for own in log["psf_estimate"]["channels"]] == pytest.approx([3, 3.6, 4.2], rel=0.06)
    assert (log["saturation"], log["dtype"], log["stars"]) == (30000, "float32", [16] * 3)
    assert [(plane - GLOW)[DISTANCES[-1] < 5].sum() for plane in result] == pytest.approx([1e6] * 3, rel=0.05)
    assert "--dtype float32" in said


def test_rings_round_the_stars_are_doubtful(draw, seeing):
    starlight, points = (draw(SIDE, STARS * (1, 1, 0.02), profile)[None, None] for profile in (seeing(4.4), target))
    observed = Observation(exposed(starlight), background=GLOW + starlight, starlight=starlight, points=points)
    for depth, verdict in ((0, "improved"), (400, "doubtful")):
        image = GLOW + points - depth * (np.abs(DISTANCES.min(axis=0) - 5) < 1)
        signs = measure(observed, image, GLOW + starlight, has_outliers=False)
        assert judge([signs], "weight", "add --no-nonneg").verdict == verdict


@pytest.mark.parametrize(
    ("spec", "width"), [("gaussian:fwhm=8", 4), ("gaussian:fwhm=3", 1.8), ("gaussian:fwhm=1.4", None)]
)
def test_the_automatic_target(spec, width):
    result = restore_cli.restore(np.eye(20), spec, Nncgm(weight=0.1, max_iter=1), target_fwhm="auto")
    assert result.solves[0]["target_fwhm"] == pytest.approx(width or width_of(result.psf), rel=0.02)


def test_points_need_planes():
    with pytest.raises(UsageError, match="--point-sources"):
        restore_cli.restore(np.ones((6, 16, 16)), "gaussian:1,sigmaz=1", point_sources=True)
