from benchmarks.report import run_parts

run_parts("benchmarks.papers", ["fu", "wen_wang", "bai", "krishnan", "chen"])
