"""Repeat the experiments of the papers that the command line names, or of all five."""

from benchmarks.report import run_parts

run_parts("benchmarks.papers", ["fu", "wen_wang", "bai", "krishnan", "chen"])
