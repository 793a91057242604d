"""First-order iterations: `--algorithm first-order`, the papers' warm start, and the weight search's trial solves.

A few dozen of their steps find the edges and the black pixels, which Newton's method is slow to do. It then supplies
the accuracy, which they are slow to do.
"""

from restore_cli.methods.first_order.admm import Admm, primal_dual
from restore_cli.methods.first_order.iteration import FirstOrder, Guess, OnStep
from restore_cli.methods.first_order.lbfgs import Lbfgs
from restore_cli.model.problem import Problem


def iteration_for(problem: Problem, watch: OnStep | None = None) -> FirstOrder:
    """`watch` hears of any steps that its start takes."""
    return Lbfgs(problem, watch) if problem.penalty.root else primal_dual(problem)
