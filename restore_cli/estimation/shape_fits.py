"""The disc, the straight streak and the Gaussian that best explain a picture's spectrum."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from restore_cli.estimation.evidence import Evidence, Misfits
from restore_cli.model.psf import parse_spec

_ECHOES = 5


class ShapeFit(NamedTuple):
    score: float
    misfits: Misfits
    spec: str
    size: float  # the first value of the specification


def fit_shapes(evidence: Evidence, most: int) -> tuple[ShapeFit, ShapeFit, ShapeFit]:
    """A disc, a streak and a Gaussian. None is more than `most` pixels across."""
    most = min(most, evidence.side // 2)

    @functools.cache
    def fit(name: str, size: str, rest: str = "") -> ShapeFit:
        misfits = evidence.misfits(parse_spec(spec := f"{name}:{size}{rest}"))
        return ShapeFit(misfits.whole if name == "gaussian" else misfits.score, misfits, spec, float(size))

    def disk(radius: float) -> ShapeFit:
        return fit("disk", f"{min(radius, most / 2):.3g}")

    def gaussian(sigma: float) -> ShapeFit:
        return fit("gaussian", f"{min(sigma, most / 4):.3g}")

    def motion(length: float, angle: float) -> ShapeFit:
        return fit("motion", f"{min(length, most):.3g}", f",angle={round(angle, 1) % 180:.4g}")

    radius = min(_ladder(1.5, most / 2, 1.1), key=disk)
    sigma = min(_ladder(0.6, most / 4, 1.4), key=gaussian)
    length, angle = min(evidence.echoes(_ECHOES) or [(4, 0)], key=lambda echo: motion(*echo))
    return (
        _walk(disk, [radius], [0.04 * radius]),
        _walk(motion, [length, angle], [0.6, math.degrees(0.6 / length)]),
        _walk(gaussian, [sigma], [0.12 * sigma]),
    )


def _ladder(first: float, last: float, factor: float) -> list[float]:
    return [first * factor**rung for rung in range(1 + max(0, int(math.log(last / first, factor))))]


def _walk(fit: Callable[..., ShapeFit], place: list[float], steps: list[float]) -> ShapeFit:
    """To the best neighbour along any axis, in ever shorter steps."""
    here = np.array(place)
    for share in (1, 1, 0.5, 0.25):
        moves = share * np.diag(steps)
        here = min([here, *(here + moves), *(here - moves)], key=lambda at: fit(*at.tolist()))
    return fit(*here.tolist())
