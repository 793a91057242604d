"""Lists the likeliest blurs of a photograph, so that a person can choose among them by eye.

The list begins with the blur that the search itself would take. The search and its network can both be wrong, so the
rest is not simply the runners-up: it has the best few of each kind, even of a kind that the network rejects.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, stacked
from restore_cli.stages.psf.blind import shapes
from restore_cli.stages.psf.blind.pyramid import Pyramid
from restore_cli.stages.psf.blind.ranking import Entrant
from restore_cli.stages.psf.blind.search import Search, Watch, psf_of
from restore_cli.stages.psf.blind.shapes import Family, Shape

COUNT = 8  # with the input, these fill a sheet of three by three

_SMALL_DISC_RADII = (1.7, 2.3, 3.1)  # pixels; these continue the search's own ladder downwards
_GAUSSIAN_SIGMAS = (0.8, 1.2, 1.8, 2.7)  # pixels
_MOST_ANGLES = 2  # of proposed lines, along which every length is tried; this bounds the cost
_LEAST_SPAN = 4.5  # pixels; undoing a smaller blur makes little difference to the eye
_RIVAL_SIZES = (0.75, 1.3)  # the sizes of a shape's rivals, as multiples of its own

# Two kernels whose cosine is above this give results that are hard to tell apart. Discs whose radii differ by a tenth
# have 0.91.
_ALIKE = 0.92


def likeliest_blurs(grey: Array, size: int | None, watch: Watch) -> list[Psf]:
    """Return up to `COUNT` distinct blurs for a grey image, which is NaN where a pixel is left out, and is overwritten.

    `size` bounds the blurs, in pixels, and `watch` hears what share of the work is done.
    """
    image = Pyramid(grey)
    search = Search(image, None, size, watch)
    winner = search.best_blur() or search.blur_at_night()
    proposals = search.every_proposal()
    trails = [entrant for entrant in proposals if entrant.shape is None]

    simple = [entrant.shape for entrant in proposals if entrant.shape]
    simple += [shapes.line_like(trail.kernel) for trail in trails]
    # The search often has the direction of a line right and its length wrong.
    angles = [shape.angle for shape in simple if shape.family == "motion"]
    for angle in (shapes.softest_angle(image.richest_crop(1, 0)[0]), *angles[:_MOST_ANGLES]):
        simple += shapes.ladders(angle)
    simple += [Shape("disk", radius) for radius in _SMALL_DISC_RADII]
    simple += [Shape("gaussian", sigma) for sigma in _GAUSSIAN_SIGMAS]
    watch(0.8)
    # A score orders by the expected gain, and where no gain is expected by the real share of the change.
    ranked = sorted(
        (shape for shape in dict.fromkeys(simple) if shape.span <= search.bound),
        key=lambda shape: search.contest.score(shape.kernel()),
        reverse=True,
    )
    discs = _best_of_each_octave(ranked, "disk")
    lines = _best_of_each_octave(ranked, "motion")
    gaussians = _best_of_each_octave(ranked, "gaussian")

    rivals = []
    if winner and winner.shape:
        rivals = [replace(winner.shape, size=factor * winner.shape.size) for factor in _RIVAL_SIZES]
    in_order = [
        *([winner] if winner else []),
        *trails[:1],
        *map(Entrant.of, [*discs[:1], *lines[:1], *rivals, *lines[1:2]]),
        *trails[1:2],
        *map(Entrant.of, [*lines[2:3], *discs[1:2], *gaussians[:1], *ranked]),
    ]
    return [psf_of(entrant) for entrant in _distinct(in_order)]


def _best_of_each_octave(ranked: Iterable[Shape], family: Family) -> list[Shape]:
    """Keep the first shape of a family in each octave of size, and none that is too small to see.

    Where the network rejects every blur it prefers the smallest, and these would otherwise fill the list.
    """
    best: dict[int, Shape] = {}
    for shape in ranked:
        if shape.family == family and shape.span >= _LEAST_SPAN:
            best.setdefault(int(math.log2(shape.span / _LEAST_SPAN)), shape)
    return list(best.values())


def _distinct(entrants: Iterable[Entrant]) -> list[Entrant]:
    """Keep the first `COUNT` entrants that are unlike all before them."""
    kept: list[Entrant] = []
    for entrant in entrants:
        if len(kept) < COUNT and all(_cosine(entrant.kernel, other.kernel) < _ALIKE for other in kept):
            kept.append(entrant)
    return kept


def _cosine(one: Array, other: Array) -> float:
    first, second = stacked([one, other])
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second)))
