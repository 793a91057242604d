"""Describes a solve as plain data: one entry of the log's `solves`."""

from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any

from restore_cli.data.tiles import Tile
from restore_cli.data.volume import Volume
from restore_cli.methods.outcome import Solution, Status, Step
from restore_cli.stages.weight import Tuned

Entry = dict[str, Any]


def solve_entry(volume: Volume, tile: Tile, tuned: Tuned, solution: Solution) -> Entry:
    """Describe where a tile lies, the settings that it was solved with, and each step of its solve."""
    depths, rows, columns = tile.owned
    # `volume.planes` has the index in the file of each 2-D plane, by channel and depth.
    entry: Entry = {
        "plane": int(volume.planes[0, 0]),
        "rows": [rows.start, rows.stop],
        "columns": [columns.start, columns.stop],
    }
    if volume.planes.size > 1:
        entry |= {"planes": volume.planes.ravel().tolist(), "slices": [depths.start, depths.stop]}
    settings = asdict(tuned.settings)
    return {
        **entry,
        "weight": settings.get("weight"),
        "smoothing": settings.get("smoothing"),
        "noise": tuned.noise,
        # These settings are logged only if the method has them and they are non-zero.
        **{name: settings[name] for name in ("ridge", "root_offset", "chroma") if settings.get(name)},
        "status": solution.status.value,
        "objective": solution.objective,
        "seconds": solution.seconds,
        **solution.figures,  # whatever else the method reports
        "iterations": [_step_entry(step) for step in solution.steps],
    }


def worst_status(solves: Iterable[Entry]) -> Status:
    """Return the worst status of these solves. `Status` lists its members from the best to the worst."""
    return max((Status(entry["status"]) for entry in solves), key=list(Status).index, default=Status.CONVERGED)


def newton_steps(solves: Iterable[Entry]) -> int:
    """Count the Newton steps: all the logged steps but the first-order ones, which use no preconditioner."""
    return sum(step.get("kind") != "first-order" for entry in solves for step in entry["iterations"])


def _step_entry(step: Step) -> Entry:
    """Flatten a step into one dictionary: the fields that all methods share, and then the method's own `figures`."""
    common = {field.name: getattr(step, field.name) for field in fields(step) if field.name != "figures"}
    return common | step.figures
