from benchmarks.report import run_parts

run_parts(
    "benchmarks",
    [
        "quality",
        "photons",
        "volumes",
        "blind",
        "whole_runs",
        "race",
        "solvers",
        "conic",
        "stopping",
        "processes",
        "kernels",
    ],
)
