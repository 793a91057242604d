"""Runs whole processes in a scratch folder, and measures them from outside."""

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


class Cost(NamedTuple):
    seconds: float
    megabytes: float


@contextmanager
def scratch() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def python(*arguments: str, repeats: int = 1) -> Cost:
    """The median time, and the peak resident memory."""
    costs = [_once([sys.executable, *arguments]) for _ in range(repeats)]
    return Cost(statistics.median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def restore(line: str, repeats: int = 1) -> Cost:
    return python("-m", "restore_cli", *line.split(), repeats=repeats)


def restore_or_fail(line: str) -> tuple[Cost, str | None]:
    """Run a command that may be refused, and return its cost with its error message, if any."""
    return _measured([sys.executable, "-m", "restore_cli", *line.split()])


def log_of(output: str) -> dict[str, Any]:
    return json.loads(Path(f"{output}.json").read_text())


def _once(command: list[str]) -> Cost:
    cost, error = _measured(command)
    if error is not None:
        raise RuntimeError(error)
    return cost


def _measured(command: list[str]) -> tuple[Cost, str | None]:
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    cost = Cost(time.perf_counter() - began, peak / 1e6)
    return cost, process.stderr.read().decode() if process.returncode else None
