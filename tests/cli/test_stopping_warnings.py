"""A solve that stops short of its tolerance gives one warning, which names the true cause."""

from types import SimpleNamespace

import numpy as np
import pytest

from restore_cli.methods.outcome import Status
from restore_cli.stages.review.advice import stopping_warnings

OPTIONS = "in.npy --psf gaussian:1.5 --weight 2e-3 -o o.npy"


@pytest.fixture(autouse=True)
def saved_input(restore, photograph):
    np.save("in.npy", photograph(32)[0])


@pytest.mark.parametrize("method", ["nncgm", "halfquad", "tv-saddle"])
def test_a_tolerance_below_rounding_error_gives_one_warning(method, restore, log_of):
    result = restore(f"{method} {OPTIONS} --tol 1e-17")
    log = log_of("o.npy")
    (warning,) = log["warnings"]
    assert result.stderr.count("warning:") == 1
    assert "--tol 1e-17 out of reach" in warning
    assert "--smoothing" not in warning  # no smoothing brings 1e-17 within reach
    assert log["solves"][0]["status"] == "stalled"


def test_more_smoothing_is_suggested_where_it_helps(restore, log_of):
    restore(f"nncgm {OPTIONS} --tol 1e-14 --smoothing 1e-5")
    (warning,) = log_of("o.npy")["warnings"]
    assert "raise --smoothing" in warning
    restore(f"nncgm {OPTIONS} --tol 1e-14 --smoothing 1e-1 --overwrite")
    assert log_of("o.npy")["solves"][0]["status"] == "converged"


def test_solves_that_stalled_for_another_reason_are_still_reported():
    statuses = [Status.STALLED, Status.STALLED, Status.CONVERGED]
    (warning,) = stopping_warnings(statuses, SimpleNamespace(choices=None), explained_stalls=1)
    assert warning.startswith("1 of 3 solves stopped short")
