"""Runs the parts that are asked for, and prints their tables."""

import argparse
import importlib
from collections.abc import Iterable, Sequence

from restore_cli import kernels
from restore_cli.pipeline.machine import usable_cores


def run_parts(package: str, parts: list[str]) -> None:
    parser = argparse.ArgumentParser(f"python -m {package}")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default, all")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    print(f"{usable_cores()} cores, kernels: {kernels.backend()}")
    for part in chosen:
        importlib.import_module(f"{package}.{part}").main()


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as soon as it is known."""
    print(f"\n### {title}\n\n{_line(header)}\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(_line(row), flush=True)


def brief(number: float) -> str:
    """Two significant digits, or all of a whole part."""
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def _line(cells: Sequence[object]) -> str:
    return f"| {' | '.join(brief(cell) if isinstance(cell, float) else str(cell) for cell in cells)} |"
