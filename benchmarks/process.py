"""Run commands as separate processes, and measure their time and memory from outside."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_POLL_SECONDS = 0.005  # between two readings of a process's memory


class Cost(NamedTuple):
    """The wall-clock time of a process from start to exit, and its peak resident memory without its children."""

    seconds: float
    megabytes: float


@contextmanager
def scratch() -> Iterator[None]:
    """Work in an empty temporary folder, which is deleted afterwards."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def python(*arguments: str, repeats: int = 1) -> Cost:
    """Run Python with these arguments, and return the median time and the greatest peak memory of the repeats."""
    costs = [_run_or_raise([sys.executable, *arguments]) for _ in range(repeats)]
    return Cost(statistics.median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def restore(line: str, repeats: int = 1) -> Cost:
    """Run `restore` with the words of `line` as its arguments, and return its cost."""
    return python("-m", "restore_cli", *line.split(), repeats=repeats)


def try_restore(line: str) -> tuple[Cost, str | None]:
    """Run `restore` with the words of `line`, and return its cost with its error message, or with None on success."""
    return _run_and_measure([sys.executable, "-m", "restore_cli", *line.split()])


def log_of(output: str) -> dict[str, Any]:
    """Read the JSON log that `restore` wrote beside this output file."""
    return json.loads(Path(f"{output}.json").read_text())


def _run_or_raise(command: list[str]) -> Cost:
    """Run a command and return its cost. If it fails, raise a RuntimeError with its error message."""
    cost, error = _run_and_measure(command)
    if error is not None:
        raise RuntimeError(error)
    return cost


def _run_and_measure(command: list[str]) -> tuple[Cost, str | None]:
    """Run a command, and return its cost with its error message, or with None if it succeeds."""
    peak = 0  # bytes
    began = time.perf_counter()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(_POLL_SECONDS)
    cost = Cost(time.perf_counter() - began, peak / 1e6)
    error = process.stderr.read().decode() if process.returncode else None
    return cost, error
