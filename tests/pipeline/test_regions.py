"""`--region` and `--crop`: the part that is restored agrees with a whole run, and nothing else changes."""

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage
from skimage import data

import restore_cli
from restore_cli import DataError, Nncgm

RUN = "nncgm --psf gaussian:1.5 --weight 0.001"
BOX = "--region 20,12,44,50"  # x, y, width, height
INSIDE = np.s_[..., 12:62, 20:64]
# The result fades into the input towards the region's edge. This is the region without its outer 10 pixels.
PAST_THE_FADE = np.s_[..., 22:52, 30:54]


def outside(shape):
    mask = np.ones(shape, bool)
    mask[INSIDE] = False
    return mask


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


@pytest.fixture
def blurred(restore, photograph):
    image = photograph(96)[0][:80]
    np.save("in.npy", image)
    return image


@pytest.mark.parametrize(
    "command",
    [
        "auto --scene photo --weight 0.001 --amount 1",
        "nncgm --weight 0.001",
        "nncgm --weight 0.001 --tile 40",
        "lad --weight 0.1",
        "lmn --weight 0.001",
        "halfquad --weight 0.001",
        "tv-saddle --weight 0.001",
        "trust-region --noise 0.005",
    ],
)
def test_only_the_region_changes_and_it_comes_closer_to_the_truth(command, blurred, photograph, restore, log_of):
    restore(f"{command} in.npy --psf gaussian:1.5 {BOX} -o out.npy")
    result = np.load("out.npy")
    sharp = photograph(96)[1][:80]
    np.testing.assert_array_equal(result[outside(result.shape)], blurred[outside(result.shape)])
    assert rms((result - sharp)[PAST_THE_FADE]) < 0.95 * rms((blurred - sharp)[PAST_THE_FADE])
    assert log_of("out.npy")["options"]["region"] == [20, 12, 44, 50]


def test_the_change_is_that_of_a_whole_run_and_fades_towards_the_edge(blurred, restore):
    restore(f"{RUN} in.npy -o whole.npy")
    restore(f"{RUN} in.npy {BOX} -o part.npy")
    whole, part = np.load("whole.npy") - blurred, np.load("part.npy") - blurred
    assert rms((part - whole)[PAST_THE_FADE]) < 0.1 * rms(whole[PAST_THE_FADE])
    # The fraction of the whole run's change that is applied, by least squares, in each column of the left-hand fade.
    shares = [np.vdot(part[22:52, x], whole[22:52, x]) / np.sum(whole[22:52, x] ** 2) for x in range(20, 30)]
    assert shares[0] < 0.05
    assert np.all(np.diff(shares) > 0)


def test_a_mask_protects_a_hole_within_its_region(blurred, restore):
    mask = np.hypot(*np.ogrid[-40:40, -48:48]) > 9  # all but a central disc of radius 9
    Image.fromarray(np.uint8(255 * mask)).save("all but a star.png")
    restore(f"{RUN} in.npy --region 'all but a star.png' -o out.npy")
    is_changed = np.load("out.npy") != blurred
    np.testing.assert_array_equal(is_changed, mask)


def test_a_crop_has_no_fade_and_keeps_its_sky_coordinates(blurred, restore):
    sky = WCS(naxis=2)
    sky.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    sky.wcs.crval = [150, 2]
    sky.wcs.cdelt = [-1e-4, 1e-4]
    fits.writeto("in.fits", blurred, sky.to_header())
    restore(f"{RUN} in.fits -o whole.fits")
    restore(f"{RUN} in.fits {BOX} --crop -o part.fits")
    whole, part = fits.getdata("whole.fits")[INSIDE], fits.getdata("part.fits")
    assert rms(part - whole) < 0.1 * rms(whole - blurred[INSIDE])
    moved = WCS(fits.getheader("part.fits"))
    np.testing.assert_allclose(moved.pixel_to_world_values(0, 0), sky.pixel_to_world_values(20, 12), rtol=1e-12)


def test_a_region_runs_through_every_slice_of_a_volume(restore):
    sharp = np.zeros((8, 80, 96))
    sharp[2::3, 5::9, 4::9] = 1
    blurred = np.float32(ndimage.gaussian_filter(sharp, 1.0))
    tifffile.imwrite("in.tif", blurred, imagej=True, metadata={"axes": "ZYX"})
    np.save("psf.npy", ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1.0))
    restore(f"nncgm in.tif --psf psf.npy --weight 1e-5 --algorithm first-order {BOX} -o out.tif")
    result = tifffile.imread("out.tif")
    np.testing.assert_array_equal(result[outside(result.shape)], blurred[outside(result.shape)])
    slices_with_points = result[PAST_THE_FADE][[2, 5]]
    assert np.all(slices_with_points.max(axis=(1, 2)) > 2 * blurred.max())


@pytest.mark.parametrize("crop", ["", "--crop"])
def test_a_zarr_store_gives_the_same_result_as_an_array(crop, blurred, restore):
    restore("degrade in.npy --psf identity -o in.ome.zarr")  # only converts the format
    restore(f"{RUN} in.npy {BOX} {crop} -o out.npy")
    restore(f"{RUN} in.ome.zarr {BOX} {crop} -o out.ome.zarr")
    store = zarr.open_group("out.ome.zarr", mode="r")
    finest = max((array for _, array in store.arrays()), key=lambda array: array.size)
    np.testing.assert_allclose(np.squeeze(finest[:]), np.load("out.npy"), atol=1e-6)


def test_a_blind_psf_is_estimated_from_the_region_alone(restore, log_of):
    sharp = data.camera()[60:280, 130:420] / 255
    blurred_on_the_left = sharp.copy()
    blurred_on_the_left[:, :170] = ndimage.uniform_filter1d(sharp, 11, axis=1)[:, :170]
    noisy = blurred_on_the_left + np.random.default_rng(0).normal(0, 0.004, sharp.shape)
    Image.fromarray(np.uint8(np.rint(255 * noisy.clip(0, 1)))).save("in.png")
    restore("auto in.png --region 0,0,170,220 -o out.png")
    result = np.asarray(Image.open("out.png")) / 255
    assert rms((result - sharp)[:, :160]) < 0.75 * rms((noisy - sharp)[:, :160])


@pytest.mark.parametrize(
    ("typed", "code", "words"),
    [
        ("--region 1,2,3", 2, "X,Y,WIDTH,HEIGHT"),
        ("--region 1,2,0,4", 2, "--region"),
        ("--region=-1,2,30,40", 2, "--region"),
        ("--region 1.5,2,30,40", 2, "--region"),
        ("--region face.png", 2, "neither a file nor a box"),
        ("--crop", 2, "--region"),
        ("--region 60,50,60,60", 1, "--region 60,50,36,30"),
        ("--region 500,0,10,10", 1, "96 pixels wide and 80 high"),
        ("--region black.png", 1, "zero everywhere"),
    ],
)
def test_a_bad_region_is_refused_and_nothing_is_written(typed, code, words, blurred, restore, tmp_path):
    Image.new("L", (96, 80)).save("black.png")
    assert words in " ".join(restore(f"{RUN} in.npy {typed} -o out.npy", code).stderr.split())
    assert not (tmp_path / "out.npy").exists()


def test_python_takes_a_box_or_a_mask(blurred):
    method = Nncgm(weight=0.001)
    boxed = restore_cli.restore(blurred, "gaussian:1.5", method, region=(20, 12, 44, 50))
    masked = restore_cli.restore(blurred, "gaussian:1.5", method, region=~outside(blurred.shape))
    np.testing.assert_allclose(masked.image, boxed.image, atol=1e-12)
    np.testing.assert_array_equal(restore_cli.restore(blurred, **boxed.arguments).image, boxed.image)
    cropped = restore_cli.restore(blurred, "gaussian:1.5", method, region=(20, 12, 44, 50), crop=True)
    assert cropped.image.shape == (50, 44)
    with pytest.raises(DataError, match="outside the image"):
        restore_cli.restore(blurred, "gaussian:1.5", method, region=(90, 0, 10, 10))
