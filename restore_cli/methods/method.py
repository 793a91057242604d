"""What the rest of the package needs to know about a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Solution
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Settings

_Settings = TypeVar("_Settings", bound=Settings)


class Footprint(NamedTuple):
    """A bound on a solver's peak memory, in arrays like x and in arrays like Gx."""

    images: int
    fields: int
    may_be_single: bool = True  # whether it can work in float32


@dataclass(frozen=True, kw_only=True)
class Method(Generic[_Settings]):
    # What the settings minimise. A value that is still automatic counts as zero.
    objective: Callable[[_Settings], Objective]
    minimise: Callable[[Problem, _Settings, Monitor], Solution]
    footprint: Callable[[_Settings, bool], Footprint]  # of a plane or, given True, of a volume
    # The settings that tuning fills in. The first decides how smooth the picture is.
    tuned: Callable[[_Settings], tuple[str, ...]]
    # lmn and halfquad leave the 1/2 off their fit, so theirs is twice the `Objective` that is minimised.
    factor: float = 1.0
    # Without a penalty there is no one answer: each tile would stop at the noise level on its own.
    is_penalised: bool = True
