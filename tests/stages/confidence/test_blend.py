"""`--amount auto`, which keeps a restoration only where a network trusts it, and the verdict on a photograph."""

import numpy as np
import pytest
import zarr
from scipy import ndimage
from skimage import data

import restore_cli
from restore_cli import Nncgm, UsageError
from restore_cli.model.psf import parse_spec

SHARP = data.camera()[60:252, 130:386] / 255
DISC = parse_spec("disk:4") / parse_spec("disk:4").sum()
NOISE = np.random.default_rng(0).normal(0, 0.004, SHARP.shape)
BLURRED = ndimage.convolve(SHARP, DISC) + NOISE
HALF_BLURRED = np.where(np.arange(256) < 128, BLURRED, SHARP + NOISE)  # blurred on the left, sharp on the right
QUICK = Nncgm(algorithm="first-order", weight=3e-4)


def test_a_good_result_is_kept_whole(psnr):
    whole, blend = (restore_cli.restore(BLURRED, DISC, QUICK, amount=amount) for amount in (1, "auto"))
    assert psnr(blend.image, SHARP) > psnr(whole.image, SHARP) - 0.1
    assert blend.review["verdict"] == "improved"


def test_the_input_is_kept_where_it_was_sharp(psnr):
    whole, blend = (restore_cli.restore(HALF_BLURRED, DISC, QUICK, amount=amount).image for amount in (1, "auto"))
    left, right = np.s_[:, :100], np.s_[:, 150:]
    assert psnr(blend[left], SHARP[left]) > psnr(HALF_BLURRED[left], SHARP[left]) + 2
    assert psnr(blend[right], SHARP[right]) > max(psnr(whole[right], SHARP[right]) + 10, 35)


def test_every_pixel_lies_between_the_input_and_the_result():
    whole, blend = (restore_cli.restore(HALF_BLURRED, DISC, QUICK, amount=amount).image for amount in (1, "auto"))
    assert ((blend - HALF_BLURRED) * (whole - blend) > -1e-12).all()


def test_auto_limits_the_harm_of_a_wrong_psf_and_warns(psnr):
    result = restore_cli.auto(BLURRED, "motion:19,angle=60")
    assert psnr(result.image, SHARP) > psnr(BLURRED, SHARP) - 0.3
    assert result.review["verdict"] == "doubtful"
    assert "PSF" in result.warnings[-1]


def test_masked_pixels_take_the_restored_value():
    mask = np.zeros(SHARP.shape, bool)
    mask[50:54, 200:230] = True
    scratched = np.where(mask, 5.0, HALF_BLURRED)
    whole, blend = (restore_cli.restore(scratched, DISC, QUICK, mask=mask, amount=a).image for a in (1, "auto"))
    assert np.allclose(blend[mask], whole[mask])


def test_a_psf_off_its_centre_leaves_no_ghost(psnr):
    off_centre = np.pad(DISC, ((6, 0), (0, 8)))
    moved = ndimage.convolve(SHARP, off_centre) + NOISE
    whole, blend = (restore_cli.restore(moved, off_centre, QUICK, amount=amount).image for amount in (1, "auto"))
    assert psnr(blend, SHARP) > psnr(whole, SHARP) - 0.2


def test_the_result_does_not_depend_on_the_number_of_jobs():
    one, two = (restore_cli.restore(HALF_BLURRED, DISC, QUICK, amount="auto", tile=96, jobs=n).image for n in (1, 2))
    assert np.array_equal(one, two)


def test_a_zarr_output_is_blended_like_an_npy_output(restore):
    np.save("in.npy", np.float32(HALF_BLURRED))
    for output in ("out.npy", "out.ome.zarr"):
        restore(f"nncgm in.npy --psf disk:4 --weight 3e-4 --algorithm first-order --amount auto --tile 96 -o {output}")
    assert np.array_equal(zarr.open_group("out.ome.zarr", mode="r")["0"][:], np.load("out.npy"))


def test_a_volume_is_refused():
    with pytest.raises(UsageError, match="photographs"):
        restore_cli.restore(np.ones((8, 32, 32)), np.ones((3, 3, 3)), amount="auto")
