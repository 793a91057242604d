"""Lists the likeliest blurs of a photograph, so that a person can choose among them by eye.

The list begins with the blur that the automatic search (search.py) would choose. That search can be wrong, and so can
the confidence network, which scores each blur by the expected fall in the image's error. The rest of the list is
therefore not simply the runners-up. It has the best few of each kind, even of a kind that the network rejects. The
kinds are non-parametric kernels and the three families of shapes: discs, lines and Gaussians.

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

COUNT = 8  # with the unrestored image, these fill a contact sheet of three by three

_SMALL_DISC_RADII = (1.7, 2.3, 3.1)  # pixels; these extend the radii of `shapes.starting_shapes` downwards
_GAUSSIAN_SIGMAS = (0.8, 1.2, 1.8, 2.7)  # pixels
_MOST_ANGLES = 2  # every length of line is tried at the angles of this many proposed lines
_LEAST_SPAN = 4.5  # pixels; undoing a smaller blur makes little difference to the eye
_WINNER_RESIZINGS = (0.75, 1.3)  # if the search chooses a shape, it is also listed at these multiples of its size

# Two kernels give results that are hard to tell apart if their cosine similarity is above this. For two discs whose
# radii differ by a tenth, it is 0.91.
_ALIKE_COSINE = 0.92

_PROGRESS_BEFORE_SCORING = 0.8  # the share of the work that is reported as done


def likeliest_blurs(grey: Array, size: int | None, watch: Watch) -> list[Psf]:
    """Return up to `COUNT` distinct blurs for a grey image.

    `grey` is NaN where a pixel is left out, and this function overwrites it. `size` is the longest side that a blur may
    have, in pixels. `watch` is called with the share of the work that is done.
    """
    image = GreyPyramid(grey)
    search = Search(image, linear=None, size=size, watch=watch)
    winner = search.best_blur() or search.blur_at_night()
    proposals = search.every_proposal()
    nonparametric = [candidate for candidate in proposals if candidate.shape is None]

    to_try = _shapes_to_try(image, proposals)
    watch(_PROGRESS_BEFORE_SCORING)
    # A score is the pair (expected fall in the error, share of the restoration's change that seems to be true detail).
    # The first is 0 for every shape that the network rejects, and the second then breaks the tie.
    ranked = sorted(
        (shape for shape in dict.fromkeys(to_try) if shape.span <= search.bound),
        key=lambda shape: search.contest.score(shape.kernel()),
        reverse=True,
    )
    discs = _best_of_each_octave(ranked, "disk")
    lines = _best_of_each_octave(ranked, "motion")
    gaussians = _best_of_each_octave(ranked, "gaussian")

    resized_winners = []
    if winner and winner.shape:
        resized_winners = [replace(winner.shape, size=factor * winner.shape.size) for factor in _WINNER_RESIZINGS]
    # The order alternates between the kinds, so that the first few are varied. Slices allow for empty lists.
    in_order = [
        *([winner] if winner else []),
        *nonparametric[:1],
        *map(Candidate.of, [*discs[:1], *lines[:1], *resized_winners, *lines[1:2]]),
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
    crop, _ = image.richest_crop(zoom=1)
    for angle in (shapes.softest_angle(crop), *angles[:_MOST_ANGLES]):
        tried += shapes.starting_shapes(angle)
    tried += [Shape("disk", radius) for radius in _SMALL_DISC_RADII]
    tried += [Shape("gaussian", sigma) for sigma in _GAUSSIAN_SIGMAS]
    return tried


def _best_of_each_octave(ranked: Iterable[Shape], family: Family) -> list[Shape]:
    """Keep the first shape of a family in each octave of size, and none that is too small to see.

    Where the network rejects every blur it prefers the smallest, so small shapes would otherwise fill the list.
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
        if len(kept) < COUNT and all(_cosine(candidate.kernel, other.kernel) < _ALIKE_COSINE for other in kept):
            kept.append(candidate)
    return kept


def _cosine(one: Array, other: Array) -> float:
    """Return the cosine similarity of two kernels, with their origins aligned."""
    first, second = stacked([one, other])  # padded to one shape
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second)))
