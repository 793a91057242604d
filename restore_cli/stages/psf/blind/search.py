"""Estimates the blur of a photograph from the photograph alone: propose, measure, and keep only what helps.

1. Propose. The image's edges give a non-parametric kernel, and its spectrum a disc, a line and a Gaussian. The
   `criterion` says how much likelier the image is under each.
2. Measure. The confidence network says how much it expects a blur to gain: see `contest`. A proposal with plain
   evidence is taken if the network agrees. An image that is sharp where it matters is left alone. In any other, the
   proposals compete with discs and lines of every size, and with no blur at all: see `ranking`.
3. A dark image in which that finds nothing is searched again, since lamps mislead both steps. Their clipped light
   obeys no blur, and the thin `streaks` that they draw look sharp.
4. Where no one kernel is plainly right, a camera that rolls is tried too. See `rotation`.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, prepare_psf
from restore_cli.model.psf.field import Grid, node_places
from restore_cli.model.psf.figures import length_of
from restore_cli.model.psf.record import USUAL_ERROR
from restore_cli.stages.psf.blind.contest import Contest
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.free_kernel import EDGE_SOFTNESS, enlarged, finished, free_kernel, through_grain
from restore_cli.stages.psf.blind.pyramid import Pyramid
from restore_cli.stages.psf.blind.ranking import SOME_EVIDENCE, Entrant, best_blur
from restore_cli.stages.psf.blind.rotation import Rotation
from restore_cli.stages.psf.blind.shape_fits import fit_shapes
from restore_cli.stages.psf.blind.shapes import Shape
from restore_cli.stages.psf.blind.streaks import kernel_of_streaks

Watch = Callable[[float], None]

_LARGEST_BLUR = 200  # pixels, unless `blind:size=` says otherwise
_IMAGE_PER_BLUR = 3  # a blur of more than a third of the image leaves too little to estimate it from

# If a blur may be this many pixels wide, the spectrum is also fitted on an image that is shrunk by this factor.
_WIDE_BLUR = 100
_WIDE_ZOOM = 3

# The criterion's gain for the leading proposal, in nats a pixel, and the real share that the network finds in it. With
# plain evidence and a confirming share it is taken at once. With fair evidence it stands unless it is refuted, or has a
# clear rival. All five were chosen by trial on real photographs.
_PLAIN_EVIDENCE = 0.11
_FAIR_EVIDENCE = 0.06
_CONFIRMED = 0.3
_NOT_REFUTED = 0.17
_CLEAR_RIVAL = 0.55

# The range of a Gaussian's sigma, in pixels. A narrower one is a lens's usual softness. A wider one gained far less on
# real defocus than the network expected, and far less than a disc.
_GAUSSIAN_SIGMAS = (0.9, 5.0)

# An image is sharp where it matters if the sharpest quarter of its detail has less blurredness than this. It lies
# between the values of photographs with a subject in focus and those of photographs that were blurred all over. A
# leading proposal overrules it, since at night the ends of light trails look sharp.
_SHARP_ENOUGH = 0.12

# An image whose edges are this abrupt at half its size is nearly sharp, and its blur is likely to be this short.
_ABRUPT = 0.43
_SHORT_BLUR = 11  # pixels
_MODEST_BLUR = 28  # the bound of a second search, after a long kernel that the network rejects

_LONGEST_ON_PAPER = 40  # pixels
_GRAINY = 0.02  # of white; so much noise hides the true kernel from the criterion
_TRAILS_IN_CONTEST = 2  # finishing each takes a few tenths of a second

# A blur that varies is most nearly one in the middle, so parts of these sides are searched too, for a short kernel.
_MIDDLE_SIDES = (128, 176)
_LONGEST_IN_MIDDLE = 32
_LEAST_IMAGE_PER_MIDDLE = 1.75

# A rolling camera is kept if it leads one kernel by this gain, and moves a corner by this many pixels. Both lie
# between the values of simulated rolls and those of photographs without one.
_ROLL_LEAD = 0.006
_LEAST_ROLL = 0.9
_ROLL_NODES = 7  # along each side of its grid

_USUAL_LENGTH = 26  # pixels; the relative error of a longer kernel grows in proportion
_FAINT = 0.01  # of a kernel's peak; fainter pixels do not count towards its extent
_KINDS = {"disk": "defocus", "motion": "straight motion", "gaussian": "Gaussian blur"}


class _Trail(NamedTuple):
    """A non-parametric kernel as its search leaves it."""

    kernel: Array
    zoom: float  # how many of the image's pixels one of its own is
    bound: int  # the most pixels that it was allowed
    evidence: float  # the criterion's gain


def estimate_blur(
    grey: Array, light: Array | None, size: int | None, grid: Grid | Literal["auto"] | None, watch: Watch
) -> Psf:
    """Estimate the blur of a grey image, which is NaN where a pixel is left out, and is overwritten.

    The search is on the values as they are stored, since in linear light the lamps outweigh every edge. If the image
    is to be restored as `light`, a non-parametric kernel is finished on that. `size` bounds the blur, in pixels, and
    `watch` hears what share of the work is done.
    """
    search = Search(Pyramid(grey), light, size, watch)
    winner = search.best_blur() or search.blur_at_night()
    psf = psf_of(winner)

    trail, bound = search.trails[0], search.bound
    if size and size > bound:
        psf.warnings.append(f"blind:size={size} is more than a third of the picture, so the search stops at {bound}.")
    fills_its_bound = trail.zoom * max(_extent(trail.kernel)) >= bound - 1
    if fills_its_bound and winner and (size or winner.shape is None):
        psf.warnings.append(
            f"The estimated blur fills the {bound} pixels that it may take, so it is probably cut off. "
            "Give a larger blind:size=, or a larger part of the picture."
        )
    watch(0.8)
    is_defocus = winner is not None and winner.shape is not None and winner.shape.family == "disk"
    if grid is None or (grid == "auto" and (is_defocus or not search.may_vary)):
        return psf
    return _rolling(search.image, search.trails, psf, grid, search.contest)


class Search:
    """The search for one kernel for a whole image. Each further proposal is made only if it is needed."""

    def __init__(self, image: Pyramid, light: Array | None, size: int | None, watch: Watch) -> None:
        self.image = image
        self.bound = max(3, min(size or _LARGEST_BLUR, min(image.shape) // _IMAGE_PER_BLUR))
        self.contest = Contest.on(image)
        self.trails: list[_Trail] = []  # the likeliest first
        self.may_vary = False  # no one kernel was plain, and the image is large enough to show a roll
        self._criterion = Criterion(image)
        self._finishing = image if light is None else Pyramid(light)
        self._watch = watch
        self._finished: dict[int, Entrant] = {}
        self._further: list[Entrant] | None = None
        self._is_nearly_sharp = size is None and image.abruptness(2) > _ABRUPT

    def best_blur(self) -> Entrant | None:
        """Return the blur to undo, or None if the image is best left alone."""
        self._add_first_trails()
        looks_wide = self.trails[0].evidence < _PLAIN_EVIDENCE
        proposals = _spectral_proposals(self._criterion, self.bound, looks_wide=looks_wide)
        leader = self._leader(proposals)
        real = self.contest.score(leader.kernel).real if leader else 0.0
        is_plain = leader is not None and leader.evidence >= _PLAIN_EVIDENCE
        if is_plain and real >= _CONFIRMED:
            return leader
        if real < _NOT_REFUTED and self.contest.blurredness < _SHARP_ENOUGH:
            return None

        self._further = self._further_kernels(has_plain_leader=is_plain)
        entrants = proposals + self._further
        winner = best_blur(self.contest, self._criterion, entrants, self.image, self.bound, self._watch)
        # A preview is too rough for lamps, so a blur with evidence of its own yields only to a clear rival.
        has_clear_rival = winner is not None and self.contest.score(winner.kernel).real >= _CLEAR_RIVAL
        return leader if real >= _NOT_REFUTED and not has_clear_rival else winner

    def blur_at_night(self) -> Entrant | None:
        """Return the shape of a dark image's streaks, or else a blur that it shows plainly without its lamps."""
        dim_parts = self.image.without_lamps()
        if dim_parts is None:
            return None
        contest = Contest.on(dim_parts)
        streak = kernel_of_streaks(self.image.as_stored(), self.bound)
        if streak is not None and contest.score(streak).real >= _NOT_REFUTED:  # repeated marks are fair evidence
            return Entrant(prepare_psf(streak, "centroid").array, 0.0)

        criterion = Criterion(dim_parts)
        kernel, zoom = free_kernel(dim_parts, criterion, self.bound, lambda done: self._watch(0.75))
        trail_evidence = criterion.gain(kernel, zoom)
        leader = max(_spectral_proposals(criterion, self.bound, looks_wide=False), key=attrgetter("evidence"))
        if trail_evidence > max(leader.evidence, _PLAIN_EVIDENCE):
            kernel = finished(dim_parts, kernel, zoom, self.bound)
            leader = Entrant(prepare_psf(kernel, "centroid").array, trail_evidence)
        is_plain = leader.evidence >= _PLAIN_EVIDENCE and contest.score(leader.kernel).real >= _CLEAR_RIVAL
        return leader if is_plain else None

    def every_proposal(self) -> list[Entrant]:
        """Return all that the edges and the spectrum propose, the likeliest trail first. `best_blur` comes before."""
        if self._further is None:
            self._further = self._further_kernels(has_plain_leader=False)
        trails = [self._entrant(trail) for trail in self.trails[:_TRAILS_IN_CONTEST]]
        return [*trails, *self._further, *_spectral_proposals(self._criterion, self.bound, looks_wide=True)]

    def _add_first_trails(self) -> None:
        """Search the edges. A nearly sharp image gets a short kernel first: a long one may be the scene's own lines."""
        self._add(self._trail(self.image, _SHORT_BLUR if self._is_nearly_sharp else self.bound))
        page = self.image.as_page() if self.trails[0].evidence < _PLAIN_EVIDENCE else None
        if page and self.contest.blurredness >= _SHARP_ENOUGH:  # small print has no edges that stand alone
            on_paper = self._trail(page, _LONGEST_ON_PAPER)
            if on_paper.evidence >= _PLAIN_EVIDENCE:
                self._add(on_paper)

    def _leader(self, proposals: list[Entrant]) -> Entrant | None:
        """Return the shape or trail with most evidence, if that is at least fair."""
        likeliest = max(proposals, key=attrgetter("evidence"))
        if max(likeliest.evidence, self.trails[0].evidence) < _FAIR_EVIDENCE:
            return None
        return likeliest if likeliest.evidence >= self.trails[0].evidence else self._entrant(self.trails[0])

    def _further_kernels(self, *, has_plain_leader: bool) -> list[Entrant]:
        """Search again under other bounds, in the image's middle and through its grain, and return the best kernels."""
        if self.bound > _SHORT_BLUR and (self._is_nearly_sharp or has_plain_leader):
            self._add(self._trail(self.image, self.bound if self._is_nearly_sharp else _MODEST_BLUR))
        for side in () if has_plain_leader else _MIDDLE_SIDES:
            middle = self.image.middle(side) if _LEAST_IMAGE_PER_MIDDLE * side < min(self.image.shape) else None
            if middle:
                self._add(self._trail(middle, _LONGEST_IN_MIDDLE, Criterion(middle)))
                self.may_vary = True
        kernels = [self._entrant(trail) for trail in self.trails[:_TRAILS_IN_CONTEST] if trail.evidence > 0]
        if self.image.noise_level > _GRAINY:
            kernels.append(Entrant(prepare_psf(through_grain(self.image, self.bound), "centroid").array, 0.0))
        return kernels

    def _trail(self, image: Pyramid, longest: int, criterion: Criterion | None = None) -> _Trail:
        """Search the image, or a view of it, for a non-parametric kernel. Its evidence is that in the whole image."""
        bound = min(longest, self.bound)
        is_first = not self.trails
        kernel, zoom = free_kernel(
            image, criterion or self._criterion, bound, lambda done: self._watch(0.5 * done if is_first else 0.6)
        )
        return _Trail(kernel, zoom, bound, self._criterion.gain(kernel, zoom))

    def _add(self, trail: _Trail) -> None:
        self.trails = sorted([*self.trails, trail], key=attrgetter("evidence"), reverse=True)

    def _entrant(self, trail: _Trail) -> Entrant:
        """Finish a trail on the image's own pixels, once."""
        if id(trail) not in self._finished:
            kernel = finished(self._finishing, trail.kernel, trail.zoom, trail.bound)
            self._finished[id(trail)] = Entrant(prepare_psf(kernel, "centroid").array, trail.evidence)
        return self._finished[id(trail)]


def blurredness_of(grey: Array) -> float:
    """Return how blurred the sharpest detail of a grey image is, or 0 if it is blank. The image is overwritten."""
    try:
        return Contest.on(Pyramid(grey)).blurredness
    except DataError:
        return 0.0


def _spectral_proposals(criterion: Criterion, bound: int, *, looks_wide: bool) -> list[Entrant]:
    """Return the shapes that best explain the image's spectrum."""
    proposals = []
    for zoom in (1, _WIDE_ZOOM) if looks_wide and bound > _WIDE_BLUR else (1,):
        disc, line, gaussian = map(Shape.of, fit_shapes(criterion.spectrum(zoom)[0], bound, zoom))
        proposals += [Entrant.of(shape, criterion.gain(shape.kernel(), is_free=False)) for shape in (disc, line)]
        # The fit of a Gaussian includes a sharp photograph's own softness. It leaves no zeros for the criterion to see,
        # so that the spectrum shows it at all is its evidence.
        sigma = math.sqrt(max(gaussian.size**2 - EDGE_SOFTNESS**2, 0))
        if zoom == 1 and _GAUSSIAN_SIGMAS[0] <= sigma <= _GAUSSIAN_SIGMAS[1]:
            proposals.append(Entrant.of(Shape("gaussian", sigma), SOME_EVIDENCE))
    return proposals


def _rolling(image: Pyramid, trails: list[_Trail], plain: Psf, grid: Grid | Literal["auto"], contest: Contest) -> Psf:
    """Fit a camera that rolls. Unless a grid is asked for, it must beat the `plain` PSF by criterion and contest."""
    starts = [enlarged(trail.kernel, trail.zoom) if trail.zoom > 1 else trail.kernel for trail in trails]
    rotation = max((Rotation(image, start) for start in starts), key=attrgetter("gain"))
    if grid == "auto" and rotation.lead_over(plain.array) < -_ROLL_LEAD:
        return plain
    rotation.search()
    if grid == "auto":
        if rotation.lead_over(plain.array) < _ROLL_LEAD or rotation.gain < 0 or rotation.turn < _LEAST_ROLL:
            return plain
        if contest.score(*rotation.at(np.array(contest.centres))).benefit <= contest.score(plain.array).benefit:
            return plain
        grid = (1, _ROLL_NODES, _ROLL_NODES)
    kernels = rotation.at(node_places(grid[1:], image.shape))
    middle = kernels[len(kernels) // 2]
    rows, columns = _extent(middle)
    summary = f"a free kernel of about {columns}x{rows} pixels, as from a camera that also rolls"
    psf = _with_error(middle, {"kind": "free", "summary": summary})
    return psf.varying([[prepare_psf(kernel).array] for kernel in kernels], grid)


def psf_of(winner: Entrant | None) -> Psf:
    """Describe the search's result for the log and the summary."""
    if winner is None:
        warning = (
            "No blur was found that is worth undoing, so the picture is left as it is. It may be sharp where it "
            "matters. If only a part is blurred, give just that as --region X,Y,WIDTH,HEIGHT. To choose a --psf by "
            "eye, use restore sweep."
        )
        return Psf([np.ones((1, 1))], [warning], {"kind": "sharp", "summary": "a point: no blur was found"})
    if winner.shape:
        kind, spec = _KINDS[winner.shape.family], winner.shape.spec
        return _with_error(winner.kernel, {"kind": kind, "spec": spec, "summary": f"{kind}, as --psf {spec}"})
    rows, columns = _extent(winner.kernel)
    summary = f"a free kernel of {columns}x{rows} pixels, as from camera shake"
    return _with_error(winner.kernel, {"kind": "free", "summary": summary})


def _with_error(kernel: Array, facts: dict[str, str]) -> Psf:
    """Give a kernel its error. A camera that moves far also turns, and a wide disc changes with the depth."""
    return Psf([kernel], [], facts, USUAL_ERROR * max(1, length_of(kernel) / _USUAL_LENGTH))


def _extent(kernel: Array) -> list[int]:
    """Return the rows and columns that a kernel's light spans."""
    return [int(np.ptp(places)) + 1 for places in np.nonzero(kernel > _FAINT * kernel.max())]
