"""The camera, the background and the flaws that are measured in an image."""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli import DataError, Nncgm, restore
from restore_cli.model.camera import CameraHints
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.camera import find_camera
from restore_cli.stages.inspect.flaws import outliers_in
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.inspect.outliers import find_outliers
from tests.reference import expose, gaussian, moffat, photograph, shoot, star_field

SEEING = moffat(4, 21)
PSF = gaussian(1.5, 11)
SKY_METHOD = Nncgm(noise_model="poisson", penalty="root-hessian")


def camera_of(given=CameraHints(), header=CameraHints()):  # noqa: B008 (they are frozen)
    """Find the camera from an exposure whose true gain is 2 and whose true offset is 300."""
    counts = expose(3000 * photograph(200), PSF, sky=50)[0]
    return find_camera([counts[None, None]], measure_noise([counts]), given, header)


def test_the_gain_is_measured():
    found = camera_of()
    assert (found.source, found.camera.gain) == ("picture", pytest.approx(2, rel=0.1))


def test_a_header_is_believed_only_if_the_noise_bears_it_out():
    assert camera_of(header=CameraHints(gain=2.1)).camera.gain == 2.1
    contradicted = camera_of(header=CameraHints(gain=0.2))
    assert contradicted.camera.gain == pytest.approx(2, rel=0.1)
    assert "--gain" in contradicted.warnings[0]


@pytest.mark.parametrize("seed", range(6))
def test_bright_stars_do_not_overrule_a_true_header(seed):
    random = np.random.default_rng(seed)
    sky = np.zeros((128, 128))
    sky[tuple(random.integers(8, 120, (2, 13)))] = random.uniform(1e4, 2e5, 13)
    counts = random.poisson(ndimage.gaussian_filter(sky, 1.6) + 200.0) + 25.0
    found = find_camera([counts[None, None]], measure_noise([counts]), CameraHints(), CameraHints(gain=1.0))
    assert (found.source, found.camera.offset) == ("header", pytest.approx(25, abs=20))


def test_the_dark_level_is_zero_if_many_pixels_count_no_photons():
    counts = np.random.default_rng(0).poisson(0.3, (1, 1, 128, 128)).astype(float)
    assert find_camera([counts], measure_noise([counts]), CameraHints(gain=0.8), CameraHints()).camera.dark == 0


def test_data_far_below_the_offset_are_refused():
    with pytest.raises(DataError, match="--offset"):
        camera_of(given=CameraHints(offset=1500))


def test_the_background_follows_a_slope_and_spares_a_galaxy():
    rows, cols = np.indices((200, 200))
    sky = 800 + 2.0 * cols
    galaxy = 2000 * np.exp(-np.hypot(rows - 90, cols - 110) / 9)
    image = np.random.default_rng(0).poisson(sky + galaxy).astype(float)[None, None]
    surface = find_background(
        lambda window: image[:, *window], image.shape, PSF[None, None], measure_noise([image]), dark=None
    )
    assert np.abs(surface[:, :, :][0, 0] - sky).max() < 10


@pytest.mark.parametrize("rate", [0.05, 0.3, 3])
def test_a_few_photons_keep_their_total(rate):
    photons = np.full((96, 96), float(rate))
    photons[30, 40] = 400
    counts = np.random.default_rng(0).poisson(ndimage.convolve(photons, PSF)).astype("i2")
    assert restore(counts, PSF, SKY_METHOD, background="auto").image.sum() == pytest.approx(counts.sum(), rel=0.06)


def test_stars_keep_their_flux_on_a_smooth_sky_with_and_without_tiles():
    photons = np.zeros((150, 150))
    fluxes = np.array([3e4, 2e5, 1e6])
    photons[[40, 80, 110], [50, 100, 45]] = fluxes
    counts = expose(ndimage.gaussian_filter(photons, 0.8), SEEING, sky=400, gain=1, offset=0)[0]
    for tile in ("off", 70):
        excess = restore(counts, SEEING, SKY_METHOD, background="auto", tile=tile).image - 400
        # `expose` crops 10 pixels from each edge, so these boxes of 9 x 9 pixels are centred on the stars.
        boxes = [excess[row - 14 : row - 5, col - 14 : col - 5].sum() for row, col in ((40, 50), (80, 100), (110, 45))]
        assert boxes == pytest.approx(fluxes, rel=0.04)
        assert excess.min() > -20


def test_hot_pixels_are_found_and_stars_are_not():
    counts = expose(star_field(side=150, count=30), SEEING, sky=200)[0]
    stabilised = np.sqrt(counts - 290)[None, None]  # 290 is about the dark level, so the noise is now uniform
    assert not find_outliers(stabilised, SEEING[None, None]).where.any()
    stabilised[0, 0, 20, 30] += 20
    assert np.argwhere(find_outliers(stabilised, SEEING[None, None]).where[0, 0]).tolist() == [[20, 30]]


def test_a_margin_is_left_out_and_comes_back_as_it_was():
    data, truth = shoot(0.3 + 0.6 * photograph(110), PSF, 0.005)
    margin = np.indices(data.shape).sum(axis=0) < 40  # the top left corner
    near = ndimage.binary_dilation(margin, iterations=8) & ~ndimage.binary_dilation(margin, iterations=2)
    data[margin] = 0
    plain, masked = restore(data, PSF), restore(data, PSF, mask="auto")
    assert "--mask auto" in plain.warnings[0]
    assert np.mean(masked.image[margin] == 0) > 0.99
    assert np.abs(masked.image - truth)[near].mean() < 0.2 * np.abs(plain.image - truth)[near].mean()


@pytest.mark.parametrize("scene", ["white paper", "black sky"])
def test_a_clipped_plain_background_is_not_taken_for_a_flaw(scene):
    is_ink = photograph(110, "text") < 0.35
    sharp = 1.02 - is_ink if scene == "white paper" else is_ink - 0.02  # the background lies just outside 0 to 1
    data = np.uint8(255 * shoot(sharp, PSF, noise=0.005)[0].clip(0, 1))
    assert "--mask" not in str(restore(data, PSF, Nncgm(weight=1e-3, max_iter=1)).warnings)


def test_noise_alone_has_no_outliers_under_a_wide_blur():
    noise = np.random.default_rng(0).normal(size=(1, 1, 600, 600))
    assert not outliers_in(noise, gaussian(6, 31)[None, None]).any()
