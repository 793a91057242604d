"""What the three half-quadratic algorithms share: J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx) and its gradient."""

import math

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.linalg.krylov import Operator, dot, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.methods.descent import Descent
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.potentials import POTENTIALS
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Halfquad


class HalfQuadratic(Descent[Halfquad]):
    """After `measure`, `t` is Gx, and `fit` and `fit_gradient` are the first term and its gradient."""

    max_inner = 1000
    sketch_length = 3

    def __init__(self, problem: Problem, objective: Objective, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, objective, settings, monitor)
        self.potential = POTENTIALS[objective.potential](objective.smoothing)
        self.x, self.t = problem.start(), problem.zeros(2)
        self.gradient, self.fit_gradient = problem.zeros(2)
        self.system = NewtonSystem(problem.blur, problem.fitted, problem.zeros(2), None, objective.order)
        self._misfit = kernels.zeros(problem.blur.shape, self.x.dtype)
        preconditioned = settings.preconditioner == "ssor"
        self._transform = Transform(problem.blur, self.x.dtype, objective.order) if preconditioned else None
        self.measure()

    def measure(self) -> float:
        weight, order = self.objective.weight, self.objective.order
        self.fit = self.problem.residual(self.x, self._misfit) / 2
        self.gradient[...] = self.problem.blur.adjoint(self._misfit, self.fit_gradient)
        differences(self.t, self.x, order)
        add_differences_adjoint(self.gradient, weight * self.potential.slope(self.t), order)
        self.value = self.fit + weight * total(self.potential.value(self.t))
        self.residual = math.sqrt(dot(self.gradient, self.gradient))
        return self.value

    def adopt(self, sketch: Sketch) -> None:
        start, before, self.x = self.x, self.value, sketch.x
        if not self.measure() <= before:
            self.x = start
            self.measure()

    def transform_solve(self, curvature: float) -> Operator:
        """The inverse of K'K + curvature G'G by the cosine or Fourier transform, unless no preconditioner is wanted."""
        if self._transform is None:
            return identity
        return self._transform.operator(1 / (self._transform.gram + curvature * self._transform.roughness))


def total(values: Array) -> float:
    return float(values.sum(axis=-1).sum(dtype=np.float64))
