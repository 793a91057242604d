"""End-to-end tests of a PSF that varies over the frame. Such a grid of PSFs is called a field."""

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
# A 3 x 3 field, listed row by row, whose blur grows away from the central PSF, LENS[4].
LENS = np.array([gaussian(0.7 + 0.7 * np.hypot(row, col), 13) for row in (-1, 0, 1) for col in (-1, 0, 1)])


def shot(side, psfs=LENS, grid=(3, 3), name="camera"):
    """Return a photograph as (blurred by the field and noisy, sharp)."""
    scene = photograph(side + len(psfs[0]) - 1, name)
    half = len(psfs[0]) // 2
    noise = 0.004 * np.random.default_rng(0).standard_normal((side, side))
    return varying_blur(scene, psfs, grid) + noise, scene[half:-half, half:-half]


@pytest.mark.parametrize("algorithm", ["newton", "first-order"])
def test_the_optimum_is_that_of_the_dense_problem(algorithm):
    psfs = np.array([lopsided((3, 3), seed) for seed in range(6)])
    b = shot(12, psfs, (2, 3))[0]
    K = matrix_of(lambda x: varying_blur(x, psfs, (2, 3)), (14, 14))
    # The unknown image has 14 x 14 = 196 pixels: the frame, and the margin of one pixel that the PSF reaches.
    G = np.array(difference_matrices((14, 14)))

    def objective(x):
        lengths = np.sqrt(np.sum((G @ x) ** 2, axis=0) + 0.01**2)
        gradient = K.T @ (K @ x - b.ravel()) + 2e-3 * np.einsum("aij,ai->j", G, G @ x / lengths)
        return np.sum((K @ x - b.ravel()) ** 2) / 2 + 2e-3 * lengths.sum(), gradient

    best = optimize.minimize(
        objective, np.zeros(196), jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-10}
    )
    method = TvSaddle(weight=2e-3, smoothing=0.01, tol=1e-5, algorithm=algorithm)
    result = restore_cli.restore(b, psfs, method, psf_grid=(2, 3))
    assert (result.solves[0]["objective"], result.psf_grid) == (pytest.approx(best.fun, rel=1e-4), (2, 3))


@pytest.mark.parametrize("method", [Nncgm(refine=True), Lad(), Lmn(), Halfquad(), TvSaddle(), TrustRegion()], ids=type)
def test_every_method_does_better_with_the_field_than_with_its_central_psf(method):
    b, truth = shot(56)
    field = restore_cli.restore(b, LENS, method, psf_grid=(3, 3))
    assert field.status == "converged"
    assert psnr(field.image, truth) > psnr(restore_cli.restore(b, LENS[4], QUICK).image, truth) + 1


@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_each_tile_uses_its_own_part_of_the_field(boundary):
    psfs = np.array([lopsided((3, 3), seed) for seed in range(9)])
    b = varying_blur(photograph(100), psfs, (3, 3), boundary)
    whole, tiled = (
        restore_cli.restore(b, psfs, QUICK, psf_grid=(3, 3), tile=tile, boundary=boundary) for tile in ("off", 40)
    )
    assert (len(tiled.solves), psnr(tiled.image[4:-4, 4:-4], whole.image[4:-4, 4:-4]) > 50) == (9, True)


def test_each_colour_may_have_its_own_field():
    uniform = LENS[[4] * 9]
    psfs = np.stack([LENS, LENS[::-1], uniform], axis=-1)
    shots = [shot(48, psfs[..., colour]) for colour in range(3)]
    b = np.dstack([blurred for blurred, _ in shots])
    joint = Nncgm(weight=3e-4, channels="joint", chroma=1)
    for method in (QUICK, joint):
        result = restore_cli.restore(b, psfs, method, channel_axis=-1, psf_grid=(3, 3)).image
        gains = [psnr(result[..., at], truth) - psnr(blurred, truth) for at, (blurred, truth) in enumerate(shots)]
        assert min(gains) > 2


@pytest.mark.parametrize("name", ["field.tif", "field.fits"])
def test_a_saved_field_carries_its_grid(name, restore, log_of):
    np.save("in.npy", shot(40)[0])
    np.save("psfs.npy", LENS[:6])
    restore(f"psf psfs.npy --psf-grid 2,3 -o {name} --preview field.png")
    restore("nncgm in.npy --psf psfs.npy --psf-grid 2,3 --weight 1e-3 -o given.npy")
    restore(f"nncgm in.npy --psf {name} --weight 1e-3 -o saved.npy --report report.png")
    np.testing.assert_allclose(np.load("saved.npy"), np.load("given.npy"), atol=1e-5)
    assert log_of("saved.npy")["psf_grid"] == [2, 3]
    # The preview shows 3 PSFs across and 2 down, so its width is 1.5 times its height.
    assert np.divide(*Image.open("field.png").size) == pytest.approx(1.5, abs=0.01)
    assert "records a grid of 2,3" in restore(f"nncgm in.npy --psf {name} --psf-grid 3,2", 1).stderr


def test_a_fits_cube_may_list_its_psfs_in_any_order(restore):
    psfs = np.array([lopsided((5, 5), seed) for seed in range(9)])
    b = shot(60, psfs)[0]
    np.save("in.npy", b)
    order = [4, 0, 8, 1, 3, 7, 2, 6, 5]
    # Each DET_YX card gives the (row, column) of one PSF: here, the centre of a cell of 20 x 20 pixels.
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
    printed = restore(f"psf {optics} --from in.tif --voxel-size 0.3,0.1,0.1 --psf-grid auto -o field.tif --json").stdout
    peaks = tifffile.imread("field.tif").max(axis=(1, 2, 3))
    assert json.loads(printed)["psf_grid"] == [len(peaks), 1, 1]
    assert len(peaks) > 1
    assert (np.diff(peaks) < 0).all()


def point_sources(sigmas_at, shape=(240, 240)):
    """Return the counts of 9 x 9 Gaussian sources on a background of 100, and each source's (row, column).

    `sigmas_at(across)` gives a sigma for each axis, where `across` runs from 0 at the left edge to 1 at the right.
    """
    random = np.random.default_rng(0)
    image = np.zeros(shape)
    places = np.mgrid[20:230:25, 20:230:25].reshape(2, -1).T + random.uniform(-2, 2, (81, 2))
    middle_slice = [side // 2 for side in shape[:-2]]  # empty for a plane
    outer_product = ",".join("abc"[: len(shape)])  # as subscripts for einsum
    for row, col in places:
        axes = zip(shape, [*middle_slice, row, col], sigmas_at(col / 240), strict=True)
        profiles = [np.exp(-0.5 * ((np.arange(side) - centre) / sigma) ** 2) / sigma for side, centre, sigma in axes]
        image += 8000 * np.einsum(outer_product, *profiles)
    return random.poisson(image + 100).astype(float), places


def test_stars_come_out_equally_wide_and_a_uniform_blur_gets_a_single_psf():
    sky, places = point_sources(lambda across: (1.4, 1.3 + across))
    result = restore_cli.auto(sky, scene="sky", target_fwhm=2.2)
    box_sums = [
        result.image[round(row) - 2 : round(row) + 3, round(col) - 2 : round(col) + 3].sum() for row, col in places
    ]
    assert result.psf_grid
    # A box of 5 x 5 pixels should hold a star's whole flux, 2 pi 8000, and 25 pixels of the background of 100.
    np.testing.assert_allclose(box_sums, 2 * np.pi * 8000 + 2500, rtol=0.07)
    assert restore_cli.restore(point_sources(lambda _: (1.4, 1.8))[0], "stars", QUICK, psf_grid="auto").psf_grid is None


def test_beads_give_a_field_of_volumes():
    beads, _ = point_sources(lambda across: (1.5, 1.3, 1.2 + across), (15, 240, 240))
    field = restore_cli.estimate_psf(beads, "beads", psf_grid=(1, 2))
    # The two PSFs lie 1/4 and 3/4 of the way across, where the horizontal sigma is 1.45 and 1.95.
    for psf, sigma in zip(field, (1.45, 1.95), strict=True):
        true = np.exp(-0.5 * ((np.arange(psf.shape[2]) - psf.shape[2] // 2) / sigma) ** 2)
        np.testing.assert_allclose(psf.sum(axis=(0, 1)), true / true.sum(), atol=0.02)


def shaken(degrees):
    """Return a 5 x 5 field for a camera that drifts along a curve while it rolls by this angle about its axis."""
    time = np.linspace(-0.5, 0.5, 200)
    drift = np.cumsum([np.sin(1 + 2.5 * time), np.cos(1 + 2.5 * time)], axis=1) * 0.05
    offsets_from_centre = np.mgrid[-2:3, -2:3].reshape(2, -1).T * 60  # of each PSF, in pixels
    psfs = []
    for down, across in offsets_from_centre.tolist():
        roll = np.radians(degrees) * time * [[across], [-down]]
        path = drift - drift.mean(axis=1, keepdims=True) + roll
        # Draw the path with 4 x 4 samples to a pixel, and bin it to 25 x 25 pixels.
        fine = ndimage.gaussian_filter(np.histogram2d(*path, 100, [[-12.5, 12.5]] * 2)[0], 2)
        psfs.append(fine.reshape(25, 4, 25, 4).sum(axis=(1, 3)) / len(time))
    return np.array(psfs)


@pytest.mark.parametrize("degrees", [0, 2.2])
def test_a_camera_that_rolls_gets_a_field_and_one_that_does_not_gets_none(degrees):
    b, truth = shot(300, shaken(degrees), (5, 5), "astronaut")
    result = restore_cli.restore(b, "blind", QUICK, psf_grid="auto")
    # A blind estimate cannot know the PSF's origin, so score the result at its best shift.
    shifts = np.mgrid[-1:1.1:0.25, -1:1.1:0.25].reshape(2, -1).T
    score = max(psnr(result.image[20:-20, 20:-20], ndimage.shift(truth, by, order=1)[20:-20, 20:-20]) for by in shifts)
    assert (bool(result.psf_grid), score > psnr(b, truth) + 4) == (degrees > 0, True)
