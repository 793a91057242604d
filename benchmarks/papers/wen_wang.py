"""Part `wen_wang`: repeat Tables 1 to 4 of Wen and Wang, the paper of `trust-region`.

The paper is "A new trust region algorithm for image restoration", doi:10.1360/03ys0178. Three of scikit-image's
photographs stand in for its aerial ones. The table gives the inner iterations, the outer iterations and the error at
four noise levels, each without a preconditioner ("plain") and with the diagonal one. The error is the norm of the
difference from the sharp image, in grey levels from 0 to 255.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, observe, run
from benchmarks.report import table
from restore_cli import TrustRegion

_SCENES = ("camera", "coins", "gravel")
# By the noise's sigma, a tuple for each image. It holds three pairs (plain, preconditioned): the inner iterations, the
# outer iterations and the error.
_PUBLISHED = {
    0.001: [(41, 35, 3, 5, 4380, 4873), (27, 27, 3, 5, 3118, 3335), (43, 37, 3, 5, 4640, 5196)],
    0.005: [(44, 36, 3, 5, 4627, 4937), (39, 27, 3, 5, 3000, 3393), (45, 38, 3, 5, 4854, 5252)],
    0.01: [(45, 37, 3, 5, 5973, 5444), (47, 37, 4, 5, 5885, 5710), (44, 27, 3, 5, 4775, 3607)],
    0.02: [(69, 48, 5, 6, 11365, 8573), (67, 44, 5, 6, 10653, 7542), (67, 53, 5, 6, 10839, 8687)],
}


def main() -> None:
    """Print the four tables as one."""
    columns = [f"{figure}, {kind}" for figure in ("inner", "outer", "error") for kind in ("plain", "diagonal")]
    table("Tables 1 to 4", ["noise", "image", *columns], _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each noise level and photograph."""
    psf = scenes.psf("gaussian:0.7,size=5")
    for noise_sigma, published in _PUBLISHED.items():
        for name, theirs in zip(_SCENES, published, strict=True):
            sharp = scenes.photograph(256, name)
            data = observe(sharp, psf, "zero", noise_sigma)
            settings = TrustRegion(noise=noise_sigma)
            results = [run(data, psf, "zero", settings, preconditioner=kind) for kind in ("none", "diagonal")]
            inner = [sum(inner_counts(result)) for result in results]
            outer = [len(inner_counts(result)) for result in results]
            errors = [round(255 * np.linalg.norm(result.image - sharp)) for result in results]
            yield [str(noise_sigma), name, *map(beside, [*inner, *outer, *errors], theirs)]
