"""Blind PSF estimation on hard photographs, for which it must compare several candidate kernels or search again."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

import restore_cli
from restore_cli.model.psf import parse_spec
from restore_cli.stages.psf.blind.streaks import kernel_of_streaks
from training.camera import Blur

SHAKE = Blur("walk", span=15, angle=40, seed=3).kernel()


def blur_and_add_noise(scene, kernel, noise=0.004):
    blurred = ndimage.convolve(scene, kernel / kernel.sum())
    return blurred + np.random.default_rng(0).normal(0, noise, scene.shape)


def radius_of(psf):
    """Return the radius of the uniform disc that has the same sum of squares as this normalised PSF."""
    return np.sqrt(1 / np.sum(psf**2) / np.pi)


def similarity(psf, other):
    """Return the normalised cross-correlation of two slightly smoothed kernels at their best shift. 1 is a match."""
    psf, other = (ndimage.gaussian_filter(np.pad(kernel, 4), 1) for kernel in (psf, other))
    return signal.correlate(psf, other).max() / np.linalg.norm(psf) / np.linalg.norm(other)


def test_defocus_whose_spectrum_has_no_clear_zeros():
    """A real lens's disc has a soft rim, and the blur acts on linear intensities, before the gamma of 2.2."""
    lens = ndimage.gaussian_filter(np.pad(parse_spec("disk:9"), 5), 1.5)
    photograph = blur_and_add_noise((data.camera() / 255) ** 2.2, lens, noise=0.002).clip(0) ** (1 / 2.2)
    assert radius_of(restore_cli.estimate_psf(photograph)) == pytest.approx(9, rel=0.25)


def test_a_trail_in_fine_texture_is_found_whole():
    """`trail` is the sample photograph's true blur. A first search finds little more than one bright end of it."""
    time = np.linspace(0, 1, 400)
    trail = np.histogram2d(9 * time - 4.5, 3.5 * np.sin(6 * time), 19, [(-9.5, 9.5)] * 2)[0]
    photograph = np.asarray(Image.open(Path(__file__).parents[3] / "sample_images" / "photo.jpg"))
    assert similarity(restore_cli.estimate_psf(photograph, channel_axis=-1), trail) > 0.96


def test_a_sharp_subject_before_a_blurred_background_is_left_alone():
    scene = data.camera()[40:424, 60:444] / 255
    is_subject = np.hypot(*(np.indices(scene.shape) - 170)) < 130
    portrait = np.where(is_subject, scene, blur_and_add_noise(scene, parse_spec("disk:6")))
    result = restore_cli.auto(portrait)
    assert result.review["verdict"] == "unchanged"
    assert np.array_equal(result.image, portrait)


def test_a_round_object_is_not_taken_for_a_point_out_of_focus():
    radii = np.hypot(*(np.indices((160, 160)) - 80)) / 50
    limb_darkening = (1 - 0.9 * radii.clip(0, 1) ** 2) ** 0.3
    bands = 0.8 + 0.1 * np.sin(np.arange(160) / 2.5)
    planet = (radii < 1) * limb_darkening * bands  # of radius 50
    assert radius_of(restore_cli.estimate_psf(blur_and_add_noise(planet, parse_spec("gaussian:2.2")))) < 7


def page_of_print():
    canvas = Image.new("L", (840, 840), 230)
    random = np.random.default_rng(1)
    for top in range(10, 840, 56):
        line = "".join(random.choice(list("abcdefghilmnoprstu    "), 48))
        ImageDraw.Draw(canvas).text((12, top), line, fill=25, font=ImageFont.load_default(40))
    return np.asarray(canvas.resize((280, 280), Image.BOX)) / 255


def test_the_shake_of_a_printed_page_is_found():
    assert similarity(restore_cli.estimate_psf(blur_and_add_noise(page_of_print(), SHAKE, noise=0.01)), SHAKE) > 0.9


def test_doubled_print_is_restored_although_each_copy_looks_sharp():
    """The camera rests at both ends of its path, so the network that rates sharpness takes the page for sharp."""
    time = np.tanh(np.linspace(-3, 3, 400))
    trail = np.histogram2d(6 * time, 3 * time + 3 * time**2 - 2, 21, [(-10.5, 10.5)] * 2)[0]
    page = page_of_print()
    photograph = blur_and_add_noise(page, ndimage.gaussian_filter(trail, 0.5), noise=0.01)
    result = restore_cli.auto(photograph)
    # A blind result may be shifted by a pixel or two.
    shifts = [(down, across) for down in range(-2, 3) for across in range(-2, 3)]
    error = min(np.std((np.roll(result.image, shift, (0, 1)) - page)[20:-20, 20:-20]) for shift in shifts)
    assert error < 0.6 * np.std((photograph - page)[20:-20, 20:-20])


def test_a_sharp_page_is_left_alone():
    photograph = blur_and_add_noise(page_of_print(), parse_spec("gaussian:0.5"), noise=0.01)
    assert np.array_equal(restore_cli.auto(photograph).image, photograph)


def test_shake_is_found_under_correlated_noise():
    grain = 0.1 * ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((256, 256)), 0.7)
    photograph = blur_and_add_noise(data.camera()[50:306, 120:376] / 255, SHAKE, noise=0) + grain
    assert similarity(restore_cli.estimate_psf(photograph), SHAKE) > 0.85


def test_colours_that_are_focused_differently_get_their_own_psfs():
    scene = data.astronaut()[:240, 100:340] / 255
    discs = [parse_spec(f"disk:{radius}") for radius in (3, 1, 6)]
    photograph = np.dstack([blur_and_add_noise(scene[..., channel], disc) for channel, disc in enumerate(discs)])
    red, green, blue = map(radius_of, restore_cli.estimate_psf(photograph, channel_axis=-1))
    assert green < red < blue
    assert blue == pytest.approx(6, rel=0.2)


def test_a_size_above_a_third_of_the_image_is_capped_with_a_warning():
    with pytest.warns(UserWarning, match="stops at 32"):
        restore_cli.estimate_psf(
            blur_and_add_noise(data.camera()[100:196, 180:276] / 255, parse_spec("disk:3")), size=60
        )


def night(lamp, kernel, seed=0):
    """Return a dim 8-bit scene with 25 lamps of the shape `lamp`, up to 40 times white, blurred before the gamma."""
    random = np.random.default_rng(seed)
    points = np.zeros((360, 360))
    places = np.mgrid[40:340:70, 40:340:70].reshape(2, -1) + random.integers(-12, 12, (2, 25))
    points[*places] = random.uniform(4, 40, 25)
    linear = 0.05 * (data.camera()[50:410, 80:440] / 255) ** 2.2 + ndimage.convolve(points, lamp)
    stored = blur_and_add_noise(linear, kernel, noise=0).clip(0, 1) ** (1 / 2.2) + random.normal(0, 0.008, linear.shape)
    return np.uint8(np.rint(255 * stored.clip(0, 1)))


def test_the_streaks_of_lamps_show_the_shake():
    grey = night(np.ones((1, 1)), SHAKE) / 255
    assert similarity(kernel_of_streaks(np.where(grey < 1, grey, np.nan), bound=60), SHAKE) > 0.9


def test_lamps_that_are_tubes_are_not_taken_for_shake():
    sharp = night(np.ones((1, 13)) / 4, parse_spec("gaussian:0.6"))
    assert kernel_of_streaks(sharp / 255, bound=60) is not None  # the tubes do look like streaks
    assert restore_cli.auto(sharp).review["verdict"] == "unchanged"
