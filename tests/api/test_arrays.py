"""The Python calls on arrays: their shapes, types, options and errors."""

import numpy as np
import pytest
from scipy import ndimage

import restore_cli
from restore_cli import DataError, Halfquad, Lmn, Nncgm, TrustRegion, UsageError, restore

BLUR = "gaussian:1.5"
FIXED_WEIGHT = Nncgm(weight=1e-3)


def test_every_public_name_resolves_and_no_other():
    assert all(getattr(restore_cli, name) for name in restore_cli.__all__)
    assert not hasattr(restore_cli, "Settings")


def test_the_result_is_sharper_and_its_settings_reproduce_it(photograph, psnr):
    blurred, sharp = photograph()
    untouched = blurred.copy()
    result = restore(blurred, BLUR)
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 2
    assert (result.status, result.warnings) == ("converged", [])
    np.testing.assert_array_equal(restore(blurred, BLUR, result.method).image, result.image)
    np.testing.assert_array_equal(blurred, untouched)


def test_integers_are_solved_on_a_scale_of_0_to_1_and_returned_as_counts(photograph):
    counts = np.uint16(60000 * photograph()[0].clip(0, 1))
    np.testing.assert_allclose(
        restore(counts, BLUR, FIXED_WEIGHT).image, 65535 * restore(counts / 65535, BLUR, FIXED_WEIGHT).image, atol=0.1
    )


def test_channels_may_lie_on_any_axis(photograph):
    stack = np.array([photograph(32, shift)[0] for shift in (0, 20, 40)])
    last = restore(np.moveaxis(stack, 0, -1), BLUR, FIXED_WEIGHT, channel_axis=-1).image
    np.testing.assert_array_equal(np.moveaxis(last, -1, 0), restore(stack, BLUR, FIXED_WEIGHT).image)


def test_a_mask_is_filled_in_and_missing_pixels_stay_missing():
    image = np.full((20, 20), 5.0)
    image[3, 3] = 100  # masked below
    image[9, 9] = np.inf  # missing
    result = restore(image, np.ones((3, 3)), FIXED_WEIGHT, mask=image == 100).image
    np.testing.assert_allclose(result, np.where(np.isinf(image), np.nan, 5), rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "boundary", "mode"),
    [
        (Nncgm(), "free", "nearest"),
        (Lmn(), "reflect", "reflect"),
        (Halfquad(), "zero", "constant"),
        (Nncgm(), "periodic", "wrap"),
    ],
)
def test_tiles_leave_no_seam(method, boundary, mode, photograph, psnr):
    taper = np.hanning(140) ** 0.3  # falls to zero at the edges
    sharp = photograph(140)[1] * np.outer(taper, taper)
    noise = 0.01 * np.random.default_rng(0).standard_normal(sharp.shape)
    blurred = ndimage.gaussian_filter(sharp, 1.5, mode=mode) + noise
    whole, tiled = (restore(blurred, BLUR, method, boundary=boundary, tile=tile) for tile in ("off", 70))
    # Under a periodic boundary the penalty wraps round in a tiled solve but not in an untiled one, so the edges differ.
    inside = np.s_[4:-4, 4:-4] if boundary == "periodic" else np.s_[:, :]
    assert len(tiled.solves) == 4
    assert psnr(tiled.image[inside], whole.image[inside]) > 55


@pytest.mark.parametrize("method", [Nncgm(), Lmn(), TrustRegion()])
def test_a_tile_without_data_harms_no_other(method, photograph):
    blurred = photograph(140)[0]
    blurred[:110, :110] = np.nan
    result = restore(blurred, BLUR, method, tile=70)
    assert result.status == "converged"
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(blurred))


def test_the_result_does_not_depend_on_the_number_of_cores(photograph):
    one, three = (restore(photograph(140)[0], BLUR, tile=50, jobs=jobs).image for jobs in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"image": np.ones(5)}, DataError),
        ({"image": np.ones((0, 5))}, DataError),
        ({"image": np.ones((5, 5), complex)}, DataError),
        ({"image": np.full((5, 5), np.nan)}, DataError),
        ({"image": np.ones((9, 9, 3))}, UsageError),
        ({"image": np.ma.masked_equal(np.eye(5), 1)}, UsageError),
        ({"psf": np.zeros((3, 3))}, DataError),
        ({"psf": "gausian:2"}, UsageError),
        ({"mask": np.ones((2, 2))}, DataError),
        ({"method": "nncgm"}, UsageError),
        ({"boundary": "mirror"}, UsageError),
        ({"channel_axis": 0}, UsageError),
        ({"tile": 0}, UsageError),
        ({"jobs": 0}, UsageError),
    ],
)
def test_bad_arguments_raise_the_package_s_errors(arguments, error):
    with pytest.raises(error):
        restore(**{"image": np.ones((9, 9)), "psf": BLUR} | arguments)


@pytest.mark.parametrize("method", [Nncgm(), TrustRegion()], ids=lambda method: method.name)
def test_values_whose_squares_overflow_give_the_same_result(method, photograph):
    plain, vast = (restore(scale * photograph()[0], "gaussian:1.5", method).image / scale for scale in (1, 1e300))
    np.testing.assert_allclose(vast, plain, atol=1e-3)


def test_missing_kernels_draw_a_warning(monkeypatch):
    monkeypatch.setattr("restore_cli.kernels.dispatch.compiled", None)
    monkeypatch.delenv("RESTORE_KERNELS", raising=False)
    with pytest.warns(RuntimeWarning, match="slow NumPy kernels"):
        restore(np.eye(8), BLUR, FIXED_WEIGHT)


def test_a_psf_may_be_a_file(photograph, tmp_path):
    blurred = photograph()[0]
    psf = np.outer([1, 2, 1], [1, 3, 2])
    path = tmp_path / "psf.npy"
    np.save(path, psf)
    expected = restore(blurred, psf, FIXED_WEIGHT).image
    assert all(np.array_equal(restore(blurred, name, FIXED_WEIGHT).image, expected) for name in (path, str(path)))
    with pytest.raises(DataError, match=r"missing\.npy"):
        restore(blurred, tmp_path / "missing.npy")


@pytest.mark.parametrize("axis", [0, -1])
def test_a_colour_image_may_have_a_psf_for_each_colour(axis, photograph):
    grey = photograph()[0]
    psfs = [ndimage.gaussian_filter(np.pad([[1.0]], 4), sigma) for sigma in (1.5, 1, 0.7)]
    colours = np.dstack([grey, grey / 2, 0 * grey])
    psf = np.stack(psfs, axis)
    method = Nncgm(weight=1e-3, smoothing=0.01)
    result = restore(colours, psf, method, channel_axis=-1).image
    np.testing.assert_allclose(result[..., 1], restore(grey / 2, psfs[1], method).image)
    assert restore_cli.auto(colours, psf).image.mean(axis=(0, 1)) == pytest.approx(colours.mean(axis=(0, 1)), abs=0.01)
    with pytest.raises(UsageError, match="channel_axis"):
        restore(colours, psf, FIXED_WEIGHT)


def test_numpy_scalars_and_booleans_are_accepted(photograph):
    method = Nncgm(weight=np.float32(1e-3), max_iter=np.int64(50), refine=np.False_)
    assert len(restore(photograph(80)[0], BLUR, method, tile=np.int64(40), jobs=np.int32(1)).solves) == 4


@pytest.mark.parametrize("field", ["refine", "nonneg", "warm_start"])
def test_a_switch_is_true_or_false(field):
    with pytest.raises(UsageError, match=f"{field} must be True or False"):
        Nncgm(**{field: "no"})


@pytest.mark.parametrize("scale", ["x", [], [[1, 2]], (1, 1, 1, 1), 0, 1j])
def test_a_bad_psf_scale_is_a_usage_error(scale):
    with pytest.raises(UsageError, match="psf_scale"):
        restore(np.ones((9, 9)), BLUR, psf_scale=scale)


def test_a_default_setting_equals_the_same_value_given_by_name():
    assert (Nncgm().algorithm, Lmn().preconditioner) == ("active-set", "fsip")
    assert Nncgm() == Nncgm(preconditioner="fsip")
