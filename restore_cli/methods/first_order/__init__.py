"""First-order iterations, which need only products with the blur and its adjoint, and no iterative linear solver.

They serve `--algorithm first-order`, the warm start of the Newton methods, and the trial solves of the weight
search. A few dozen of their steps find the edges and the pixels that are zero, which Newton's method is slow to do.
Newton's method then supplies high accuracy, which first-order steps are slow to reach.

    iteration        the interface that all the iterations offer
    primal_dual      the primal-dual iteration for convex problems, which is the base class of the next two
    admm             ADMM, for a blur that Fourier transforms can apply
    chambolle_pock   Chambolle and Pock's iteration, for any other blur
    lbfgs, coarse    projected L-BFGS for a penalty on the square root of the image, and its coarse start for volumes
    rounds           the stopping rule
"""

from restore_cli.methods.first_order.admm import Admm, primal_dual_for
from restore_cli.methods.first_order.iteration import FirstOrder, Guess, OnStep
from restore_cli.methods.first_order.lbfgs import Lbfgs
from restore_cli.model.problem import Problem


def iteration_for(problem: Problem, watch: OnStep | None = None) -> FirstOrder:
    """Return the first-order iteration that suits a problem. `watch` follows any steps taken to find a start."""
    if problem.penalty.root:
        return Lbfgs(problem, watch)
    return primal_dual_for(problem)
