"""Wen and Wang: Tables 1 to 4, on three photographs in place of their aerial ones."""

from collections.abc import Iterator

import numpy as np

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, observe, run
from benchmarks.report import table
from restore_cli import TrustRegion

_SCENES = ("camera", "coins", "gravel")
# By noise level and image: inner iterations, outer iterations and error, each plain and preconditioned.
_PUBLISHED = {
    0.001: [(41, 35, 3, 5, 4380, 4873), (27, 27, 3, 5, 3118, 3335), (43, 37, 3, 5, 4640, 5196)],
    0.005: [(44, 36, 3, 5, 4627, 4937), (39, 27, 3, 5, 3000, 3393), (45, 38, 3, 5, 4854, 5252)],
    0.01: [(45, 37, 3, 5, 5973, 5444), (47, 37, 4, 5, 5885, 5710), (44, 27, 3, 5, 4775, 3607)],
    0.02: [(69, 48, 5, 6, 11365, 8573), (67, 44, 5, 6, 10653, 7542), (67, 53, 5, 6, 10839, 8687)],
}


def main() -> None:
    columns = [f"{figure}, {kind}" for figure in ("inner", "outer", "error") for kind in ("plain", "diagonal")]
    table("Tables 1 to 4", ["noise", "image", *columns], _rows())


def _rows() -> Iterator[list[object]]:
    psf = scenes.psf("gaussian:0.7,size=5")
    for level, published in _PUBLISHED.items():
        for name, theirs in zip(_SCENES, published, strict=True):
            sharp = scenes.photograph(256, name)
            data = observe(sharp, psf, "zero", level)
            pair = [run(data, psf, "zero", TrustRegion(noise=level, preconditioner=p)) for p in ("none", "diagonal")]
            ours = [measure(inner_counts(result)) for measure in (sum, len) for result in pair]
            ours += [round(255 * np.linalg.norm(result.image - sharp)) for result in pair]
            yield [str(level), name, *map(beside, ours, theirs)]
