"""Part `bai`: repeat Tables 4.1 and 4.2 of Bai, Huang and Ng, the paper of `halfquad`.

The paper is "Block-triangular preconditioners for systems arising from edge-preserving image restoration". The table
gives the Newton steps and their mean number of CG iterations for each relaxation factor omega of the SSOR
preconditioner, on a 256x256 photograph under two blurs. The paper does not give the penalty's parameters. Its
counts are reproduced when the penalty is nearly quadratic, so we use a large smoothing.
"""

from collections.abc import Iterator
from statistics import mean

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, observe, run, seconds
from benchmarks.report import table
from restore_cli import Halfquad

_NEWTON = Halfquad(potential="log", smoothing=2, weight=5e-4, tol=1e-6, inner_tol=1e-3, max_inner=3000)
_OMEGAS = (None, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8)  # None means no preconditioner
# For each PSF and omega: "3 x 7.3" means 3 Newton steps, with 7.3 CG iterations each on average.
_PUBLISHED = {
    "box:7": ["3 x >200", "3 x 7.3", "3 x 6.3", "3 x 5.0", "3 x 5.0", "3 x 6.0", "3 x 8.0"],
    "gaussian:1.5,size=7": ["3 x >200", "2 x 6.5", "2 x 5.0", "2 x 4.0", "2 x 4.0", "2 x 5.5", "2 x 6.5"],
}


def main() -> None:
    """Print the two tables as one."""
    header = ["omega", "7x7 box", "seconds", "7x7 Gaussian", "seconds"]
    columns = [_column(spec) for spec in _PUBLISHED]
    rows = (
        [str(omega or "no preconditioner"), *box, *gaussian]
        for omega, box, gaussian in zip(_OMEGAS, *columns, strict=True)
    )
    table("Tables 4.1 and 4.2", header, rows)


def _column(spec: str) -> Iterator[list[object]]:
    """Yield the iteration counts and the seconds for each omega, under one PSF."""
    psf = scenes.psf(spec)
    data = observe(scenes.photograph(256), psf, "reflect", noise_sigma=0.001)
    for omega, published in zip(_OMEGAS, _PUBLISHED[spec], strict=True):
        result = run(data, psf, "reflect", _NEWTON, omega=omega, preconditioner="ssor" if omega else "none")
        counts = inner_counts(result)
        yield [beside(f"{len(counts)} x {mean(counts):.1f}", published), seconds(result)]
