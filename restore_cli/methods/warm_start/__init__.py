"""First-order iterations: the warm start of the Newton methods, and the rough solves of the weight search.

A few dozen of their steps find the edges and the black pixels, which Newton's method is slow to do. It then supplies
the accuracy, which they are slow to do.
"""

from restore_cli.methods.warm_start.admm import Admm, primal_dual
from restore_cli.methods.warm_start.iteration import FirstOrder, Guess, Watch
from restore_cli.methods.warm_start.lbfgs import Lbfgs
from restore_cli.model.problem import Problem

__all__ = ["Admm", "FirstOrder", "Guess", "first_order", "primal_dual"]


def first_order(problem: Problem, watch: Watch | None = None) -> FirstOrder:
    """The iteration that suits the problem. `watch` hears of any steps that its start takes."""
    return Lbfgs(problem, watch) if problem.penalty.root else primal_dual(problem)
