"""One preconditioned CG iteration against the time to stream its bytes, on one thread in single precision."""

import timeit
from collections.abc import Iterator

import numpy as np

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import kernels
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, disc
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import Blur

# Planes read or written: K 2, K' 2, the stencil 7, FSIP 7, x and the residual 6, the direction 3.
_PLANES = 27
_ITERATIONS = 20


def main() -> None:
    header = ["PSF", "side", "CG iteration", f"copying {_PLANES} planes' worth", "ratio"]
    table("Milliseconds for one CG iteration with FSIP", header, _rows())


def _rows() -> Iterator[list[object]]:
    for name, psf in scenes.psfs().items():
        for side in (512, 2048):
            iteration, stream = _iteration(Blur(psf, (side, side), "reflect")), _stream(side)
            yield [name, side, 1e3 * iteration, 1e3 * stream, iteration / stream]


def _iteration(blur: Blur) -> float:
    curvature, (diagonal, rhs, x) = kernels.zeros((2, 3, *blur.grid), "f4")
    curvature[:2], rhs[...] = 1e-4, scenes.noise(blur.grid, 1)
    system, cg = NewtonSystem(blur, None, curvature, diagonal), ConjugateGradient(x)
    (fsip := Fsip(system, disc(1.5))).build()
    stop = Stop(1e-30, _ITERATIONS)
    return min(timeit.repeat(lambda: cg.solve(system, fsip, rhs, x, stop), number=1, repeat=5)) / _ITERATIONS


def _stream(side: int) -> float:
    source, target = np.ones((2, _PLANES * side * side // 2), "f4")
    return min(timeit.repeat(lambda: np.copyto(target, source), number=1, repeat=20))
