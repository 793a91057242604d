"""The disc, the straight streak and the Gaussian that best explain a picture's spectrum."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from restore_cli.model.psf import parse_spec
from restore_cli.stages.psf.blind.evidence import Evidence

_ECHOES = 5


class _Fit(NamedTuple):
    misfit: float
    spec: str


def fit_shapes(evidence: Evidence, most: float, zoom: int) -> list[str]:
    """The specifications of a disc, a streak and a Gaussian, of at most `most` pixels. The evidence is shrunk."""
    most = min(most / zoom, evidence.side // 2)

    @functools.cache
    def fit(name: str, size: float, rest: str = "") -> _Fit:
        misfits = evidence.misfits(parse_spec(f"{name}:{size:.3g}{rest}"))
        return _Fit(misfits.whole if name == "gaussian" else misfits.score, f"{name}:{zoom * size:.3g}{rest}")

    def disk(radius: float) -> _Fit:
        return fit("disk", min(radius, most / 2))

    def gaussian(sigma: float) -> _Fit:
        return fit("gaussian", min(sigma, most / 4))

    def motion(length: float, angle: float) -> _Fit:
        return fit("motion", min(length, most), f",angle={round(angle, 1) % 180:.4g}")

    radius = min(_ladder(1.5, most / 2, 1.1), key=disk)
    sigma = min(_ladder(0.6, most / 4, 1.4), key=gaussian)
    length, angle = min(evidence.echoes(_ECHOES) or [(4, 0)], key=lambda echo: motion(*echo))
    return [
        _walk(disk, [radius], [0.04 * radius]),
        _walk(motion, [length, angle], [0.6, math.degrees(0.6 / length)]),
        _walk(gaussian, [sigma], [0.12 * sigma]),
    ]


def _ladder(first: float, last: float, factor: float) -> list[float]:
    return [first * factor**rung for rung in range(1 + max(0, int(math.log(last / first, factor))))]


def _walk(fit: Callable[..., _Fit], place: list[float], steps: list[float]) -> str:
    """To the best neighbour along any axis, in ever shorter steps."""
    here = np.array(place)
    for share in (1, 1, 0.5, 0.25):
        moves = share * np.diag(steps)
        here = min([here, *(here + moves), *(here - moves)], key=lambda at: fit(*at.tolist()))
    return fit(*here.tolist()).spec
