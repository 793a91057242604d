"""What an estimator returns."""

from dataclasses import dataclass, field
from typing import Any

from restore_cli.kernels import Array


@dataclass(frozen=True)
class Estimate:
    """`facts` go into the log. Its `summary` says in a phrase what was found."""

    kernel: Array
    facts: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
