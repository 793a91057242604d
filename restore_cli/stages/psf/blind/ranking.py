"""Finds the blur with the greatest merit: the gain that a `Contest` expects of it, raised by any other evidence."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from restore_cli.kernels import Array, thread_count
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.psf.blind import shapes
from restore_cli.stages.psf.blind.contest import Contest
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.pyramid import Pyramid
from restore_cli.stages.psf.blind.shapes import Shape

# A blur that is shorter than this many pixels is much like a sharp photograph's own softness, which the network would
# gladly remove. So it counts only with this much evidence, in nats a pixel. Both were chosen by trial.
_SLIGHT_BLUR = 7
SOME_EVIDENCE = 0.04

# So does a blur so wide that the image's steepest edges would have to be steps of more than this, in units of its whole
# range. Otherwise any round object, such as a planet, could pass for a point that is out of focus.
_MOST_CONTRAST = 1.1

# A real straight blur nearly always shows in the spectrum, and a scene's own stripes resemble one. So a line without
# evidence must be mostly real. Chosen by trial on real photographs.
_LEAST_REAL_FOR_A_LINE = 0.6

_MERIT_PER_NAT = 10  # each nat of evidence raises the merit by this share; chosen by trial


class Entrant(NamedTuple):
    """A candidate blur."""

    kernel: Array
    evidence: float  # the criterion's gain, for a blur that the image's own edges or spectrum have proposed
    shape: Shape | None = None  # unless it is non-parametric

    @classmethod
    def of(cls, shape: Shape, evidence: float = 0.0) -> "Entrant":
        return cls(shape.kernel(), evidence, shape)


def best_blur(
    contest: Contest,
    criterion: Criterion,
    proposals: Sequence[Entrant],
    image: Pyramid,
    bound: int,
    watch: Callable[[float], None],
) -> Entrant | None:
    """Return the best of the proposals and of all simple shapes within `bound` pixels, or None if none would help."""
    evidence_for = {entrant.shape: entrant.evidence for entrant in proposals if entrant.shape}
    kernels = [entrant for entrant in proposals if entrant.shape is None]
    merits: dict[str, float] = {}

    def merit_of_shape(shape: Shape) -> float:
        if shape.span > min(bound, shapes.WIDEST_SPAN):
            return 0.0
        return _merit(contest, criterion, Entrant.of(shape, evidence_for.get(shape, 0.0)))

    def best_of(rivals: Iterable[Shape]) -> Shape:
        watch(0.7)
        by_spec = {shape.spec: shape for shape in rivals}
        unscored = [spec for spec in by_spec if spec not in merits]
        with ThreadPoolExecutor(thread_count()) as pool:
            merits.update(zip(unscored, pool.map(merit_of_shape, map(by_spec.get, unscored)), strict=True))
        return by_spec[max(by_spec, key=merits.__getitem__)]

    lines = [shapes.line_like(entrant.kernel) for entrant in kernels]
    shape = best_of([*evidence_for, *lines, *shapes.ladders(shapes.softest_angle(image.richest_crop(1, 0)[0]))])
    if merits[shape.spec] > 0:
        shape = shapes.climb(shape, best_of)

    winner, best_merit = Entrant.of(shape, evidence_for.get(shape, 0.0)), merits[shape.spec]
    for entrant in kernels:
        merit = _merit(contest, criterion, entrant)
        if merit > best_merit:
            winner, best_merit = entrant, merit
    return winner if best_merit > 0 else None


def _merit(contest: Contest, criterion: Criterion, entrant: Entrant) -> float:
    is_unsupported = entrant.evidence < SOME_EVIDENCE
    if is_unsupported:
        is_slight = length_of(entrant.kernel) < _SLIGHT_BLUR
        if is_slight or criterion.log_contrast(entrant.kernel) > math.log(_MOST_CONTRAST):
            return 0.0
    score = contest.score(entrant.kernel)
    is_line = entrant.shape is not None and entrant.shape.family == "motion"
    if is_unsupported and is_line and score.real < _LEAST_REAL_FOR_A_LINE:
        return 0.0
    return score.benefit * (1 + _MERIT_PER_NAT * max(entrant.evidence, 0))
