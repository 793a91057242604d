"""One problem that every solver can take, and the time that each needs to come within an error of its optimum.

The blur is periodic, which is the peers' best case: they then apply it, or invert it, by one pair of FFTs.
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

HUBER = 0.01
_NEAR_ZERO = 3e-5  # smoothing. It counts against us, as everyone is judged by exact total variation.
METHODS: list[Method] = [
    Nncgm(weight=1e-3, smoothing=_NEAR_ZERO),
    TvSaddle(weight=1e-3, smoothing=_NEAR_ZERO),
    Halfquad(weight=1.5e-3, smoothing=HUBER, potential="huber"),
    Lmn(weight=1.5e-3),
    Lad(weight=0.1),
]
_TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
_STEPS_PER_LOOK = 5


@dataclass(frozen=True)
class Contest:
    method: Method
    psf: Array
    side: int

    @cached_property
    def data(self) -> Array:
        blurred = ndimage.convolve(scenes.photograph(self.side), self.psf, mode="wrap")
        return blurred + scenes.noise(blurred.shape, *((0.05, 0.5) if self.is_absolute else (0.01,)))

    @cached_property
    def spectrum(self) -> Array:
        padded = np.pad(self.psf, [(0, self.side - size) for size in self.psf.shape])
        return fft.rfft2(np.roll(padded, [-(size // 2) for size in self.psf.shape], (0, 1)))

    @property
    def is_absolute(self) -> bool:
        return isinstance(self.method, Lad)

    @property
    def is_isotropic(self) -> bool:
        return isinstance(self.method, Nncgm | TvSaddle)

    @property
    def is_huber(self) -> bool:
        return isinstance(self.method, Halfquad)

    @property
    def nonneg(self) -> bool:
        return getattr(self.method, "nonneg", False)

    @property
    def weight(self) -> float:
        """Against half the sum of squares, or the sum of magnitudes."""
        return self.method.weight / (2 if isinstance(self.method, Lmn | Halfquad) else 1)

    @property
    def error(self) -> float:
        return 1e-3 if self.is_absolute else 1e-4

    def objective(self, x: Array) -> float:
        x = np.asarray(x, float).reshape(self.data.shape)
        x = np.maximum(x, 0) if self.nonneg else x
        misfit = fft.irfft2(fft.rfft2(x) * self.spectrum, x.shape) - self.data
        slopes = np.abs([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])
        if self.is_isotropic:
            slopes = np.hypot(*slopes)
        elif self.is_huber:
            slopes = np.where(slopes < HUBER, slopes**2 / (2 * HUBER), slopes - HUBER / 2)
        return float((np.abs(misfit) if self.is_absolute else misfit**2 / 2).sum() + self.weight * slopes.sum())

    def solve(self, tol: float, threads: int) -> tuple[float, float]:
        """Our seconds and objective."""
        method = replace(self.method, algorithm="first-order", tol=tol)
        result = restore(self.data, self.psf, method, boundary="periodic", jobs=threads)
        return result.solves[0]["seconds"], self.objective(result.image)

    @cached_property
    def target(self) -> float:
        """The least objective is taken from a long run of ADMM, with ever shorter steps."""
        blur = Convolution(as_image(self.psf), as_image(self.data).shape, "periodic")
        problem = Problem.of(Observation(as_image(self.data)), blur, objective_of(self.method))
        iteration = Admm(problem.astype(np.float32))
        size = iteration.step_size() * (30 if self.is_absolute else 1)
        with kernels.threads(2):
            iteration.run(1800, size, size / 8)
        return self.objective(problem.scale * iteration.x.astype(float)) * (1 + self.error)

    def our_time(self, threads: int) -> float:
        """At the loosest tolerance whose picture is accurate enough; the better of two."""
        runs = ((tol, *self.solve(tol, threads)) for tol in _TOLERANCES)
        tol, seconds = next((tol, seconds) for tol, seconds, value in runs if value <= self.target)
        return min(seconds, self.solve(tol, threads)[0])

    def their_time(self, iterates: Iterator[Array], limit: float) -> float:
        """Infinite beyond the limit. Set-up, compilation, the first step and measuring the objective are free."""
        next(iterates)
        spent = 0.0
        while spent < limit:
            began = time.perf_counter()
            for _ in range(_STEPS_PER_LOOK):
                x = next(iterates)
            x = np.asarray(x)  # JAX computes lazily
            spent += time.perf_counter() - began
            if self.objective(x) <= self.target:
                return spent
        return math.inf
