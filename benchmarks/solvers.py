"""Part `solvers`: compare each method's Newton steps with first-order steps, and its preconditioners with each other.

The input is one small photograph under two PSFs, camera shake and defocus. The first table gives the seconds that each
algorithm needs to reach each tolerance. The second gives the inner iterations and the seconds of the Newton steps,
under the default preconditioner and under simpler ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from benchmarks import scenes
from benchmarks.report import brief, table
from restore_cli import Halfquad, Lad, Lmn, Nncgm, TvSaddle, restore
from restore_cli.kernels import Array
from restore_cli.settings import Settings

_SIDE = 128  # pixels
_PSFS = ("shake", "defocus")
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_LAD_TOLERANCES = _TOLERANCES[:3]  # each tighter one would take minutes
# Without these limits, a preconditioner that stagnates would run for hours.
_MAX_INTERIOR_POINT_STEPS = 12
_MAX_NEWTON_STEPS = 3
_MAX_INNER = 3000  # iterations in each step
# The preconditioners with which each method's default one is compared.
_BASELINES = {
    Nncgm: ("ilu", "diagonal", "none"),
    TvSaddle: ("none",),
    Halfquad: ("none",),
    Lmn: ("diagonal", "none"),
    Lad: ("diagonal", "none"),
}


class _Case(NamedTuple):
    """A blurred image, its PSF, and a method's settings with the weight already chosen."""

    data: Array
    psf: Array
    method: Settings


def main() -> None:
    """Print the tables of algorithms and of preconditioners."""
    header = ["method", "PSF", *(f"`--tol {tol:.0e}`" for tol in _TOLERANCES)]
    table("Seconds to each --tol: Newton's steps / first-order ones", header, _algorithm_rows())
    header = ["method", "preconditioner", *_PSFS]
    table("Inner iterations (seconds) after the warm start of a default run", header, _preconditioner_rows())


def _case(method_class: type[Settings], psf_name: str) -> _Case:
    """Blur the photograph, and let a default run of the method choose its weight."""
    psf = scenes.psfs()[psf_name]
    data, _ = scenes.shot(_SIDE, psf, noise_sigma=0.01)
    return _Case(data, psf, restore(data, psf, method_class()).method)


def _solve(case: _Case, **changes: Any) -> dict[str, Any]:
    """Solve a case with some of its settings changed, and return the solve's log."""
    return restore(case.data, case.psf, replace(case.method, **changes)).solves[0]


def _algorithm_rows() -> Iterator[list[object]]:
    """Yield a row for each method and PSF, with a cell for each tolerance."""
    for method_class in _BASELINES:
        tolerances = _LAD_TOLERANCES if method_class is Lad else _TOLERANCES
        blanks = [""] * (len(_TOLERANCES) - len(tolerances))
        for psf_name in _PSFS:
            case = _case(method_class, psf_name)
            cells = []
            for tol in tolerances:
                newton = _solve(case, tol=tol)  # each method's default algorithm takes Newton steps
                first_order = _solve(case, tol=tol, algorithm="first-order")
                cells.append(f"{_seconds_or_dash(newton)} / {_seconds_or_dash(first_order)}")
            yield [method_class.name, psf_name, *cells, *blanks]


def _seconds_or_dash(solve: dict[str, Any]) -> str:
    """Format a solve's seconds, or return a dash if it stopped before it converged."""
    return brief(solve["seconds"]) if solve["status"] == "converged" else "-"


def _preconditioner_rows() -> Iterator[list[object]]:
    """Yield a row for each method and preconditioner, with a cell for each PSF."""
    for method_class, baselines in _BASELINES.items():
        cases = [_case(method_class, psf_name) for psf_name in _PSFS]
        max_iter = _MAX_INTERIOR_POINT_STEPS if method_class in (Lad, Lmn) else _MAX_NEWTON_STEPS
        for name in (method_class().preconditioner, *baselines):
            solves = [_solve(case, preconditioner=name, max_iter=max_iter, max_inner=_MAX_INNER) for case in cases]
            yield [method_class.name, name, *map(_iterations_cell, solves)]


def _iterations_cell(solve: dict[str, Any]) -> str:
    """Format the inner iterations and the seconds that a solve took after its warm start of first-order steps.

    Nested iterations are those that the preconditioner itself takes.
    """
    warm_start, *steps = solve["iterations"]
    inner = sum(step.get("inner_iterations", 0) for step in steps)
    nested = sum(step.get("nested_iterations", 0) for step in steps)
    count = f"{inner}, {nested} nested" if nested else inner
    cell = f"{count} ({brief(solve['seconds'] - warm_start['seconds'])})"
    return cell if solve["status"] == "converged" else f"{cell}, short of `--tol`"
