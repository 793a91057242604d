"""Run the benchmarks that the command line names, and print their results as Markdown tables."""

import argparse
import importlib
from collections.abc import Iterable, Sequence

from restore_cli import kernels
from restore_cli.pipeline.machine import usable_cores


def run_parts(package: str, parts: list[str]) -> None:
    """Run the `parts` that the command line names, or else all. A part is a module of `package` that has a `main`."""
    parser = argparse.ArgumentParser(f"python -m {package}")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"one of {', '.join(parts)}; by default, all")
    chosen = parser.parse_args().parts or parts
    unknown = set(chosen) - set(parts)
    if unknown:
        parser.error(f"There is no part named {unknown.pop()}. The parts are {', '.join(parts)}.")
    print(f"{usable_cores()} cores, kernels: {kernels.backend()}")
    for part in chosen:
        importlib.import_module(f"{package}.{part}").main()


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is computed. Floats are rounded by `brief`."""
    print(f"\n### {title}\n\n{_markdown_row(header)}\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(_markdown_row(row), flush=True)


def brief(number: float) -> str:
    """Format a number to two significant digits, or as a whole number if it rounds to 10 or more."""
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def _markdown_row(cells: Sequence[object]) -> str:
    texts = [brief(cell) if isinstance(cell, float) else str(cell) for cell in cells]
    return f"| {' | '.join(texts)} |"
