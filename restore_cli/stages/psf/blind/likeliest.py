"""Lists the likeliest blurs of a photograph, so that a person can choose among them by eye.

The list begins with the blur that the search itself would take. The search can be wrong, and so can the
confidence network, which scores each blur by the improvement that it expects. The rest of the list is therefore not
simply the runners-up: it has the best few of each kind, even of a kind that the network rejects.

The constants are heuristics.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, stacked
from restore_cli.stages.psf.blind import shapes
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from restore_cli.stages.psf.blind.ranking import Candidate
from restore_cli.stages.psf.blind.search import Search, Watch, psf_of
from restore_cli.stages.psf.blind.shapes import Family, Shape

COUNT = 8  # with the input, these fill a sheet of three by three

_SMALL_DISC_RADII = (1.7, 2.3, 3.1)  # pixels; these continue the search's own series downwards
_GAUSSIAN_SIGMAS = (0.8, 1.2, 1.8, 2.7)  # pixels
_MOST_ANGLES = 2  # of proposed lines, along which every length is tried; this bounds the cost
_LEAST_SPAN = 4.5  # pixels; undoing a smaller blur makes little difference to the eye
_RIVAL_SIZES = (0.75, 1.3)  # the sizes of a shape's rivals, as multiples of its own

# Two kernels give results that are hard to tell apart if their cosine similarity is above this. For two discs whose
# radii differ by a tenth, it is 0.91.
_ALIKE = 0.92

_PROGRESS_BEFORE_SCORING = 0.8  # the share of the work that is reported as done


def likeliest_blurs(grey: Array, size: int | None, watch: Watch) -> list[Psf]:
    """Return up to `COUNT` distinct blurs for a grey image, which is NaN where a pixel is left out, and is overwritten.

    `size` bounds the blurs, in pixels, and `watch` is called with the share of the work that is done.
    """
    image = GreyPyramid(grey)
    search = Search(image, None, size, watch)
    winner = search.best_blur() or search.blur_at_night()
    proposals = search.every_proposal()
    nonparametric = [candidate for candidate in proposals if candidate.shape is None]

    simple = _shapes_to_try(image, proposals)
    watch(_PROGRESS_BEFORE_SCORING)
    # Scores compare by the expected improvement. Ties, as at zero, go by the share of the change that is true detail.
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
    # The best of each kind comes before the second best of any. Slices allow for a kind that has too few.
    in_order = [
        *([winner] if winner else []),
        *nonparametric[:1],
        *map(Candidate.of, [*discs[:1], *lines[:1], *rivals, *lines[1:2]]),
        *nonparametric[1:2],
        *map(Candidate.of, [*lines[2:3], *discs[1:2], *gaussians[:1], *ranked]),
    ]
    return [psf_of(candidate) for candidate in _distinct(in_order)]


def _shapes_to_try(image: GreyPyramid, proposals: list[Candidate]) -> list[Shape]:
    """Return the proposed shapes, a line like each proposed kernel, and discs, lines and Gaussians of many sizes."""
    tried = [proposal.shape for proposal in proposals if proposal.shape]
    tried += [shapes.line_like(proposal.kernel) for proposal in proposals if proposal.shape is None]
    # The search often has the direction of a line right and its length wrong.
    angles = [shape.angle for shape in tried if shape.family == "motion"]
    crop, _ = image.richest_crop(1)
    for angle in (shapes.softest_angle(crop), *angles[:_MOST_ANGLES]):
        tried += shapes.starting_shapes(angle)
    tried += [Shape("disk", radius) for radius in _SMALL_DISC_RADII]
    tried += [Shape("gaussian", sigma) for sigma in _GAUSSIAN_SIGMAS]
    return tried


def _best_of_each_octave(ranked: Iterable[Shape], family: Family) -> list[Shape]:
    """Keep the first shape of a family in each octave of size, and none that is too small to see.

    Where the network rejects every blur it prefers the smallest, and these would otherwise fill the list.
    """
    best: dict[int, Shape] = {}
    for shape in ranked:
        if shape.family == family and shape.span >= _LEAST_SPAN:
            best.setdefault(int(math.log2(shape.span / _LEAST_SPAN)), shape)
    return list(best.values())


def _distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Keep the first `COUNT` candidates that are unlike all before them."""
    kept: list[Candidate] = []
    for candidate in candidates:
        if len(kept) < COUNT and all(_cosine(candidate.kernel, other.kernel) < _ALIKE for other in kept):
            kept.append(candidate)
    return kept


def _cosine(one: Array, other: Array) -> float:
    first, second = stacked([one, other])
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second)))
