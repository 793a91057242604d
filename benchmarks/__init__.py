"""Benchmarks of speed, memory and quality: `python -m benchmarks [PART...]`, or `make bench`.

Each part that `__main__` lists is a module whose `main` prints Markdown tables. The other modules make test images
(`scenes`, `specimens`), run solvers (`contest`, `peers`, `process`) and print (`report`). The results are in
docs/benchmarks.md.
"""

import os

# The command itself limits BLAS to one thread. More threads only slow these solvers down, other libraries' too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
