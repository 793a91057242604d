"""Benchmarks of speed, memory and quality: `python -m benchmarks [PART...]`, or `make bench`.

A part is one benchmark: a module whose `main` prints Markdown tables. `__main__` lists the parts. The other modules
make test images (`scenes`, `specimens`), run solvers (`contest`, `peers`, `process`) and print the tables (`report`).
The results are in docs/benchmarks.md.
"""

import os

# Limit BLAS to one thread, as the `restore` command does. More threads slow down every solver that is timed here.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
