"""The option `psf_error`: its effect near bright points, its default, and its place in the log and in --resume."""

import json

import numpy as np
import pytest
from scipy import ndimage

import restore_cli
from restore_cli import Nncgm, UsageError
from tests.reference import gaussian


@pytest.mark.parametrize("noise_model", ["gaussian", "poisson"])
def test_psf_error_prevents_the_dark_ring_that_too_wide_a_psf_leaves_round_a_bright_point(noise_model):
    scene = np.full((64, 64), 1000.0)
    scene[30, 30] += 1e6
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 2)).astype(float)
    method = Nncgm(noise_model=noise_model, weight=10 if noise_model == "gaussian" else 0.01, algorithm="first-order")
    exact, inexact = (restore_cli.restore(counts, gaussian(2.1, 17), method, psf_error=e).image for e in (None, 0.1))
    assert exact.min() < 100
    assert inexact.min() > 700


def test_psf_error_is_logged_and_defaults_to_zero_for_a_given_psf(restore, photograph, log_of):
    np.save("in.npy", photograph()[0])
    for option, psf_error in (("", 0), ("--psf-error 0.2", 0.2), ("--psf-error auto", 0.01)):
        restore(f"nncgm in.npy --psf gaussian:1.5 --weight 1e-3 -o out.npy {option}")
        assert log_of("out.npy")["psf_error"] == psf_error


def test_resume_redoes_an_image_when_psf_error_changes(restore, photograph):
    np.save("in.npy", photograph()[0])
    line = "nncgm in.npy --psf gaussian:1.5 --weight 1e-3 --resume --json"
    statuses = [json.loads(restore(f"{line} {more}").stdout)["status"] for more in ("", "", "--psf-error 0.1")]
    assert statuses == ["converged", "skipped", "converged"]


@pytest.mark.parametrize("psf_error", [-0.1, 2, float("nan"), "big"])
def test_a_psf_error_out_of_range_is_refused(psf_error):
    with pytest.raises(UsageError, match="--psf-error"):
        restore_cli.restore(np.eye(9), "box:3", psf_error=psf_error)
