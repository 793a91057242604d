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
