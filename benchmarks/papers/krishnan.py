"""Part `krishnan`: repeat Tables I to IV and Figure 1 of Krishnan, Lin and Yip, the paper of `nncgm`.

The paper is "A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation Deblurring Problems",
doi:10.1109/TIP.2007.908079. Our drawings of a number plate and a spacecraft stand in for its images. The first table
compares the steps, PSNR and time of its method (NNCGM) with projected Newton (PN) and alternating minimisation (AM).
The second compares the constrained solution with an unconstrained one that is clipped at zero.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, minimiser, observe, run, seconds
from benchmarks.report import brief, table
from restore_cli import Nncgm, Restoration
from restore_cli.kernels import Array

# The base case, which the tables vary.
_SIDE = 128  # pixels
_GAUSSIAN = "gaussian:1.5,size=9"
_SNR = 20  # dB
_EPSILON = 1e-2  # the paper's total variation is sqrt(|gradient|^2 + epsilon), for grey levels from 0 to 255
_TOLERANCE = 1e-6  # on the optimality residual, in those grey levels

_ALTERNATING_STEPS = 2  # outer steps of AM, each with up to 500 of Chambolle's iterations; the paper ran 300
# Each case has its title, its changes to the base case, and the published figures for the plate and the spacecraft.
# Those are NNCGM's steps, and then the PSNRs in dB of NNCGM, PN and AM.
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
    """Print the tables of algorithms and of the constraint."""
    header = ["case", "image", "NNCGM steps", "PN steps"]
    header += ["NNCGM dB", "PN dB", "AM dB", "NNCGM seconds", "PN seconds", "AM seconds"]
    rows = (
        [title, name, *_compare(name, published, **case_changes)]
        for title, case_changes, *published_by_image in _CASES
        for name, published in zip(("plate", "spacecraft"), published_by_image, strict=True)
    )
    table("Tables I to IV", header, rows)
    table("Figure 1: PSNR in dB", ["constrained", "unconstrained, then clipped"], _constraint_rows())


def _observed(name: str, psf: Array, snr: float) -> tuple[Array, Array, float]:
    """Blur a drawing and add noise at an SNR in dB. Return the data, the drawing and the noise's sigma."""
    sharp = scenes.drawing(name, _SIDE)
    blurred = observe(sharp, psf, "reflect", noise_sigma=0)
    noise_sigma = float(np.std(blurred)) * 10 ** (-snr / 20)
    return observe(sharp, psf, "reflect", noise_sigma), sharp, noise_sigma


def _paper_settings(data: Array, psf: Array, weight: float, epsilon: float = _EPSILON) -> Nncgm:
    """Convert the settings of Table V, whose grey levels run to 255 and whose tolerance is absolute."""
    settings = Nncgm(weight=weight, smoothing=math.sqrt(epsilon) / 255)
    # Our tolerance is relative to the residual at the start, which a run of one step reports.
    first_residual = run(data, psf, "reflect", settings, max_iter=1).solves[0]["first_residual"]
    return replace(settings, tol=_TOLERANCE / 255 / first_residual)


def _compare(
    name: str, published: tuple[float, ...], spec: str = _GAUSSIAN, snr: float = _SNR, epsilon: float = _EPSILON
) -> list[object]:
    """Run the three algorithms at the best weight, and return their cells of the table."""
    psf = scenes.psf(spec)
    data, sharp, noise_sigma = _observed(name, psf, snr)
    # The weights to try are spaced by factors of 2 about a heuristic guess.
    weights = [noise_sigma**1.5 * 2.0**power for power in range(-3, 5)]
    best_weight = max(weights, key=lambda w: scenes.psnr(minimiser(data, psf, "reflect", Nncgm(weight=w)), sharp))
    changes = [  # for NNCGM, PN and AM
        {},
        {"algorithm": "projected-newton", "preconditioner": "none", "max_iter": 300},
        {"algorithm": "alternating", "smoothing": None, "max_iter": _ALTERNATING_STEPS},
    ]
    results = [
        run(data, psf, "reflect", _paper_settings(data, psf, best_weight, epsilon), **change) for change in changes
    ]
    nncgm, projected_newton, _ = results
    published_steps, *published_scores = published
    scores = [f"{scenes.psnr(result.image, sharp):.1f}" for result in results]
    times = [brief(seconds(result)) for result in results]
    score_cells = [beside(ours, f"{theirs:.1f}") for ours, theirs in zip(scores, published_scores, strict=True)]
    return [beside(_steps_cell(nncgm), published_steps), _steps_cell(projected_newton), *score_cells, *times]


def _steps_cell(result: Restoration) -> str:
    """Format the number of outer steps, with a star if the run did not converge."""
    mark = "" if result.status == "converged" else "*"
    return f"{len(inner_counts(result))}{mark}"


def _constraint_rows() -> Iterator[list[object]]:
    """Yield the one row of Figure 1: the PSNR with the constraint and without it."""
    psf = scenes.psf("gaussian:1.5,size=5")
    data, sharp, _ = _observed("spacecraft", psf, snr=15)
    settings = _paper_settings(data, psf, weight=0.4 / 255)
    row = []
    for nonneg, published in ((True, 27.61), (False, 25.96)):
        image = run(data, psf, "reflect", settings, nonneg=nonneg).image
        row.append(beside(f"{scenes.psnr(image.clip(0), sharp):.2f}", published))
    yield row
