"""The review's verdict (improved, unchanged or doubtful) agrees with the true scene, which the review never sees."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
import skimage.data
from PIL import Image

import restore_cli
from restore_cli import Lad, Lmn, Nncgm
from restore_cli.pipeline.auto import policy
from tests.reference import expose, gaussian, moffat, photograph, psnr, shake, shoot, star_field

QUICK = Nncgm(algorithm="first-order")
SEEING = moffat(4, 21)
COUNTS = expose(star_field(side=130, count=14), SEEING, sky=200)[0]


@pytest.mark.parametrize(
    ("true", "wrong"),
    [(shake(), np.flip(shake())), (gaussian(1.2, 13), gaussian(2.6, 13)), (gaussian(1, 15), shake())],
    ids=["turned", "too wide", "another kind"],
)
def test_the_right_psf_improves_and_a_wrong_one_is_doubted(true, wrong):
    data, truth = shoot(photograph(150), true, 0.004)
    right, harmed = (restore_cli.restore(data, psf, QUICK) for psf in (true, wrong))
    assert psnr(right.image, truth) > psnr(harmed.image, truth) + 2
    assert psnr(right.image, truth) > psnr(data, truth) + 2
    assert (right.review["verdict"], right.warnings) == ("improved", [])
    assert harmed.review["verdict"] == "doubtful"
    assert any(harmed.review["reason"] in text and "PSF" in text for text in harmed.warnings)


@pytest.mark.parametrize("name", ["text", "brick"])
def test_a_psf_that_is_too_wide_fits_the_data_and_is_doubted_for_its_rings(name):
    """`amount=1` turns off the blending with the input, which would hide most of the harm from the review."""
    data, truth = shoot(getattr(skimage.data, name)()[:170, :260] / 255, gaussian(1.5, 13), 0.005)
    right, harmed = (restore_cli.auto(data, gaussian(sigma, 19), amount=1) for sigma in (1.5, 2.2))
    assert psnr(harmed.image, truth) + 3 < psnr(data, truth) < psnr(right.image, truth) - 3
    assert (right.review["verdict"], harmed.review["verdict"]) == ("improved", "doubtful")


def test_remaining_blur_is_reported():
    data = shoot(photograph(150), gaussian(3, 21), 0.004)[0]
    assert "still soft" in restore_cli.restore(data, "gaussian:0.8", QUICK).review["reason"]


def test_the_noise_is_not_measured_in_a_wide_blank_margin():
    """The margin is filled in without noise. Compared with it, any result would seem noisy."""
    data = shoot(0.2 + 0.7 * photograph(220), gaussian(1.6, 13), 0.005)[0]
    data[:35] = data[-35:] = 0
    result = restore_cli.auto(data, gaussian(1.6, 13))
    assert result.review["verdict"] == "improved"
    assert not any(choice.startswith("weight") for choice in result.choices)


def test_amplified_noise_is_reported():
    data = shoot(photograph(100), gaussian(1.5, 11), 0.01)[0]
    result = restore_cli.restore(data, "gaussian:1.5", replace(QUICK, weight=1e-6, max_iter=20))
    assert "times the noise" in result.review["reason"]


def test_impulses_that_lad_ignores_are_not_taken_for_lost_detail():
    data = shoot(photograph(90), gaussian(1.5, 11), 0.003)[0]
    draw = np.random.default_rng(0).random((80, 80))
    spoilt = np.where(draw < 0.1, draw < 0.05, data)  # 5% of the pixels become 1, and 5% become 0
    assert restore_cli.restore(spoilt, "gaussian:1.5", Lad(algorithm="first-order")).review["verdict"] == "improved"


def test_a_background_above_the_sky_is_doubted():
    review = restore_cli.auto(COUNTS, SEEING, scene="sky", background=float(np.median(COUNTS)) + 200).review
    assert review["verdict"] == "doubtful"
    assert "darker than" in review["reason"]


def test_erased_stars_are_reported():
    normal = restore_cli.auto(COUNTS, SEEING, scene="sky")
    erased = restore_cli.restore(
        COUNTS, SEEING, replace(normal.method, weight=3000 * normal.method.weight), background=200
    )
    assert normal.review["verdict"] == "improved"
    assert "erased" in erased.review["reason"]


def test_auto_retries_with_a_lower_weight_and_logs_the_command_of_the_retry(restore, log_of, monkeypatch):
    weight = restore_cli.auto(COUNTS, SEEING, scene="fluorescence").method.weight
    # Make the first attempt use a weight so high that it erases the stars.
    choose_model = policy.choose_model
    monkeypatch.setattr(policy, "choose_model", lambda *facts: choose_model(*facts).with_settings(weight=3000 * weight))
    np.save("in.npy", COUNTS)
    np.save("psf.npy", SEEING)
    restore("auto in.npy --psf psf.npy --scene fluorescence -o auto.npy")
    log = log_of("auto.npy")
    assert log["solves"][0]["weight"] < 1000 * weight
    assert "erased" in log["auto"]["choices"][-1]["reason"]
    restore(f"{shlex.join(log['auto']['arguments'])} in.npy -o again.npy")
    assert np.array_equal(np.load("auto.npy"), np.load("again.npy"))
    assert log_of("again.npy")["review"] == log["review"]


@pytest.mark.parametrize("command", ["auto", "lmn --psf blind --tile 64", "trust-region --psf blind --gamma srgb"])
def test_a_sharp_image_comes_back_pixel_for_pixel(command, restore):
    Image.fromarray(np.uint8(255 * photograph(128))).save("in.png")
    result = restore(f"{command} in.png -o out.png --json")
    assert json.loads(result.stdout)["review"]["verdict"] == "unchanged"
    assert "unchanged" in result.stderr
    assert np.array_equal(Image.open("in.png"), Image.open("out.png"))


@pytest.mark.parametrize("seed", [2, 4, 7])
def test_a_blank_frame_stays_blank(seed):
    frame = 100 + 0.1 * np.random.default_rng(seed).standard_normal((48, 48))
    assert np.ptp(restore_cli.restore(frame, "gaussian:1.5", Lmn(algorithm="first-order")).image) < 0.1
