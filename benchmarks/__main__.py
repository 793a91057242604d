from benchmarks.report import run_parts

run_parts("benchmarks", ["race", "conic", "sizes", "memory_speed", "processes", "quality", "stopping"])
