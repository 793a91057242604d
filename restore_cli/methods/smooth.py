"""What the algorithms for a smooth objective share: its value and gradient, and its Newton system."""

import math
from abc import abstractmethod
from functools import cached_property

from restore_cli.kernels.active_set import projected_squares
from restore_cli.kernels.stencil import Curvature
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.descent import Descent, SmoothSettings
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.model.problem import DataTerm, Problem


class Smooth(Descent[SmoothSettings]):
    """After `evaluate`, `gradient` is the objective's at x, and `fit` and `fit_gradient` leave out the penalty."""

    def __init__(self, problem: Problem, settings: SmoothSettings, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self.x, self._term = problem.start(), DataTerm(problem)
        self.gradient, self.fit_gradient = problem.zeros(2)
        self.measure()

    @cached_property
    def system(self) -> NewtonSystem:
        """First-order steps never need its memory."""
        problem, term = self.problem, self._term
        diagonal = problem.zeros() if problem.nonneg or problem.ridge else None
        return NewtonSystem(problem.blur, term.curvature, self.stencil, self.new_curvature(), diagonal, term.chain)

    @abstractmethod
    def new_curvature(self) -> Curvature:
        """The arrays of the penalty's part of the system."""

    def evaluate(self) -> float:
        self.fit = self._term.measure(self.x, self.fit_gradient)
        self.gradient[...] = self.fit_gradient
        self.value = self.fit + self.penalty.add_gradient(self.gradient, self.x, self.stencil)
        return self.value

    def measure_residual(self) -> None:
        """Set the residual: the norm of the gradient, projected on x >= 0."""
        squares = projected_squares(self.gradient, self.x, self.problem.stiffness, self.problem.floor)
        self.residual = self.gradient_norm = math.sqrt(squares)

    def measure(self) -> float:
        self.evaluate()
        self.measure_residual()
        return self.value

    def adopt(self, guess: Guess) -> None:
        start, before, self.x = self.x, self.value, guess.x
        if self.evaluate() <= before:
            self.adopt_dual(guess)
            self.measure_residual()
        else:
            self.x = start
            self.measure()

    def adopt_dual(self, guess: Guess) -> None:
        """Set the algorithm's other unknowns, now that x is the guess's."""
