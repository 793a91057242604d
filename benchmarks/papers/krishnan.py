"""Krishnan, Lin and Yip: Tables I to IV and Figure 1, on our drawings of a number plate and a spacecraft."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, minimiser, observe, run, seconds
from benchmarks.report import brief, table
from restore_cli import Nncgm
from restore_cli.kernels import Array

_SIDE, _GAUSSIAN, _SNR, _EPSILON, _TOLERANCE = 128, "gaussian:1.5,size=9", 20, 1e-2, 1e-6
_ALTERNATING_STEPS = 2  # of up to 500 solves each; the paper ran 300
# The case; and for the plate and the spacecraft, NNCGM's published steps and the three methods' PSNRs.
_CASES = [
    ("I: SNR -10 dB", {"snr": -10}, (65, 11.88, 12.32, 8.16), (62, 29.64, 23.42, 20.94)),
    ("I to IV: the base case", {}, (49, 31.79, 29.96, 30.82), (31, 37.50, 36.31, 32.22)),
    ("I: SNR 50 dB", {"snr": 50}, (26, 37.79, 34.29, 32.22), (27, 38.47, 36.16, 36.09)),
    ("II: 3x3", {"spec": "gaussian:0.5,size=3"}, (35, 37.29, 31.91, 37.8), (42, 45.33, 45.78, 45.86)),
    ("II: 15x15", {"spec": "gaussian:2.5,size=15"}, (49, 28.25, 28.16, 28.23), (42, 35.54, 33.04, 32.87)),
    ("III: epsilon 0.001", {"epsilon": 1e-3}, (54, 31.79, 29.8, 30.82), (42, 37.5, 34.79, 36.06)),
    ("III: epsilon 0.1", {"epsilon": 0.1}, (39, 31.8, 29.8, 30.82), (42, 37.51, 35.31, 36.06)),
    ("IV: out of focus", {"spec": "disk:4"}, (42, 31.79, 29.96, 36.06), (42, 37.89, 38.62, 37.61)),
]


def main() -> None:
    header = ["case", "image", "NNCGM steps", "PN steps", "PSNR: NNCGM", "PN", "AM", "seconds: NNCGM", "PN", "AM"]
    rows = (
        [title, name, *_compare(name, published, **case)]
        for title, case, *both in _CASES
        for name, published in zip(("plate", "spacecraft"), both, strict=True)
    )
    table("Tables I to IV", header, rows)
    table("Figure 1: PSNR in dB", ["constrained", "unconstrained, then clipped"], _constraint_rows())


def _observed(name: str, psf: Array, snr: float) -> tuple[Array, Array, float]:
    sharp = scenes.drawing(name, _SIDE)
    level = float(np.std(observe(sharp, psf, "reflect", 0))) * 10 ** (-snr / 20)
    return observe(sharp, psf, "reflect", level), sharp, level


def _papers(data: Array, psf: Array, weight: float, epsilon: float = _EPSILON) -> Nncgm:
    """Table V, whose grey levels run to 255 and whose tolerance is absolute."""
    settings = Nncgm(weight=weight, smoothing=math.sqrt(epsilon) / 255)
    first = run(data, psf, "reflect", settings, max_iter=1).solves[0]["first_residual"]
    return replace(settings, tol=_TOLERANCE / 255 / first)


def _compare(
    name: str, published: tuple[float, ...], spec: str = _GAUSSIAN, snr: float = _SNR, epsilon: float = _EPSILON
) -> list[object]:
    psf = scenes.psf(spec)
    data, sharp, level = _observed(name, psf, snr)
    weights = [level**1.5 * 2.0**power for power in range(-3, 5)]
    best = max(weights, key=lambda w: scenes.psnr(minimiser(data, psf, "reflect", Nncgm(weight=w)), sharp))
    changes = [
        {},
        {"algorithm": "projected-newton", "preconditioner": "none", "max_iter": 300},
        {"algorithm": "alternating", "smoothing": None, "max_iter": _ALTERNATING_STEPS},
    ]
    results = [run(data, psf, "reflect", _papers(data, psf, best, epsilon), **change) for change in changes]
    steps = [f"{len(inner_counts(result))}{'*' * (result.status != 'converged')}" for result in results]
    scores = [f"{scenes.psnr(result.image, sharp):.1f}" for result in results]
    times = [brief(seconds(result)) for result in results]
    return [beside(steps[0], published[0]), steps[1], *map(beside, scores, (f"{p:.1f}" for p in published[1:])), *times]


def _constraint_rows() -> Iterator[list[object]]:
    psf = scenes.psf("gaussian:1.5,size=5")
    data, sharp, _ = _observed("spacecraft", psf, 15)
    images = [run(data, psf, "reflect", _papers(data, psf, 0.4 / 255), nonneg=nonneg).image for nonneg in (True, False)]
    yield list(map(beside, (f"{scenes.psnr(image.clip(0), sharp):.2f}" for image in images), (27.61, 25.96)))
