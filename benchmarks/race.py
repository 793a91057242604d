"""Part `race`: time our solvers against those of PyProximal, SCICO and PyLops, at equal accuracy.

All solve the problems of `benchmarks.contest`, under the four PSFs of `scenes.psfs`. The first table gives the seconds
that our first-order algorithms and two peers, PyProximal and SCICO, need to reach the same objective. The second gives
the seconds that `trust-region` and PyLops' CGLS need to bring the residual down to the noise level.
"""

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

_SIDE = 256  # pixels
_TIME_LIMIT = 3.0  # seconds, after which a peer's run with one step parameter is abandoned


def main() -> None:
    """Print the tables of the penalised methods and of least squares."""
    header = ["method", "PSF", "restore, seconds", "PyProximal, seconds", "SCICO, seconds"]
    table("Seconds to equal objective error (and their ratio to ours on two threads)", header, _rows())
    table(
        "Seconds to reach the noise level",
        ["PSF", "trust-region, seconds", "PyLops CGLS, seconds"],
        _least_squares_rows(),
    )


def _rows() -> Iterator[list[object]]:
    """Yield a row for each method and PSF. The steps at which the peers' tuning starts are heuristics."""
    for method in METHODS:
        for name, psf in scenes.psfs().items():
            contest = Contest(method, psf, _SIDE)
            ours = contest.our_time(threads=2)
            theirs = [
                _tuned_seconds(contest, peers.pyproximal_primal_dual, step=0.1 if contest.is_absolute else 16),
                _tuned_seconds(contest, peers.scico_admm, step=3 if contest.is_absolute else 0.03),
            ]
            yield [method.name, name, ours, *(_peer_cell(seconds, ours) for seconds in theirs)]


def _peer_cell(seconds: float, ours: float) -> str:
    """Format a peer's seconds with their ratio to ours."""
    if seconds == math.inf:
        return f"over {_TIME_LIMIT:.0f}"
    return f"{brief(seconds)} ({brief(seconds / ours)}x)"


def _tuned_seconds(contest: Contest, peer: Callable[[Contest, float], Iterator[Array]], step: float) -> float:
    """Return a peer's best time, multiplying or dividing its step parameter by three for as long as that helps."""
    best = contest.their_time(peer(contest, step), _TIME_LIMIT)
    for factor in (3, 1 / 3):
        start = step
        while True:
            seconds = contest.their_time(peer(contest, step * factor), min(best, _TIME_LIMIT))
            if seconds >= best:
                break
            best = seconds
            step *= factor
        if step != start:  # larger steps helped, so there is no need to try smaller ones
            break
    return best


def _least_squares_rows() -> Iterator[list[object]]:
    """Yield a row for each PSF, with the fastest of three runs of each solver."""
    for name, psf in scenes.psfs().items():
        contest = Contest(METHODS[0], psf, side=512)  # only its data and its blur are used, not its method
        runs = [restore(contest.data, psf, TrustRegion(noise=0.01), boundary="periodic") for _ in range(3)]
        ours = min(run.solves[0]["seconds"] for run in runs)
        theirs = min(_cgls_seconds(contest, noise=0.01) for _ in range(3))
        yield [name, ours, theirs]


def _cgls_seconds(contest: Contest, noise: float) -> float:
    """Return the seconds that PyLops' CGLS needs until the root mean square of its residual is `noise`."""
    data = contest.data.astype("f4")
    spectrum = contest.spectrum.astype("c8")

    def filter_by(factors: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies a flattened image's spectrum by these factors."""
        return lambda x: fft.irfft2(fft.rfft2(x.reshape(data.shape)) * factors).ravel()

    began = time.perf_counter()
    solver = CGLS(
        pylops.FunctionOperator(filter_by(spectrum), filter_by(spectrum.conj()), data.size, data.size, dtype="f4")
    )
    x = solver.setup(data.ravel(), niter=1000)
    while np.sqrt(np.mean(solver.s**2)) > noise:  # `s` is the residual
        x = solver.step(x)
    return time.perf_counter() - began
