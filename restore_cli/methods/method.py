"""The record by which each method describes itself to the rest of the package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Solution
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Settings

_Settings = TypeVar("_Settings", bound=Settings)


class Footprint(NamedTuple):
    """An upper bound on a solver's peak memory."""

    images: int  # the number of arrays of the size of the image x
    fields: int  # the number of arrays of the size of the finite differences Gx, which have several components
    may_be_float32: bool = True  # whether the solver can keep all these arrays in float32


@dataclass(frozen=True, kw_only=True)
class Method(Generic[_Settings]):
    """One restoration method: its objective, its solver, its memory and its automatic settings."""

    # Returns the objective that the settings describe. A setting that is still automatic counts as zero.
    objective: Callable[[_Settings], Objective]
    # Runs the solver.
    minimise: Callable[[Problem, _Settings, Monitor], Solution]
    # Returns the solver's memory. The second argument says whether the image is a volume.
    footprint: Callable[[_Settings, bool], Footprint]
    # Returns the names of the settings that are chosen automatically unless the user gives them. The first one named
    # decides how smooth the result is.
    tuned: Callable[[_Settings], tuple[str, ...]]
    # The paper's objective divided by the `Objective` that is minimised. It is 2 for lmn and halfquad, whose sums of
    # squares have no factor 1/2.
    factor: float = 1.0
    # False for a method that has no penalty and stops at the noise level. Such a result is not a unique minimiser, so
    # the tiles of a large image need not agree where they overlap.
    is_penalised: bool = True
