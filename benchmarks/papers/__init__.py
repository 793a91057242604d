"""Repeat the experiments of the five papers with our code: `python -m benchmarks.papers [PART...]`, or `make papers`.

Each paper has a module whose `main` prints its tables, with the published figures in brackets beside ours. The results
are in docs/papers.md.
"""
