"""Ranks candidate blurs, and searches the discs and lines of every size for a better one.

    merit  =  benefit (1 + c max(evidence, 0))

where

    benefit    the fall in the mean squared error that the confidence network expects from undoing the blur (contest.py)
    evidence   how much likelier the image is under the blur than under none, in nats per pixel (criterion.py)
    c          a constant

Three kinds of blur are known to fool the network: slight blurs, blurs that imply impossibly strong edges, and most
straight lines. Their merit is 0 unless their evidence reaches `SOME_EVIDENCE`.

A shape is a disc, a line or a Gaussian. A proposal is a candidate that was fitted to the image's edges or spectrum.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from restore_cli.kernels import Array, thread_count
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.psf.blind import shapes
from restore_cli.stages.psf.blind.contest import Contest
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from restore_cli.stages.psf.blind.shapes import Shape

# A blur that is shorter than this many pixels is much like a sharp photograph's own softness, and the network
# rewards removing that softness. Such a blur therefore needs `SOME_EVIDENCE`. Both constants were chosen by trial.
_SLIGHT_BLUR = 7
SOME_EVIDENCE = 0.04  # nats per pixel

# A blur also needs `SOME_EVIDENCE` if it implies sharp edges of more than this many times the image's range of values.
# Otherwise any round object, such as a planet, could pass for a point that is out of focus.
_MOST_CONTRAST = 1.1

# A real straight blur nearly always shows in the spectrum, whereas stripes in the scene can fool the network. So a
# line without `SOME_EVIDENCE` counts only if the network takes at least this share of the restoration's change for true
# detail. Chosen by trial on real photographs.
_LEAST_REAL_SHARE_OF_LINE = 0.6

_MERIT_PER_NAT = 10  # c in the formula above; chosen by trial

_PROGRESS = 0.7  # the share of the blind search that is reported as done during the ranking


class Candidate(NamedTuple):
    """A candidate blur."""

    kernel: Array
    evidence: float  # in nats per pixel; 0 if it has not been measured
    shape: Shape | None = None  # None for a non-parametric kernel
    is_of_print: bool = False  # whether the kernel was found by taking the image for a page of print

    @classmethod
    def of(cls, shape: Shape, evidence: float = 0.0) -> "Candidate":
        """Make the candidate of a disc, a line or a Gaussian."""
        return cls(shape.kernel(), evidence, shape)


def best_blur(
    contest: Contest,
    criterion: Criterion,
    proposals: Sequence[Candidate],
    image: GreyPyramid,
    bound: int,
    watch: Callable[[float], None],
) -> Candidate | None:
    """Return the best of the proposals and of all simple shapes within `bound` pixels, or None if none would help.

    `watch` is called with the share of the whole blind search that is done.
    """
    evidence_for = {candidate.shape: candidate.evidence for candidate in proposals if candidate.shape}
    nonparametric = [candidate for candidate in proposals if candidate.shape is None]
    merits: dict[str, float] = {}  # of the shapes that have been scored, by their `spec`

    def merit_of_shape(shape: Shape) -> float:
        """Return a shape's merit, or 0 if it is too large."""
        if shape.span > min(bound, shapes.WIDEST_SPAN):
            return 0.0
        return _merit(contest, criterion, Candidate.of(shape, evidence_for.get(shape, 0.0)))

    def best_of(rivals: Iterable[Shape]) -> Shape:
        """Return the shape with the greatest merit. Each is scored only once."""
        watch(_PROGRESS)
        by_spec = {shape.spec: shape for shape in rivals}
        unscored = [spec for spec in by_spec if spec not in merits]
        with ThreadPoolExecutor(thread_count()) as pool:
            merits.update(zip(unscored, pool.map(merit_of_shape, map(by_spec.get, unscored)), strict=True))
        return by_spec[max(by_spec, key=merits.__getitem__)]

    # The search starts from the proposed shapes, a line like each non-parametric kernel, and discs and lines of every
    # size. Those last lines run in the direction along which the image's most detailed crop changes least.
    lines = [shapes.line_like(candidate.kernel) for candidate in nonparametric]
    crop, _ = image.richest_crop(zoom=1)
    proposed_shapes = evidence_for.keys()
    shape = best_of([*proposed_shapes, *lines, *shapes.starting_shapes(shapes.softest_angle(crop))])
    if merits[shape.spec] > 0:
        shape = shapes.climb(shape, best_of)  # a local search among shapes of a similar size and angle

    winner = Candidate.of(shape, evidence_for.get(shape, 0.0))
    best_merit = merits[shape.spec]
    for candidate in nonparametric:
        merit = _merit(contest, criterion, candidate)
        if merit > best_merit:
            winner = candidate
            best_merit = merit
    return winner if best_merit > 0 else None


def _merit(contest: Contest, criterion: Criterion, candidate: Candidate) -> float:
    """Return a candidate's merit, or 0 if it is of a suspect kind and lacks evidence."""
    lacks_evidence = candidate.evidence < SOME_EVIDENCE
    if lacks_evidence:
        is_slight = length_of(candidate.kernel) < _SLIGHT_BLUR
        if is_slight or criterion.log_contrast(candidate.kernel) > math.log(_MOST_CONTRAST):
            return 0.0
    score = contest.score(candidate.kernel)
    is_line = candidate.shape is not None and candidate.shape.family == "motion"
    if lacks_evidence and is_line and score.real_share < _LEAST_REAL_SHARE_OF_LINE:
        return 0.0
    return score.benefit * (1 + _MERIT_PER_NAT * max(candidate.evidence, 0))
