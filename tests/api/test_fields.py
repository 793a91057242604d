"""A PSF that varies over the frame, from end to end."""

import json

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage, optimize

import restore_cli
from restore_cli import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle
from tests.reference import difference_matrices, gaussian, lopsided, matrix_of, photograph, psnr, varying_blur

QUICK = Nncgm(weight=3e-4, algorithm="first-order")
LENS = np.array([gaussian(0.7 + 0.7 * np.hypot(*place), 13) for place in np.mgrid[-1:2, -1:2].reshape(2, -1).T])


def shot(side, psfs=LENS, grid=(3, 3), name="camera"):
    scene, half = photograph(side + len(psfs[0]) - 1, name), len(psfs[0]) // 2
    noise = 0.004 * np.random.default_rng(0).standard_normal((side, side))
    return varying_blur(scene, psfs, grid) + noise, scene[half:-half, half:-half]


@pytest.mark.parametrize("algorithm", ["newton", "first-order"])
def test_the_optimum_is_that_of_the_dense_problem(algorithm):
    psfs = np.array([lopsided((3, 3), seed) for seed in range(6)])
    b, K = shot(12, psfs, (2, 3))[0], matrix_of(lambda x: varying_blur(x, psfs, (2, 3)), (14, 14))
    G = np.array(difference_matrices((14, 14)))

    def objective(x):
        lengths = np.sqrt(np.sum((G @ x) ** 2, axis=0) + 0.01**2)
        slope = K.T @ (K @ x - b.ravel()) + 2e-3 * np.einsum("aij,ai->j", G, G @ x / lengths)
        return np.sum((K @ x - b.ravel()) ** 2) / 2 + 2e-3 * lengths.sum(), slope

    best = optimize.minimize(
        objective, np.zeros(196), jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-10}
    )
    method = TvSaddle(weight=2e-3, smoothing=0.01, tol=1e-5, algorithm=algorithm)
    result = restore_cli.restore(b, psfs, method, psf_grid=(2, 3))
    assert (result.solves[0]["objective"], result.psf_grid) == (pytest.approx(best.fun, rel=1e-4), (2, 3))


@pytest.mark.parametrize("method", [Nncgm(refine=True), Lad(), Lmn(), Halfquad(), TvSaddle(), TrustRegion()], ids=type)
def test_every_method_leads_the_psf_of_the_middle(method):
    b, truth = shot(56)
    field = restore_cli.restore(b, LENS, method, psf_grid=(3, 3))
    assert field.status == "converged"
    assert psnr(field.image, truth) > psnr(restore_cli.restore(b, LENS[4], QUICK).image, truth) + 1


@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_tiles_keep_their_place_in_the_field(boundary):
    psfs = np.array([lopsided((3, 3), seed) for seed in range(9)])
    b = varying_blur(photograph(100), psfs, (3, 3), boundary)
    whole, tiled = (
        restore_cli.restore(b, psfs, QUICK, psf_grid=(3, 3), tile=tile, boundary=boundary) for tile in ("off", 40)
    )
    assert (len(tiled.solves), psnr(tiled.image[4:-4, 4:-4], whole.image[4:-4, 4:-4]) > 50) == (9, True)


def test_each_colour_may_have_its_own_field():
    psfs = np.stack([LENS, LENS[::-1], LENS[[4] * 9]], axis=-1)
    shots = [shot(48, psfs[..., colour]) for colour in range(3)]
    b, joint = np.dstack([blurred for blurred, _ in shots]), Nncgm(weight=3e-4, channels="joint", chroma=1)
    for method in (QUICK, joint):
        result = restore_cli.restore(b, psfs, method, channel_axis=-1, psf_grid=(3, 3)).image
        assert min(psnr(result[..., at], truth) - psnr(own, truth) for at, (own, truth) in enumerate(shots)) > 2


@pytest.mark.parametrize("name", ["field.tif", "field.fits"])
def test_a_saved_field_carries_its_grid(name, restore, log_of):
    np.save("in.npy", shot(40)[0])
    np.save("psfs.npy", LENS[:6])
    restore(f"psf psfs.npy --psf-grid 2,3 -o {name} --preview field.png")
    restore("nncgm in.npy --psf psfs.npy --psf-grid 2,3 --weight 1e-3 -o given.npy")
    restore(f"nncgm in.npy --psf {name} --weight 1e-3 -o saved.npy --report report.png")
    np.testing.assert_allclose(np.load("saved.npy"), np.load("given.npy"), atol=1e-5)
    assert log_of("saved.npy")["psf_grid"] == [2, 3]
    assert np.divide(*Image.open("field.png").size) == pytest.approx(1.5, abs=0.01)
    assert "records a grid of 2,3" in restore(f"nncgm in.npy --psf {name} --psf-grid 3,2", 1).stderr


def test_a_cube_whose_header_gives_the_places_in_any_order(restore):
    psfs = np.array([lopsided((5, 5), seed) for seed in range(9)])
    b = shot(60, psfs)[0]
    np.save("in.npy", b)
    order = [4, 0, 8, 1, 3, 7, 2, 6, 5]
    cards = {f"DET_YX{at}": f"({9.5 + 20 * (node // 3)}, {9.5 + 20 * (node % 3)})" for at, node in enumerate(order)}
    fits.writeto("cube.fits", psfs[order], fits.Header(cards))
    restore("nncgm in.npy --psf cube.fits --weight 3e-4 --algorithm first-order -o out.npy")
    np.testing.assert_allclose(
        np.load("out.npy"), restore_cli.restore(b, psfs, QUICK, psf_grid=(3, 3)).image, atol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ("--psf psfs.npy --psf-grid 2,2", 1, "needs 4 PSFs"),
        ("--psf psfs.npy --psf-grid 3,1,3", 1, "3 depths"),
        ("--psf psfs.npy --psf-grid 9", 2, "ROWS,COLUMNS"),
        ("--psf psfs.npy --psf-grid 0,3", 2, "ROWS,COLUMNS"),
        ("--psf gaussian:2 --psf-grid 3,3", 2, "the same everywhere"),
        ("--psf widefield:na=1,wavelength=500,index=1.33 --voxel-size 1,0.1,0.1 --psf-grid 3,3", 2, "depth"),
    ],
)
def test_a_grid_that_does_not_match_is_a_clear_error(options, code, words, restore):
    np.save("in.npy", shot(30)[0])
    np.save("psfs.npy", LENS)
    assert words in restore(f"nncgm in.npy {options}", code).stderr


def test_an_oil_lens_blurs_more_with_depth(restore):
    tifffile.imwrite("in.tif", np.zeros((30, 16, 16), np.uint16), metadata={"axes": "ZYX"})
    optics = "widefield:na=1.4,wavelength=520,index=1.515,sample-index=1.33,size=15,planes=9"
    said = restore(f"psf {optics} --from in.tif --voxel-size 0.3,0.1,0.1 --psf-grid auto -o field.tif --json").stdout
    peaks = tifffile.imread("field.tif").max(axis=(1, 2, 3))
    assert json.loads(said)["psf_grid"] == [len(peaks), 1, 1]
    assert len(peaks) > 1
    assert (np.diff(peaks) < 0).all()


def points(widths_at, shape=(240, 240)):
    """A lattice of Gaussian sources, whose sigmas depend on the share of the way across."""
    random, image, places = np.random.default_rng(0), np.zeros(shape), []
    for row, col in np.mgrid[20:230:25, 20:230:25].reshape(2, -1).T + random.uniform(-2, 2, (81, 2)):
        centre, sigmas = [*(side // 2 for side in shape[:-2]), row, col], widths_at(col / 240)
        lines = [
            np.exp(-0.5 * ((np.arange(n) - at) / s) ** 2) / s for n, at, s in zip(shape, centre, sigmas, strict=True)
        ]
        image += 8000 * np.einsum(",".join("abc"[: len(shape)]), *lines)
        places.append((row, col))
    return random.poisson(image + 100).astype(float), places


def test_stars_come_out_equally_wide_and_an_even_field_keeps_one_psf():
    sky, places = points(lambda across: (1.4, 1.3 + across))
    result = restore_cli.auto(sky, scene="sky", target_fwhm=2.2)
    peaks = [
        result.image[round(row) - 2 : round(row) + 3, round(col) - 2 : round(col) + 3].sum() for row, col in places
    ]
    assert result.psf_grid
    np.testing.assert_allclose(peaks, 2 * np.pi * 8000 + 2500, rtol=0.07)
    assert restore_cli.restore(points(lambda _: (1.4, 1.8))[0], "stars", QUICK, psf_grid="auto").psf_grid is None


def test_beads_give_a_field_of_volumes():
    field = restore_cli.estimate_psf(
        points(lambda across: (1.5, 1.3, 1.2 + across), (15, 240, 240))[0], "beads", psf_grid=(1, 2)
    )
    for psf, sigma in zip(field, (1.45, 1.95), strict=True):
        true = np.exp(-0.5 * ((np.arange(psf.shape[2]) - psf.shape[2] // 2) / sigma) ** 2)
        np.testing.assert_allclose(psf.sum(axis=(0, 1)), true / true.sum(), atol=0.02)


def shaken(degrees):
    """A camera that drifts along a curve while it rolls."""
    time, psfs = np.linspace(-0.5, 0.5, 200), []
    drift = np.cumsum([np.sin(1 + 2.5 * time), np.cos(1 + 2.5 * time)], axis=1) * 0.05
    for down, across in (np.mgrid[-2:3, -2:3].reshape(2, -1).T * 60).tolist():
        path = drift - drift.mean(axis=1, keepdims=True) + np.radians(degrees) * time * [[across], [-down]]
        fine = ndimage.gaussian_filter(np.histogram2d(*path, 100, [[-12.5, 12.5]] * 2)[0], 2)
        psfs.append(fine.reshape(25, 4, 25, 4).sum(axis=(1, 3)) / 200)
    return np.array(psfs)


@pytest.mark.parametrize("degrees", [0, 2.2])
def test_a_camera_that_rolls_gets_a_field_and_one_that_does_not_gets_none(degrees):
    b, truth = shot(300, shaken(degrees), (5, 5), "astronaut")
    result = restore_cli.restore(b, "blind", QUICK, psf_grid="auto")
    shifts = np.mgrid[-1:1.1:0.25, -1:1.1:0.25].reshape(2, -1).T
    score = max(psnr(result.image[20:-20, 20:-20], ndimage.shift(truth, by, order=1)[20:-20, 20:-20]) for by in shifts)
    assert (bool(result.psf_grid), score > psnr(b, truth) + 4) == (degrees > 0, True)
