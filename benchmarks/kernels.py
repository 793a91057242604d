"""Part `kernels`: time the busiest compiled kernels against the speed of memory.

A kernel here is an inner loop written in C. Each runs on one thread, on planes of 1024x1024 in single precision. The
table gives its time, and the ratio to the time that NumPy needs for a plain copy with the same memory traffic.
"""

import timeit
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import kernels
from restore_cli.kernels import first_order, smooth_norm, stencil, vectors
from restore_cli.kernels.first_order import Ball, DualStep
from restore_cli.linalg.fsip import Fsip, disc_pattern
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.differences import Differences
from restore_cli.stages.finish.denoiser import GroupDenoiser

_SHAPE = (1, 1, 1024, 1024)  # channels, slices, rows, columns


def main() -> None:
    """Print the table of kernels."""
    header = ["kernel", "planes read and written", "ms", "time relative to a copy"]
    table("Kernels at 1024x1024 in single precision", header, _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each kernel."""
    for name, planes, run in _cases():
        seconds = _best_seconds(run)
        yield [name, planes, 1e3 * seconds, seconds / _copy_seconds(planes)]


def _cases() -> Iterator[tuple[str, int, Callable[[], object]]]:
    """Yield each kernel's name, the number of planes that it reads and writes, and a function that runs it."""
    # Only the times matter, so the numbers that the kernels are given are arbitrary.
    x, out, data = kernels.zeros((3, *_SHAPE), "f4")
    x[...] = scenes.photograph(_SHAPE[-1])
    gradient = Differences("first").stencil(_SHAPE, "f4")
    hessian = Differences("hessian").stencil(_SHAPE, "f4")
    dual = kernels.zeros((2, *_SHAPE[1:]), "f4")
    step = DualStep(sigma=0.1, barrier=0, relax=1.7)
    ball = Ball(height=None, group=2, shrink=1, lift=0, radius=1)
    separable, dense = (
        Convolution(as_image(scenes.psfs()[name]), _SHAPE, "periodic") for name in ("Gaussian", "seeing")
    )
    # A Newton system has the term G'DG, where G takes first differences and D is the penalty's curvature.
    curvature = stencil.Curvature(stiffness=kernels.copy(dual + 1e-3))
    system = NewtonSystem(blur=separable, weights=None, stencil=gradient, curvature=curvature)
    fsip = Fsip(system, disc_pattern(radius=1.5))  # the factorised sparse inverse preconditioner
    fsip.build()
    denoiser = GroupDenoiser(x)

    # The compiled kernels take no keywords, so these arguments are named here.
    no_weights = no_diagonal = None
    is_absolute_fit = False
    hessian_components = 3  # xx, xy and yy
    smoothing = 0.01
    weight = 1e-3
    yield "vector update", 3, lambda: vectors.combine(out, x, 0.5, 1)  # out = 0.5 out + x
    yield "fit's dual step", 4, lambda: first_order.fit_dual_step(out, x, data, no_weights, is_absolute_fit, step)
    yield "penalty's dual step", 5, lambda: first_order.penalty_dual_step(dual, x, ball, gradient, step)
    yield "G'DG", 5, lambda: stencil.add_curvature(out, x, curvature, no_diagonal, gradient)
    yield (
        "Hessian penalty's gradient",
        3,
        lambda: smooth_norm.add_norm_gradient(out, x, hessian, hessian_components, smoothing, weight),
    )
    yield "FSIP", 7, lambda: fsip(out, x)
    yield "blur, separable 13x13", 2, lambda: separable.apply(x, out)
    yield "blur, by transforms", 7, lambda: dense.apply(x, out)
    yield "denoising by groups", 12, lambda: denoiser(x, noise=0.02)


def _best_seconds(run: Callable[[], object]) -> float:
    """Return the seconds of the fastest of seven calls."""
    return min(timeit.repeat(run, number=1, repeat=7))


def _copy_seconds(planes: int) -> float:
    """Return the seconds for a copy that reads and writes this many planes in all."""
    source, target = np.ones((2, planes * _SHAPE[2] * _SHAPE[3] // 2), "f4")
    return _best_seconds(lambda: np.copyto(target, source))
