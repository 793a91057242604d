"""Time to equal objective error, beside PyProximal and SCICO; and to the noise level, beside PyLops' CGLS."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import pylops
from pylops.optimization.cls_basic import CGLS
from scipy import fft

from benchmarks import peers, scenes
from benchmarks.contest import METHODS, Contest
from benchmarks.report import brief, table
from restore_cli import TrustRegion, restore
from restore_cli.kernels import Array

_SIDE = 256
_PATIENCE = 3.0  # seconds for one setting of a peer


def main() -> None:
    header = ["method", "PSF", "ours", "PyProximal", "SCICO"]
    table("Seconds to equal objective error (and their ratio to ours on two threads)", header, _rows())
    table("Seconds to reach the noise level", ["PSF", "trust-region", "PyLops CGLS"], _least_squares_rows())


def _rows() -> Iterator[list[object]]:
    for method in METHODS:
        for name, psf in scenes.psfs().items():
            contest = Contest(method, psf, _SIDE)
            two = contest.our_time(2)
            theirs = [
                _best(contest, peers.pyproximal_primal_dual, 0.1 if contest.is_absolute else 16),
                _best(contest, peers.scico_admm, 3 if contest.is_absolute else 0.03),
            ]
            cells = [f"{brief(t)} ({brief(t / two)}x)" if t < math.inf else f"over {_PATIENCE:.0f}" for t in theirs]
            yield [method.name, name, two, *cells]


def _best(contest: Contest, peer: Callable[[Contest, float], Iterator[Array]], knob: float) -> float:
    """Multiply or divide the peer's knob by three for as long as that helps."""
    best = contest.their_time(peer(contest, knob), _PATIENCE)
    for factor in (3, 1 / 3):
        start = knob
        while (seconds := contest.their_time(peer(contest, knob * factor), min(best, _PATIENCE))) < best:
            best, knob = seconds, knob * factor
        if knob != start:
            break
    return best


def _least_squares_rows() -> Iterator[list[object]]:
    for name, psf in scenes.psfs().items():
        contest = Contest(METHODS[0], psf, 512)
        runs = [restore(contest.data, psf, TrustRegion(noise=0.01), boundary="periodic") for _ in range(3)]
        yield [name, min(run.solves[0]["seconds"] for run in runs), min(_cgls(contest, 0.01) for _ in range(3))]


def _cgls(contest: Contest, noise: float) -> float:
    data, spectrum = contest.data.astype("f4"), contest.spectrum.astype("c8")

    def by(factors: Array) -> Callable[[Array], Array]:
        return lambda x: fft.irfft2(fft.rfft2(x.reshape(data.shape)) * factors).ravel()

    began = time.perf_counter()
    solver = CGLS(pylops.FunctionOperator(by(spectrum), by(spectrum.conj()), data.size, data.size, dtype="f4"))
    x = solver.setup(data.ravel(), niter=1000)
    while np.sqrt(np.mean(solver.s**2)) > noise:
        x = solver.step(x)
    return time.perf_counter() - began
