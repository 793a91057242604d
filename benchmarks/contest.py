"""A problem that our solvers and those of other libraries can all solve, and the time that each one needs.

With K the blur, b the data and G the forward differences, the problem is to minimise

    fit(Kx - b) + weight * penalty(Gx)

The fit is half the sum of squares, or for `lad` the sum of absolute values. The penalty is isotropic or anisotropic
total variation, or Huber's function. Some methods keep x non-negative. A solver has finished when its objective is at
most (1 + `allowed_excess`) times the minimum.

The blur is periodic. That is the best case for the other libraries, which can then apply or invert the blur with one
pair of FFTs. The benchmarks `race` and `conic` use this module.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from benchmarks import scenes
from restore_cli import Halfquad, Lad, Lmn, Nncgm, TvSaddle, kernels, restore
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.methods.first_order import Admm
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.model.problem import Problem

Method = Lad | Lmn | Halfquad | Nncgm | TvSaddle

HUBER_THRESHOLD = 0.01  # the difference at which Huber's function turns from quadratic to linear
# Two of our solvers round off total variation as sqrt(|Gx|^2 + smoothing^2). The smoothing is tiny here, because every
# result is judged by exact total variation.
_SMOOTHING = 3e-5
METHODS: list[Method] = [
    Nncgm(weight=1e-3, smoothing=_SMOOTHING),
    TvSaddle(weight=1e-3, smoothing=_SMOOTHING),
    Halfquad(weight=1.5e-3, smoothing=HUBER_THRESHOLD, potential="huber"),
    Lmn(weight=1.5e-3),
    Lad(weight=0.1),
]
_TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)  # for our solvers, tried in this order
_STEPS_PER_CHECK = 5  # of another library's solver, between two evaluations of the objective
_REFERENCE_STEPS = 1800  # of the ADMM run that finds the minimum


@dataclass(frozen=True)
class Contest:
    """The problem that one method minimises, for a square photograph under one PSF."""

    method: Method
    psf: Array
    side: int

    @cached_property
    def data(self) -> Array:
        """The blurred, noisy image. For `lad`, half of the pixels have strong noise and the others none."""
        blurred = ndimage.convolve(scenes.photograph(self.side), self.psf, mode="wrap")
        if self.is_absolute:
            return blurred + scenes.noise(blurred.shape, sigma=0.05, share=0.5)
        return blurred + scenes.noise(blurred.shape, sigma=0.01)

    @cached_property
    def spectrum(self) -> Array:
        """The PSF's transfer function, in the layout of `rfft2`."""
        padded = np.pad(self.psf, [(0, self.side - size) for size in self.psf.shape])
        return fft.rfft2(np.roll(padded, [-(size // 2) for size in self.psf.shape], (0, 1)))

    @property
    def is_absolute(self) -> bool:
        """Whether the fit sums absolute values rather than squares."""
        return isinstance(self.method, Lad)

    @property
    def is_isotropic(self) -> bool:
        """Whether the penalty sums the gradients' lengths, rather than the absolute values of their components."""
        return isinstance(self.method, Nncgm | TvSaddle)

    @property
    def is_huber(self) -> bool:
        """Whether the penalty is Huber's function of each difference."""
        return isinstance(self.method, Halfquad)

    @property
    def nonneg(self) -> bool:
        """Whether the image must be non-negative."""
        return getattr(self.method, "nonneg", False)

    @property
    def weight(self) -> float:
        """The weight in this module's formula. It is halved for `lmn` and `halfquad`, whose fits lack the 1/2."""
        return self.method.weight / (2 if isinstance(self.method, Lmn | Halfquad) else 1)

    @property
    def allowed_excess(self) -> float:
        """The relative excess over the minimum at which a solver has finished."""
        return 1e-3 if self.is_absolute else 1e-4

    def objective(self, x: Array) -> float:
        """Return the objective of an image, which is first clipped at 0 if it must be non-negative."""
        x = np.asarray(x, float).reshape(self.data.shape)
        x = np.maximum(x, 0) if self.nonneg else x
        misfit = fft.irfft2(fft.rfft2(x) * self.spectrum, x.shape) - self.data
        slopes = np.abs([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])
        if self.is_isotropic:
            slopes = np.hypot(*slopes)
        elif self.is_huber:
            slopes = np.where(slopes < HUBER_THRESHOLD, slopes**2 / (2 * HUBER_THRESHOLD), slopes - HUBER_THRESHOLD / 2)
        fit = np.abs(misfit) if self.is_absolute else misfit**2 / 2
        return float(fit.sum() + self.weight * slopes.sum())

    def solve(self, tol: float, threads: int) -> tuple[float, float]:
        """Solve by our first-order algorithm, and return the seconds taken and the objective reached."""
        method = replace(self.method, algorithm="first-order", tol=tol)
        result = restore(self.data, self.psf, method, boundary="periodic", jobs=threads)
        return result.solves[0]["seconds"], self.objective(result.image)

    @cached_property
    def target(self) -> float:
        """The objective to reach. The minimum is taken from a long run of ADMM with a shrinking step size."""
        blur = Convolution(as_image(self.psf), as_image(self.data).shape, "periodic")
        problem = Problem.of(Observation(as_image(self.data)), blur, objective_of(self.method))
        admm = Admm(problem.astype(np.float32))
        step_size = admm.step_size() * (30 if self.is_absolute else 1)
        with kernels.threads(2):
            admm.run(_REFERENCE_STEPS, first_size=step_size, last_size=step_size / 8)
        minimiser = problem.scale * admm.x.astype(float)  # the solver works on the image divided by `scale`
        return self.objective(minimiser) * (1 + self.allowed_excess)

    def our_time(self, threads: int) -> float:
        """Return our seconds at the loosest tolerance that reaches the target, as the better of two runs."""
        for tol in _TOLERANCES:
            seconds, objective = self.solve(tol, threads)
            if objective <= self.target:
                seconds_again, _ = self.solve(tol, threads)
                return min(seconds, seconds_again)
        raise RuntimeError(f"{self.method.name} did not reach the target objective at any tolerance.")

    def their_time(self, iterates: Iterator[Array], limit: float) -> float:
        """Return the seconds until another solver's iterates reach the target, or infinity after `limit` seconds.

        The set-up, the compilation, the first step and the evaluations of the objective are not timed.
        """
        next(iterates)  # runs the set-up and the first step
        spent = 0.0
        while spent < limit:
            began = time.perf_counter()
            for _ in range(_STEPS_PER_CHECK):
                x = next(iterates)
            x = np.asarray(x)  # waits for the result, since JAX computes asynchronously
            spent += time.perf_counter() - began
            if self.objective(x) <= self.target:
                return spent
        return math.inf
