"""The command line on volumes, with a 3-D PSF."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from tests.reference import psnr

IMAGEJ_CALIBRATION = {"imagej": True, "resolution": (10, 10)}
BLUR = "--psf gaussian:1.2,sigmaz=1.5"
PEAK = 3e3  # the count that PSNR takes as 1


@pytest.fixture
def stack(restore):
    """Save a volume of spots as sharp.tif and a blurred, noisy copy as in.tif. Return the sharp one divided by PEAK."""
    random = np.random.default_rng(0)
    sharp = ndimage.gaussian_filter(3e4 * (random.random((14, 72, 72)) < 0.002), 0.7) + 20
    tifffile.imwrite(
        "sharp.tif", np.uint16(sharp), metadata={"axes": "ZYX", "spacing": 0.25, "unit": "um"}, **IMAGEJ_CALIBRATION
    )
    restore(f"degrade sharp.tif {BLUR} --poisson 65535 -o in.tif")
    return sharp / PEAK


def result(name):
    return tifffile.imread(name) / PEAK


def test_a_3d_solve_beats_solving_each_plane_and_keeps_the_calibration(stack, restore, log_of):
    model = "--noise-model poisson --background auto --penalty root-hessian"
    restore(f"nncgm in.tif {BLUR} {model} -o deep.tif --reference sharp.tif --report report.png")
    restore("nncgm in.tif --psf gaussian:1.2 --shared-weight -o flat.tif")
    assert psnr(result("deep.tif"), stack) > psnr(result("flat.tif"), stack) + 3
    log = log_of("deep.tif")
    assert (len(log["solves"]), log["voxel_size"]) == (1, pytest.approx([0.25, 0.1, 0.1]))
    assert log["camera"]["gain"] == pytest.approx(1, rel=0.25)
    with tifffile.TiffFile("deep.tif") as tif:
        assert (tif.series[0].axes, tif.imagej_metadata["spacing"]) == ("ZYX", 0.25)
    assert Path("report.png").stat().st_size > 10_000


def test_tiles_split_the_rows_and_columns_and_leave_no_seam(stack, restore, log_of):
    for name, tile in (("whole.tif", "off"), ("tiled.tif", 36)):
        restore(f"nncgm in.tif {BLUR} --weight 1e-5 --penalty hessian --tile {tile} -o {name}")
    assert [solve["slices"] for solve in log_of("tiled.tif")["solves"]] == [[0, 14]] * 4
    assert psnr(result("tiled.tif"), result("whole.tif")) > psnr(result("whole.tif"), stack) + 15


def test_each_channel_and_time_is_a_volume_with_its_own_psf(restore, log_of):
    point = np.pad([[[1.0]]], 4)
    psfs = np.float32([ndimage.gaussian_filter(point, (sigma, 1, 1)) for sigma in (0.7, 1.3)])
    tifffile.imwrite("psf.ome.tif", psfs, metadata={"axes": "CZYX"})
    tifffile.imwrite("in.ome.tif", np.array([psfs, 2 * psfs]), metadata={"axes": "TCZYX"})
    assert "--voxel-size" in restore("nncgm in.ome.tif --psf psf.ome.tif --weight 1e-7 -o out.ome.tif").stderr
    assert len(log_of("out.ome.tif")["solves"]) == 4
    # Each input is its own PSF times 1 or 2, so it should be restored to a single voxel of that value.
    assert tifffile.imread("out.ome.tif")[:, :, 4, 4, 4] == pytest.approx(np.array([[1, 1], [2, 2]]), rel=0.25)


def test_a_fits_cube_is_a_volume_under_a_3d_psf(restore, log_of):
    fits.writeto("in.fits", np.random.default_rng(0).random((5, 12, 12)))
    restore(f"lmn in.fits {BLUR} --weight 0.1 --voxel-size 2,1,1 -o out.fits")
    assert [solve["slices"] for solve in log_of("out.fits")["solves"]] == [[0, 5]]


def test_a_raw_bead_draws_advice_and_is_clean_once_that_is_followed(restore):
    bead = ndimage.gaussian_filter(np.pad([[[3e4]]], ((7, 9), (8, 20), (14, 14))), (1.5, 1, 1)) + 100
    np.save("bead.npy", np.random.default_rng(0).poisson(bead))
    advice = restore("psf bead.npy").stderr
    assert "--psf-background auto" in advice
    assert "--psf-center" in advice
    facts = json.loads(restore("psf bead.npy --psf-background auto --psf-center peak --json").stdout)
    assert (facts["warnings"], facts["peak"]) == ([], facts["origin"])


@pytest.mark.parametrize(
    ("options", "code", "word"),
    [
        ("--variance wrong.npy", 1, "variance"),
        ("--background wrong.npy", 1, "background"),
        ("--noise-model poisson --gain 0", 2, "--gain"),
        ("--psf gaussian:1,sigmaz=1", 1, "depth"),
        ("--psf widefield:na=1.4", 2, "wavelength"),
        ("--voxel-size 1,1,1", 0, "no effect"),
    ],
)
def test_an_option_that_does_not_suit_the_image_is_reported(options, code, word, restore):
    np.save("in.npy", np.random.default_rng(0).random((16, 16)))
    np.save("wrong.npy", np.ones((5, 5)))
    assert word in restore(f"nncgm in.npy --psf box:3 {options}", code).stderr


@pytest.mark.parametrize(("sigma", "warns"), [(1.2, False), (2.2, True)])
def test_too_wide_a_psf_draws_a_warning_of_dark_rims(restore, sigma, warns):
    body = np.pad(np.full((6, 14, 14), 3000.0), ((4, 4), (13, 13), (13, 13)))
    np.save("in.npy", np.random.default_rng(0).poisson(ndimage.gaussian_filter(body, 1.2) + 50).astype("f4"))
    messages = restore(f"auto in.npy --psf gaussian:{sigma},sigmaz=1.2 --voxel-size 1,1,1 -o out.npy").stderr
    assert ("dark rims" in messages) == warns
