"""Fits a disc, a straight line and a Gaussian to an image's power spectrum.

A disc or a Gaussian starts from the best of a few sizes, and a line from a dip in the cepstrum. A short pattern search
then refines each. Sizes are in the pixels of the spectrum's image, and angles in degrees. The constants are heuristics.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from restore_cli.model.psf import parse_spec
from restore_cli.stages.psf.blind.power_spectrum import PowerSpectrum
from restore_cli.stages.psf.blind.shapes import geometric_sizes

# The starting sizes are a geometric series, from the least one up to the bound.
_LEAST_RADIUS = 1.5  # pixels
_RADIUS_RATIO = 1.1
_LEAST_SIGMA = 0.6  # pixels
_SIGMA_RATIO = 1.4

_STARTING_LINES = 5  # the number of the cepstrum's dips that are tried
_DEFAULT_LINE = (4, 0)  # the length and angle to start from if the cepstrum has no dip

# The first steps of the pattern search.
_RADIUS_STEP = 0.04  # of the radius
_SIGMA_STEP = 0.12  # of the sigma
_LINE_STEP = 0.6  # pixels by which the line's end moves, along the line or across it
_STEP_FACTORS = (1, 1, 0.5, 0.25)  # the search has four rounds, whose steps are these multiples of the first


class _Fit(NamedTuple):
    """One shape that has been tried. Fits compare by their misfit, so `min` finds the best."""

    misfit: float
    spec: str  # as `--psf` takes it, at the image's full size


def fit_shapes(spectrum: PowerSpectrum, bound: float, zoom: int) -> list[str]:
    """Return the `--psf` specifications of the best disc, line and Gaussian, in that order.

    `spectrum` is that of the image at 1 / `zoom` of its size. The results, and the `bound` on their extent, are in
    pixels at full size.
    """
    bound = min(bound / zoom, spectrum.side // 2)
    most_radius = bound / 2
    most_sigma = bound / 4  # a Gaussian's extent is taken to be four sigmas

    @functools.cache
    def fit(family: str, size: float, other_keys: str = "") -> _Fit:
        """Measure the misfit of one shape. `other_keys` ends its specification, as in ",angle=30"."""
        misfits = spectrum.misfits(parse_spec(f"{family}:{size:.3g}{other_keys}"))
        # `combined` gives extra weight to the ripples that a blur's zeros cause. A Gaussian has no zeros.
        misfit = misfits.whole if family == "gaussian" else misfits.combined
        return _Fit(misfit, f"{family}:{zoom * size:.3g}{other_keys}")

    def disc(radius: float) -> _Fit:
        return fit("disk", min(radius, most_radius))

    def gaussian(sigma: float) -> _Fit:
        return fit("gaussian", min(sigma, most_sigma))

    def line(length: float, angle: float) -> _Fit:
        return fit("motion", min(length, bound), f",angle={round(angle, 1) % 180:.4g}")

    radius = min(geometric_sizes(_LEAST_RADIUS, _RADIUS_RATIO, most_radius), key=disc)
    sigma = min(geometric_sizes(_LEAST_SIGMA, _SIGMA_RATIO, most_sigma), key=gaussian)
    length, angle = min(spectrum.cepstral_dips(_STARTING_LINES) or [_DEFAULT_LINE], key=lambda dip: line(*dip))
    return [
        _pattern_search(disc, [radius], [_RADIUS_STEP * radius]),
        _pattern_search(line, [length, angle], [_LINE_STEP, math.degrees(_LINE_STEP / length)]),
        _pattern_search(gaussian, [sigma], [_SIGMA_STEP * sigma]),
    ]


def _pattern_search(fit: Callable[..., _Fit], start: list[float], steps: list[float]) -> str:
    """Move to the best neighbour along any one parameter, in ever shorter steps, and return the last specification."""
    best = np.array(start)
    for factor in _STEP_FACTORS:
        moves = factor * np.diag(steps)
        best = min([best, *(best + moves), *(best - moves)], key=lambda parameters: fit(*parameters.tolist()))
    return fit(*best.tolist()).spec
