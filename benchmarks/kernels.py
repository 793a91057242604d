"""Part `kernels`: time the busiest compiled kernels against the speed of memory.

Each kernel runs on one thread, on planes of 1024x1024 in single precision. The table gives its time, and the ratio to
the time that NumPy needs for a plain copy with the same memory traffic.
"""

import timeit
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import kernels
from restore_cli.kernels import first_order, smooth_norm, stencil, vectors
from restore_cli.kernels.first_order import Ball, DualStep
from restore_cli.linalg.fsip import Fsip, disc
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.differences import Differences
from restore_cli.stages.finish.denoiser import GroupDenoiser

_SHAPE = (1, 1, 1024, 1024)


def main() -> None:
    """Print the table of kernels."""
    header = ["kernel", "planes read and written", "ms", "time relative to a copy"]
    table("Kernels at 1024x1024 in single precision", header, _rows())


def _rows() -> Iterator[list[object]]:
    for name, planes, run in _cases():
        seconds = _time(run)
        yield [name, planes, 1e3 * seconds, seconds / _stream(planes)]


def _cases() -> Iterator[tuple[str, int, Callable[[], object]]]:
    """Yield each kernel's name, the number of planes that it reads and writes, and a function that runs it."""
    x, out, spare = kernels.zeros((3, *_SHAPE), "f4")
    x[...] = scenes.photograph(_SHAPE[-1])
    first, hessian = (Differences(kind).stencil(_SHAPE, "f4") for kind in ("first", "hessian"))
    dual = kernels.zeros((2, *_SHAPE[1:]), "f4")
    step = DualStep(0.1, 0, 1.7)
    separable, dense = (
        Convolution(as_image(scenes.psfs()[name]), _SHAPE, "periodic") for name in ("Gaussian", "seeing")
    )
    curvature = stencil.Curvature(kernels.copy(dual + 1e-3))
    fsip = Fsip(NewtonSystem(separable, None, first, curvature), disc(1.5))
    fsip.build()
    denoiser = GroupDenoiser(x)
    yield "vector update", 3, lambda: vectors.combine(out, x, 0.5, 1)
    yield "fit's dual step", 4, lambda: first_order.fit_dual_step(out, x, spare, None, False, step)
    yield "penalty's dual step", 5, lambda: first_order.penalty_dual_step(dual, x, Ball(None, 2, 1, 0, 1), first, step)
    yield "G'DG", 5, lambda: stencil.add_curvature(out, x, curvature, None, first)
    yield "Hessian penalty's gradient", 3, lambda: smooth_norm.add_norm_gradient(out, x, hessian, 3, 0.01, 1e-3)
    yield "FSIP", 7, lambda: fsip(out, x)
    yield "blur, separable 13x13", 2, lambda: separable.apply(x, out)
    yield "blur, by transforms", 7, lambda: dense.apply(x, out)
    yield "denoising by groups", 12, lambda: denoiser(x, 0.02)


def _time(run: Callable[[], object]) -> float:
    """Return the seconds of the fastest of seven calls."""
    return min(timeit.repeat(run, number=1, repeat=7))


def _stream(planes: int) -> float:
    """Return the seconds for a copy that reads and writes this many planes in all."""
    source, target = np.ones((2, planes * _SHAPE[2] * _SHAPE[3] // 2), "f4")
    return _time(lambda: np.copyto(target, source))
