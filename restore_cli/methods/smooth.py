"""The base class of the algorithms for a differentiable objective: its value, its gradient and its Newton system."""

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
    """An algorithm for a differentiable objective, which starts with x equal to the input image.

    Attributes:
        gradient: The gradient of the objective at x, as of the last `evaluate`.
        fit, fit_gradient: The value and the gradient of the objective without its penalty.
        gradient_norm: The norm of the gradient (projected, under x >= 0), as of the last `measure_residual`.
        residual: The distance from optimality that the outer loop watches. By default it is `gradient_norm`.
    """

    def __init__(self, problem: Problem, settings: SmoothSettings, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self.x = problem.start()
        self._data_term = DataTerm(problem)
        self.gradient, self.fit_gradient = problem.zeros(2)  # two arrays like x
        self.measure()

    @cached_property
    def system(self) -> NewtonSystem:
        """The Newton system. It is allocated on first use, since first-order steps do not need it."""
        problem = self.problem
        # The diagonal term is needed to hold pixels at zero, and for a ridge, which is a penalty on sum x^2.
        diagonal = problem.zeros() if problem.nonneg or problem.ridge else None
        return NewtonSystem(
            blur=problem.blur,
            weights=self._data_term.curvature,
            stencil=self.stencil,
            curvature=self.new_curvature(),
            diagonal=diagonal,
            chain=self._data_term.chain,  # d(image)/dx if x is the image's square root, and otherwise None
        )

    @abstractmethod
    def new_curvature(self) -> Curvature:
        """Allocate the arrays of the penalty's part of the Newton system."""

    def evaluate(self) -> float:
        """Compute the objective and its gradient at x, and return the objective."""
        self.fit = self._data_term.measure(self.x, self.fit_gradient)
        self.gradient[...] = self.fit_gradient
        # `add_gradient` adds the penalty's gradient in place, and returns the penalty's value.
        self.value = self.fit + self.penalty.add_gradient(self.gradient, self.x, self.stencil)
        return self.value

    def measure_residual(self) -> None:
        """Set `residual` to the norm of the gradient, projected on x >= 0 if that is required."""
        # The sum of min(gradient, stiffness (x - floor))^2. The floor is 0 under x >= 0, and otherwise minus infinity.
        squares = projected_squares(self.gradient, self.x, self.problem.stiffness, self.problem.floor)
        self.gradient_norm = math.sqrt(squares)
        self.residual = self.gradient_norm

    def measure(self) -> float:
        """Compute the objective, its gradient and the residual at x, and return the objective."""
        self.evaluate()
        self.measure_residual()
        return self.value

    def adopt(self, guess: Guess) -> None:
        """Make the guess's array the new x, without copying it. Keep the old x if the guess has a higher objective."""
        old_x = self.x
        old_value = self.value
        self.x = guess.x
        if self.evaluate() <= old_value:
            self.adopt_dual(guess)
            self.measure_residual()
        else:
            self.x = old_x
            self.measure()

    def adopt_dual(self, guess: Guess) -> None:
        """Set the algorithm's dual variables, once x has been taken from the guess. By default there are none."""
