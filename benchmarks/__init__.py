"""Measurements of speed, memory and quality. Each part prints Markdown tables; docs/benchmarks.md has the results."""

import os

# As in the command itself: BLAS threads only get in the way, of the peers too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
