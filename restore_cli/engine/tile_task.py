"""All that is done to one tile. It needs nothing but its arguments, so it can run on any machine."""

from collections.abc import Callable

from restore_cli.kernels import Array
from restore_cli.methods import solve
from restore_cli.methods.outcome import Observer, Solution
from restore_cli.model.boundary import Sides
from restore_cli.model.observation import Observation
from restore_cli.tuning import Tuned


def restore_tile(
    observed: Observation,
    psf: Array,
    sides: Sides,
    tuned: Tuned,
    score: Callable[[Array], float] | None,
    keeps_residual: bool,
    observer: Observer | None,
) -> Solution:
    return solve(observed, psf, sides, tuned.settings, observer, score, keeps_residual)
