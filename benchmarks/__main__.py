from benchmarks.report import run_parts

run_parts(
    "benchmarks",
    [
        "quality",
        "photons",
        "skies",
        "volumes",
        "blind",
        "review",
        "whole_runs",
        "race",
        "solvers",
        "conic",
        "stopping",
        "processes",
        "kernels",
    ],
)
