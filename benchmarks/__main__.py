"""Run the benchmarks that the command line names, or all of them in this order."""

from benchmarks.report import run_parts

run_parts(
    "benchmarks",
    [
        "real",
        "quality",
        "photons",
        "skies",
        "volumes",
        "pairs",
        "blind",
        "fields",
        "review",
        "whole_runs",
        "race",
        "solvers",
        "conic",
        "stopping",
        "processes",
        "sizes",
        "memory",
        "stores",
        "kernels",
    ],
)
