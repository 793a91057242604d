"""Part `review`: measure how often the program's verdict on its own result agrees with the true gain.

`nncgm` restores five of scikit-image's images under five blurs, each once with the right PSF and once with a wrong one.
The verdict, "improved" or "doubtful", is reached without the sharp original. The table counts the verdicts in each
range of the gain in PSNR, which is measured against that original.
"""

import itertools
from collections import Counter

import numpy as np

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Nncgm, restore
from restore_cli.kernels import Array

# Each image, with the standard deviation of its noise.
_SCENES = [
    ("moon", 0.002),
    ("immunohistochemistry", 0.01),
    ("retina", 0.005),
    ("cell", 0.005),
    ("microaneurysms", 0.01),
]
# The rows of the table, each with the lower end of its range of gains, in dB.
_GAINS = {"gains over 3 dB": 3.0, "gains 0.5 to 3 dB": 0.5, "within -1 to 0.5 dB": -1.0, "loses over 1 dB": -np.inf}


def main() -> None:
    """Print the table of verdicts."""
    counts: Counter[tuple[str, str]] = Counter()  # by row and verdict
    shake = scenes.shake()
    # Each pair has the true PSF and a wrong one.
    pairs = [(shake, shake.T), (scenes.shake(seed=5), scenes.shake(seed=6))]
    spec_pairs = [("disk:3", "disk:5"), ("disk:5", "gaussian:1"), ("gaussian:1.5", "gaussian:2.2")]
    pairs += [(scenes.psf(true), scenes.psf(wrong)) for true, wrong in spec_pairs]
    for (name, noise_sigma), (true, wrong) in itertools.product(_SCENES, pairs):
        data, truth = scenes.shot(200, true, noise_sigma, name)
        for psf in (true, wrong):
            result = restore(data, psf, Nncgm(algorithm="first-order"))
            gain = _aligned_psnr(result.image, truth) - _aligned_psnr(data, truth)
            row = next(label for label, least in _GAINS.items() if gain > least)
            counts[row, result.review["verdict"]] += 1
    rows = ([row, counts[row, "improved"], counts[row, "doubtful"]] for row in _GAINS)
    table("Verdicts by the true gain", ["the result", "called improved", "called doubtful"], rows)


def _aligned_psnr(image: Array, truth: Array) -> float:
    """Return the PSNR at the best shift of up to 4 pixels, since a wrong PSF may move the image harmlessly."""
    shifts = itertools.product(range(-4, 5), repeat=2)
    return max(scenes.psnr(np.roll(image, shift, (0, 1))[20:-20, 20:-20], truth[20:-20, 20:-20]) for shift in shifts)
