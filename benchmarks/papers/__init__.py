"""Repeat the experiments of the five papers that the methods come from, with our code.

Run `python -m benchmarks.papers [PART...]`, or `make papers`. Each paper has a module, or "part", whose `main` prints
its tables, with the published figures in brackets beside ours. The results are in docs/papers.md.
"""
