"""`restore sweep` accepts `--crop`, and says that the option has no effect there."""

import re
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_only_the_help_of_a_sweep_says_that_crop_has_no_effect(restore, flag):
    assert re.search(r"--crop +Has no effect", restore(f"sweep {flag}").stdout)
    assert re.search(r"--crop +Save only", restore(f"auto {flag}").stdout)


def test_crop_draws_a_warning_and_the_sweep_still_runs(restore, photograph):
    np.save("in.npy", photograph(64)[0])
    sweep = "sweep in.npy --psf gaussian:1.5 --region 8,8,40,40 --vary 'weight=0.002 0.004' -q"
    assert "--crop" not in restore(f"{sweep} -o plain.png").stderr
    assert "--crop has no effect" in restore(f"{sweep} --crop -o cropped.png").stderr
    assert Path("cropped.png").is_file()
