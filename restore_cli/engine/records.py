"""A solve as plain data: the entries of the log's `solves`."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from restore_cli.data.tiles import Tile
from restore_cli.engine.source import Source
from restore_cli.methods.outcome import Solution, Status, Step
from restore_cli.stages.weight import Tuned

Entry = dict[str, Any]


def solve_entry(source: Source, tile: Tile, tuned: Tuned, solution: Solution) -> Entry:
    (deep, rows, cols), planes, chosen = tile.owned, source.volume.planes, asdict(tuned.settings)
    place: Entry = {"plane": int(planes[0, 0]), "rows": [rows.start, rows.stop], "columns": [cols.start, cols.stop]}
    if planes.size > 1:
        place |= {"planes": planes.ravel().tolist(), "slices": [deep.start, deep.stop]}
    return {
        **place,
        "weight": chosen.get("weight"),
        "smoothing": chosen.get("smoothing"),
        "noise": tuned.noise,
        **{name: chosen[name] for name in ("ridge", "root_offset", "chroma") if chosen.get(name)},
        "status": solution.status.value,
        "objective": solution.objective,
        "seconds": solution.seconds,
        **solution.figures,
        "iterations": [_step_entry(step) for step in solution.steps],
    }


def worst_status(solves: Iterable[Entry]) -> Status:
    return max((Status(entry["status"]) for entry in solves), key=list(Status).index, default=Status.CONVERGED)


def newton_steps(solves: Iterable[Entry]) -> int:
    """The outer steps that were not first-order rounds. Only these use the preconditioner."""
    return sum(step.get("kind") != "first-order" for entry in solves for step in entry["iterations"])


def _step_entry(step: Step) -> Entry:
    return {name: value for name, value in vars(step).items() if name != "figures"} | step.figures
