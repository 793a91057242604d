"""How often the review's verdict agrees with the truth, under right and wrong PSFs."""

import itertools
from collections import Counter

import numpy as np

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Nncgm, restore
from restore_cli.kernels import Array

_SCENES = [
    ("moon", 0.002),
    ("immunohistochemistry", 0.01),
    ("retina", 0.005),
    ("cell", 0.005),
    ("microaneurysms", 0.01),
]
_GAINS = {"gains over 3 dB": 3.0, "gains 0.5 to 3 dB": 0.5, "within -1 to 0.5 dB": -1.0, "loses over 1 dB": -np.inf}


def main() -> None:
    shake, counts = scenes.shake(), Counter[tuple[str, str]]()
    pairs = [(shake, shake.T), (scenes.shake(5), scenes.shake(6))]
    named = [("disk:3", "disk:5"), ("disk:5", "gaussian:1"), ("gaussian:1.5", "gaussian:2.2")]
    pairs += [(scenes.psf(true), scenes.psf(wrong)) for true, wrong in named]
    for (name, level), (true, wrong) in itertools.product(_SCENES, pairs):
        data, truth = scenes.shot(200, true, level, name)
        for psf in (true, wrong):
            result = restore(data, psf, Nncgm(algorithm="first-order"))
            gain = _at_best_shift(result.image, truth) - _at_best_shift(data, truth)
            counts[next(row for row, least in _GAINS.items() if gain > least), result.review["verdict"]] += 1
    rows = ([row, counts[row, "improved"], counts[row, "doubtful"]] for row in _GAINS)
    table("Verdicts by the true gain", ["the result", "improved", "doubtful"], rows)


def _at_best_shift(image: Array, truth: Array) -> float:
    """A wrong PSF may also move the picture, which does no harm."""
    shifts = itertools.product(range(-4, 5), repeat=2)
    return max(scenes.psnr(np.roll(image, shift, (0, 1))[20:-20, 20:-20], truth[20:-20, 20:-20]) for shift in shifts)
