"""From which accuracy on Newton's steps beat first-order ones, and what each preconditioner saves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from benchmarks import scenes
from benchmarks.report import brief, table
from restore_cli import Halfquad, Lad, Lmn, Nncgm, TvSaddle, restore
from restore_cli.kernels import Array
from restore_cli.settings import Settings

_SIDE, _PSFS = 128, ("shake", "defocus")
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_OF_LAD = 3  # of those; each further one would take minutes
_MOST_STEPS, _MOST_INNER = 12, 3000  # or a baseline that stagnates would run for hours
_BASELINES = {
    Nncgm: ("ilu", "diagonal", "none"),
    TvSaddle: ("none",),
    Halfquad: ("none",),
    Lmn: ("diagonal", "none"),
    Lad: ("diagonal", "none"),
}


def main() -> None:
    header = ["method", "PSF", *(f"{tol:.0e}" for tol in _TOLERANCES)]
    table("Seconds to each --tol: Newton's steps / first-order ones", header, _crossings())
    header = ["method", "preconditioner", *_PSFS]
    table("Inner iterations (seconds) after the warm start of a default run", header, _savings())


def _case(kind: type[Settings], name: str) -> tuple[Array, Array, Settings]:
    psf = scenes.psfs()[name]
    data = scenes.shot(_SIDE, psf, 0.01)[0]
    return data, psf, restore(data, psf, kind()).method


def _solve(data: Array, psf: Array, method: Settings, **changes: Any) -> dict[str, Any]:
    return restore(data, psf, replace(method, **changes)).solves[0]


def _crossings() -> Iterator[list[object]]:
    """A dash is a solve that stops short within the default limit of iterations."""
    for kind in _BASELINES:
        for name in _PSFS:
            case, cells = _case(kind, name), []
            for tol in _TOLERANCES[: _OF_LAD if kind is Lad else None]:
                solves = _solve(*case, tol=tol), _solve(*case, tol=tol, algorithm="first-order")
                cells.append(" / ".join(brief(s["seconds"]) if s["status"] == "converged" else "-" for s in solves))
            yield [kind.name, name, *cells, *[""] * (len(_TOLERANCES) - len(cells))]


def _savings() -> Iterator[list[object]]:
    for kind, baselines in _BASELINES.items():
        cases = [_case(kind, name) for name in _PSFS]
        for preconditioner in (kind().preconditioner, *baselines):
            cells = []
            for case in cases:
                most = _MOST_STEPS if kind in (Lad, Lmn) else _MOST_STEPS // 4
                solve = _solve(*case, preconditioner=preconditioner, max_iter=most, max_inner=_MOST_INNER)
                start, *steps = solve["iterations"]
                inner, nested = (
                    sum(step.get(key, 0) for step in steps) for key in ("inner_iterations", "nested_iterations")
                )
                count = f"{inner}, {nested} nested" if nested else inner
                cells.append(
                    f"{count} ({brief(solve['seconds'] - start['seconds'])})"
                    + ", short" * (solve["status"] != "converged")
                )
            yield [kind.name, preconditioner, *cells]
