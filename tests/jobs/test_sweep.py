"""`restore sweep`: its trials, the commands that repeat them, and the work that they share."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from restore_cli.pipeline import attempting, preparing


@pytest.fixture
def sweep(restore, photograph):
    """Return a function that sweeps a small blurred photograph, and returns the JSON record of each trial."""
    blurred, sharp = photograph(64)
    np.save("in.npy", blurred)
    np.save("sharp.npy", sharp)

    def run(options, source="in.npy"):
        printed = restore(f"sweep {source} {options} --json -o sheet.html").stdout
        return [json.loads(line) for line in printed.splitlines()]

    return run


def value_of(flag, trial):
    return trial["arguments"][trial["arguments"].index(flag) + 1]


def test_every_combination_is_tried_and_the_right_blur_scores_best(sweep):
    trials = sweep("--vary 'psf=gaussian:0.8 gaussian:1.5 disk:6' --vary 'refine=no yes' --reference sharp.npy")
    assert [value_of("--psf", trial) for trial in trials[::2]] == ["gaussian:0.8", "gaussian:1.5", "disk:6"]
    assert ["--refine" in trial["arguments"] for trial in trials] == [False, True] * 3
    assert value_of("--psf", max(trials, key=lambda trial: trial["psnr"])) == "gaussian:1.5"


def test_a_trials_arguments_repeat_it(sweep, restore, log_of):
    for trial in sweep("--psf gaussian:1.5 --vary 'method=auto lmn trust-region' --reference sharp.npy"):
        restore(f"{shlex.join(trial['arguments'])} in.npy --reference sharp.npy -o out.npy")
        assert log_of("out.npy")["psnr"] == pytest.approx(trial["psnr"], abs=0.05)


def test_with_a_psf_the_weight_is_tuned_once_and_varied_by_factors_of_two(sweep, monkeypatch):
    calls = []

    def counting(function):
        def counted(*args, **keywords):
            calls.append(function.__name__)
            return function(*args, **keywords)

        return counted

    monkeypatch.setattr(attempting, "tune", counting(attempting.tune))
    monkeypatch.setattr(preparing, "calibrate", counting(preparing.calibrate))
    weights = [float(value_of("--weight", trial)) for trial in sweep("--psf gaussian:1.5")]
    np.testing.assert_allclose(np.divide(weights, weights[2]), [0.25, 0.5, 1, 2, 4], rtol=0.01)
    assert calls == ["calibrate", "tune"]


def test_without_a_psf_the_true_blur_is_among_those_offered(sweep):
    sharp = data.camera()[70:220, 150:300]
    noise = np.random.default_rng(0).normal(0, 1, sharp.shape)
    blurred = ndimage.uniform_filter1d(sharp.astype(float), 9, axis=1) + noise
    Image.fromarray(np.uint8(np.rint(blurred.clip(0, 255)))).save("in.png")
    Image.fromarray(sharp).save("sharp.png")
    trials = sweep("--no-refine --reference sharp.png", "in.png")
    psfs = [value_of("--psf", trial) for trial in trials]
    assert len(set(psfs)) == len(psfs) >= 5
    # Each PSF is a model, such as disk:3, or a file. The slice skips the colon of a Windows drive.
    assert all(":" in name[2:] or Path(name).is_file() for name in psfs)
    assert trials[0]["psnr"] > trials[0]["input_psnr"] + 3


def test_the_default_region_is_where_the_image_has_detail(sweep):
    image = np.random.default_rng(0).normal(0.5, 0.005, (520, 1300))
    image[100:400, 900:1200] = ndimage.gaussian_filter(data.camera()[50:350, 100:400] / 255, 1.5)
    np.save("wide.npy", image)
    [trial] = sweep("--psf gaussian:1.5 --weight 0.001 --no-refine --vary amount=1", "wide.npy")
    region = trial["region"]
    assert (region["width"], region["height"]) == (400, 400)
    assert 780 <= region["x"] <= 900
    assert "--region" not in trial["arguments"]


def test_the_terminal_gives_each_trials_verdict(sweep, restore):
    stderr = restore("sweep in.npy --psf gaussian:1.5 --vary 'amount=0.5 1' --region 0,0,40,40").stderr
    assert re.search(r"^2 of 2 amount=1: improved, [\d.]+ s$", stderr, re.MULTILINE)
    assert "add --region 0,0,40,40" in stderr.replace('"', "")  # PowerShell needs quotes around commas
    assert Path("in.sweep.html").is_file()


def test_a_sweep_continues_after_a_trial_that_fails(sweep):
    trials = sweep("--vary 'psf=missing.tif disk:-1 gaussian:1.5'")
    assert ["error" in trial for trial in trials] == [True, True, False]
    assert "missing.tif" in trials[0]["error"]
    assert Path("sheet.html").is_file()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--vary 'weight=1 2 3 4 5 6 7 8 9' --vary 'saturation=1 2 3 4 5 6 7 8'", "72 trials"),
        ("--vary 'colour=red'", "cannot take 'colour'"),
        ("--vary 'omega=1 1.5'", "--vary method=halfquad"),
        ("--vary weight", "a name and its values"),
        ("--vary 'method=wiener'", "Choose from"),
        ("-o sheet.doc", ".html"),
    ],
)
def test_bad_usage_is_refused_before_any_work(options, words, sweep, restore):
    assert words in " ".join(restore(f"sweep in.npy --psf gaussian:1.5 {options}", 2).stderr.split())
    assert not list(Path().glob("*sheet*")) + list(Path().glob("*sweep*"))


def test_the_contact_sheet_never_replaces_the_input(restore):
    Image.new("L", (40, 40), 9).save("in.png")
    before = Path("in.png").read_bytes()
    assert "in.png" in restore("sweep in.png --psf disk:2 -o in.png", 2).stderr
    assert Path("in.png").read_bytes() == before


def test_the_psf_may_be_a_fits_extension(restore, photograph):
    fits = pytest.importorskip("astropy.io.fits")
    np.save("in.npy", photograph(40)[0])
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.outer([1.0, 2, 1], [1, 2, 1]), name="PSF")]).writeto("psf.fits")
    assert "has failed" not in restore("sweep in.npy --psf psf.fits[PSF] --vary weight=1e-3 -o sheet.png").stderr
