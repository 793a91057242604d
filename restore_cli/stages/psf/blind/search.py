"""Estimates the blur of a photograph from the photograph alone: propose, measure, and keep only what helps.

1. Propose. A non-parametric kernel is fitted to the image's edges. A disc, a line and a Gaussian are fitted to its
   spectrum. A proposal's evidence is how much likelier the image is under it than under no blur (criterion.py).
2. Measure. The image is restored roughly under a proposal. A small neural network, the confidence network, estimates
   the fraction of the change that is true detail (the real share). The expected fall in the error (the benefit)
   follows from that share (contest.py).
3. Decide. The first of these cases that applies gives the result:
   - A proposal with strong evidence is taken if its real share is high enough.
   - An image with enough sharp detail is left alone.
   - The proposals compete with discs and lines of every size, and with no blur (ranking.py).
4. Retry without lamps. If no blur is found in a dark image, its lamps may have misled steps 1 and 2. Their clipped
   pixels do not follow the linear model of blur, and the thin streaks that they draw look sharp (streaks.py).
5. Try a roll. If no single kernel is clearly right, the camera may have rolled (turned about its lens's axis), which
   makes the blur vary over the frame (rotation.py).

A page of print has a search of its own. If that succeeds, steps 2 and 3 are skipped: see `Search._blur_of_page`.

    draft    a non-parametric kernel as the coarse-to-fine search leaves it
    finish   to give a draft its last fit, which includes the kernel's faint parts
    shape    a disc, a line or a Gaussian
    leader   the proposal with most evidence
    bound    the longest side, in pixels, that a search allows a kernel

A constant with no stated source is a heuristic.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, prepare_psf
from restore_cli.model.psf.field import Grid, node_places
from restore_cli.model.psf.figures import length_of
from restore_cli.model.psf.record import USUAL_ERROR
from restore_cli.stages.psf.blind import ranking
from restore_cli.stages.psf.blind.contest import Contest
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.nonparametric_kernel import (
    EDGE_SOFTNESS,
    continue_search,
    enlarged,
    find_kernel_through_grain,
    find_nonparametric_kernel,
    finish_kernel,
    finish_on_paper,
)
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from restore_cli.stages.psf.blind.ranking import SOME_EVIDENCE, Candidate
from restore_cli.stages.psf.blind.rotation import RollingCamera
from restore_cli.stages.psf.blind.shape_fits import fit_shapes
from restore_cli.stages.psf.blind.shapes import Shape
from restore_cli.stages.psf.blind.streaks import kernel_of_streaks

Watch = Callable[[float], None]  # is called with the share of the work that is done

_LARGEST_BLUR = 200  # pixels, unless `blind:size=` says otherwise
_LEAST_BOUND = 3  # pixels
_IMAGE_PER_BLUR = 3  # a blur of more than a third of the image leaves too little to estimate it from

# If the bound exceeds `_WIDE_BLUR`, the spectrum may also be fitted on a copy of the image shrunk by `_WIDE_ZOOM`.
_WIDE_BLUR = 100  # pixels
_WIDE_ZOOM = 3

# Thresholds on the evidence, in nats per pixel, and on the real share. All were chosen by trial on real photographs.
_LEAST_EVIDENCE_TO_LEAD = 0.06  # if no proposal has this much, there is no leader
_STRONG_EVIDENCE = 0.11
_PLAUSIBLE_SHARE = 0.17  # a leader with this real share is taken, unless the ranking finds a convincing blur
_ACCEPTED_SHARE = 0.3  # a leader with this real share and strong evidence is taken with no ranking
_CONVINCING_SHARE = 0.55  # the ranking's winner needs this real share to beat a plausible leader

# These two were chosen by trial on simulated shakes of five scenes.
_COMPLETE_SHARE = 0.8  # a draft with a lower real share may be only a part of the blur, so its search is continued
_LEAST_BENEFIT_RATIO = 1.5  # the continued draft replaces the first if its benefit is this many times as great

# The range of a Gaussian's sigma, in pixels. A narrower Gaussian is only a lens's usual softness. On real defocus, a
# wider Gaussian helped far less than the network expected, and far less than a disc.
_LEAST_SIGMA = 0.9
_MOST_SIGMA = 5.0

# An image is left alone if its `Contest.blurredness` is below this limit. Blurredness is the estimated squared error of
# the image's sharper detail, divided by that detail's variance, so 0 is perfectly sharp. The limit lies between the
# values of photographs with a subject in focus and those of photographs that were blurred all over.
_SHARP_ENOUGH = 0.12

# An image is nearly sharp if, at half its size, its strongest edges have a ratio (rise over 1 pixel) / (rise over 4
# pixels) above this. A sharp step has the ratio 1, and a wide ramp 0.25.
_NEARLY_SHARP = 0.43
_SHORT_BLUR = 11  # pixels; the bound of the first search in a nearly sharp image
_MODEST_BLUR = 28  # pixels; the bound of a second search, after a long kernel that the network rejects

_LONGEST_ON_PAPER = 40  # pixels; the bound of the search on a page of print
# A page whose `Contest.blurredness` is below this is not searched, to save time. Sharp pages, simulated and real,
# score 0.01 or less. A page whose letters are doubled by shake can score as low as 0.13, since each copy is sharp.
_SHARP_PAGE = 0.04
# An image counts as print if a search that takes it for dark ink on white paper finds this much more evidence than the
# ordinary search. Simulated pages that are sharp or only slightly soft gain 0.03 or less.
_PAGE_LEAD = 0.06  # nats per pixel

# Noise above this level hides the true kernel from the criterion.
_GRAINY_NOISE = 0.02  # in the units of `GreyPyramid`, which scales an image to span 0 to 0.8

# A blur that varies is most nearly uniform in the middle, so squares there are searched too, for a short kernel.
_MIDDLE_SIDES = (128, 176)  # pixels
_LONGEST_IN_MIDDLE = 32  # pixels
_LEAST_IMAGE_PER_MIDDLE = 1.75  # the image's shorter side must exceed this multiple of a square's

# A rolling camera is kept only if it has this much more evidence than a single kernel, and its roll moves a corner of
# the frame this far. Both limits lie between the values of simulated rolls and those of photographs without a roll.
_ROLL_LEAD = 0.006  # nats per pixel
_LEAST_ROLL = 0.9  # pixels of the shrunk image on which the roll is fitted
_MOST_LAG_BEFORE_FIT = _ROLL_LEAD  # a camera that starts further behind the single kernel is not worth fitting
_ROLL_NODES = 7  # a rolling camera's blur is returned as a grid of this many by this many kernels

_USUAL_LENGTH = 26  # pixels; a longer kernel is given the relative error USUAL_ERROR * length / _USUAL_LENGTH
_FAINT = 0.01  # of a kernel's peak; fainter pixels do not count towards its extent

# The log's names for the kinds of blur.
_KINDS = {"disk": "defocus", "motion": "straight motion", "gaussian": "Gaussian blur"}
_NONPARAMETRIC_KIND = "free"

# The share of the work that is reported as done at each point of the search.
_AFTER_FIRST_DRAFT = 0.5
_DURING_FURTHER_DRAFTS = 0.6
_DURING_NIGHT_SEARCH = 0.75
_BEFORE_ROLL = 0.8


class _Draft(NamedTuple):
    """A non-parametric kernel as its search leaves it."""

    kernel: Array
    zoom: float  # the side of one of the kernel's pixels, in pixels of the image
    bound: int  # the longest side that the kernel was allowed, in pixels of the image
    evidence: float  # in nats per pixel
    is_finished: bool = False  # true if the kernel needs only to be enlarged by its zoom

    @property
    def enlarged_kernel(self) -> Array:
        """The kernel in the image's own pixels."""
        return enlarged(self.kernel, self.zoom) if self.zoom > 1 else self.kernel


def estimate_blur(
    grey: Array, linear: Array | None, size: int | None, grid: Grid | Literal["auto"] | None, watch: Watch
) -> Psf:
    """Estimate the blur of a grey image.

    Args:
        grey: The image, with NaN where a pixel is left out. It keeps any gamma curve, since in linear light the lamps
            would outweigh every edge. This function overwrites it.
        linear: The same image in linear light, if it is to be restored that way. A draft is then finished on it.
        size: The longest side that the blur may have, in pixels, or None for the default.
        grid: The `--psf-grid`: how many kernels lie along the depth, the rows and the columns. With None there is one
            kernel, and with "auto" there is a grid only if the camera has clearly rolled.
        watch: A function that is called with the share of the work that is done.
    """
    search = Search(GreyPyramid(grey), linear, size, watch)
    winner = search.best_blur() or search.blur_at_night()
    psf = psf_of(winner)

    draft = search.drafts[0]
    bound = search.bound
    if size and size > bound:
        psf.warnings.append(f"blind:size={size} is more than a third of the image, so the search stops at {bound}.")
    fills_its_bound = draft.zoom * max(_extent(draft.kernel)) >= bound - 1
    # Warn if a non-parametric kernel has won. If the user set the bound, which may be too small, warn for a shape too.
    may_be_cut_off = winner is not None and (winner.shape is None or bool(size))
    if fills_its_bound and may_be_cut_off:
        psf.warnings.append(
            f"The estimated blur fills the {bound} pixels that it may take, so it is probably cut off. "
            "Give a larger blind:size=, or a larger part of the image."
        )
    watch(_BEFORE_ROLL)
    is_defocus = winner is not None and winner.shape is not None and winner.shape.family == "disk"
    # The middle is searched only if no leader was strong and the image is large. Both are also conditions for a roll.
    may_have_rolled = search.has_searched_middle and not is_defocus
    if grid is None or (grid == "auto" and not may_have_rolled):
        return psf
    return _with_roll(search, psf, grid)


class Search:
    """The search for one kernel for a whole image. Each further proposal is made only if it is needed.

    `linear`, `size` and `watch` are as for `estimate_blur`.
    """

    def __init__(self, image: GreyPyramid, linear: Array | None, size: int | None, watch: Watch) -> None:
        self.image = image
        self.bound = max(_LEAST_BOUND, min(size or _LARGEST_BLUR, min(image.shape) // _IMAGE_PER_BLUR))
        self.contest = Contest.on(image)
        self.drafts: list[_Draft] = []  # the likeliest first
        self.has_searched_middle = False  # whether a square in the image's middle has been searched by itself
        self._criterion = Criterion(image)
        self._image_for_finishing = image if linear is None else GreyPyramid(linear)
        self._watch = watch
        self._finished: dict[int, Candidate] = {}  # by the id() of the draft, which `drafts` keeps alive
        self._further: list[Candidate] | None = None  # the result of `_further_kernels`, once that has run
        self._is_nearly_sharp = size is None and image.abruptness(zoom=2) > _NEARLY_SHARP

    def best_blur(self) -> Candidate | None:
        """Return the blur to undo, or None if the image is best left alone."""
        # A nearly sharp image gets a short kernel first, since a long one might only copy lines in the scene.
        self._add_draft(self._find_draft(self.image, _SHORT_BLUR if self._is_nearly_sharp else self.bound))
        blur_of_page = self._blur_of_page()
        if blur_of_page:
            return blur_of_page

        also_try_wide = self.drafts[0].evidence < _STRONG_EVIDENCE  # the edges may have missed a very wide blur
        proposals = _spectral_proposals(self._criterion, self.bound, also_try_wide=also_try_wide)
        leader = self._leader(proposals)
        real_share = self.contest.score(leader.kernel).real_share if leader else 0.0
        is_strong = leader is not None and leader.evidence >= _STRONG_EVIDENCE

        # If the evidence and the network both favour the leader, no ranking is needed.
        if leader and is_strong and real_share >= _ACCEPTED_SHARE:
            may_be_incomplete = leader.shape is None and real_share < _COMPLETE_SHARE
            return self._continue_from(leader) if may_be_incomplete else leader

        # Leave a sharp image alone. A plausible leader overrides this test, since at night the ends of light trails
        # make a blurred image look sharp.
        is_leader_plausible = real_share >= _PLAUSIBLE_SHARE
        if not is_leader_plausible and self.contest.blurredness < _SHARP_ENOUGH:
            return None

        # Rank all the proposals, along with discs and lines of every size.
        self._further = self._further_kernels(has_strong_leader=is_strong)
        candidates = proposals + self._further
        winner = ranking.best_blur(self.contest, self._criterion, candidates, self.image, self.bound, self._watch)
        # The ranking's rough restorations misjudge bright lights, so only a convincing winner beats a plausible leader.
        is_convincing = winner is not None and self.contest.score(winner.kernel).real_share >= _CONVINCING_SHARE
        return leader if is_leader_plausible and not is_convincing else winner

    def blur_at_night(self) -> Candidate | None:
        """Return the blur of a dark image, or None if the image is not dark or shows no clear blur.

        The streaks that its lamps have drawn are tried first. Failing that, the image is searched without the lamps.
        """
        dim_parts = self.image.without_lamps()
        if dim_parts is None:
            return None
        contest = Contest.on(dim_parts)
        streak = kernel_of_streaks(self.image.as_stored(), self.bound)
        # Several lamps have drawn the same streak, so a low real share is enough. No evidence is measured.
        if streak is not None and contest.score(streak).real_share >= _PLAUSIBLE_SHARE:
            return Candidate(_centred(streak), evidence=0.0)

        criterion = Criterion(dim_parts)
        kernel, zoom = find_nonparametric_kernel(
            dim_parts, criterion, self.bound, lambda _: self._watch(_DURING_NIGHT_SEARCH)
        )
        draft_evidence = criterion.evidence(kernel, zoom)
        leader = max(_spectral_proposals(criterion, self.bound, also_try_wide=False), key=attrgetter("evidence"))
        if draft_evidence > max(leader.evidence, _STRONG_EVIDENCE):
            kernel = finish_kernel(dim_parts, kernel, zoom, self.bound)
            leader = Candidate(_centred(kernel), draft_evidence)
        if leader.evidence >= _STRONG_EVIDENCE and contest.score(leader.kernel).real_share >= _CONVINCING_SHARE:
            return leader
        return None

    def every_proposal(self) -> list[Candidate]:
        """Return all that the edges and the spectrum propose, the likeliest draft first.

        likeliest.py uses this to list blurs for a choice by eye. `best_blur` must have been called first.
        """
        if self._further is None:
            self._further = self._further_kernels(has_strong_leader=False)
        best_draft = self._finished_candidate(self.drafts[0])
        return [best_draft, *self._further, *_spectral_proposals(self._criterion, self.bound, also_try_wide=True)]

    def _blur_of_page(self) -> Candidate | None:
        """Search a mostly bright image again, as dark ink on paper. Return the kernel if the image is plainly print.

        The first search needs isolated edges, which small print lacks. The image is plainly print if this search
        raises the evidence by `_PAGE_LEAD`. A kernel that gains less, but has strong evidence, only joins the `drafts`.

        The network does not score a kernel of print. It has learnt from photographs, and takes letters that a shake has
        doubled for sharp letters.
        """
        first = self.drafts[0]
        if first.evidence >= _STRONG_EVIDENCE and max(first.enlarged_kernel.shape) > _LONGEST_ON_PAPER:
            return None  # the blur is known, and is longer than this search can find
        # Each "page" is this image with a different guess at the paper's level. Only a bright image has any.
        pages = self.image.as_pages()
        if not pages or self.contest.blurredness < _SHARP_PAGE:
            return None
        evidence_to_beat = max(first.evidence, 0.0)
        on_paper = []
        for page in pages:
            on_paper.append(self._draft_on_paper(page, evidence_to_beat))
            if on_paper[-1].evidence >= _LEAST_EVIDENCE_TO_LEAD:
                break  # another guess would take as long again, and seldom does better
        draft = max(on_paper, key=attrgetter("evidence"))
        if draft.evidence >= evidence_to_beat + _PAGE_LEAD:
            self._add_draft(draft)
            return self._finished_candidate(draft)._replace(is_of_print=True)
        if draft.evidence > max(evidence_to_beat, _STRONG_EVIDENCE):
            self._add_draft(draft)
        return None

    def _draft_on_paper(self, page: GreyPyramid, evidence_to_beat: float) -> _Draft:
        """Search a page for a kernel. To save time, finish the kernel only if it exceeds `evidence_to_beat`."""
        draft = self._find_draft(page, _LONGEST_ON_PAPER)
        if draft.evidence <= evidence_to_beat:
            return draft
        kernel = finish_on_paper(page, draft.kernel, draft.zoom, draft.bound)
        return draft._replace(kernel=kernel, evidence=self._criterion.evidence(kernel, draft.zoom), is_finished=True)

    def _continue_from(self, leader: Candidate) -> Candidate:
        """Continue the search from the leader's draft. Return the new kernel if it is clearly better, or the leader."""
        draft = self.drafts[0]
        kernel = continue_search(self.image, draft.kernel, draft.zoom, draft.bound)
        continued = _Draft(kernel, draft.zoom, draft.bound, self._criterion.evidence(kernel, draft.zoom))
        if continued.evidence <= draft.evidence:
            return leader
        self._add_draft(continued)
        rival = self._finished_candidate(continued)
        benefit = self.contest.score(rival.kernel).benefit
        return rival if benefit > _LEAST_BENEFIT_RATIO * self.contest.score(leader.kernel).benefit else leader

    def _leader(self, proposals: list[Candidate]) -> Candidate | None:
        """Return the shape or draft with most evidence, or None if its evidence is too weak."""
        likeliest = max(proposals, key=attrgetter("evidence"))
        if max(likeliest.evidence, self.drafts[0].evidence) < _LEAST_EVIDENCE_TO_LEAD:
            return None
        return likeliest if likeliest.evidence >= self.drafts[0].evidence else self._finished_candidate(self.drafts[0])

    def _further_kernels(self, *, has_strong_leader: bool) -> list[Candidate]:
        """Search for more drafts. Return the best draft, finished, and for a grainy image a second kernel.

        - If the image is nearly sharp, or a strong leader was rejected, it is searched with another bound.
        - If there is no strong leader, the blur may vary over the frame, so the image's middle is searched by itself.
        - If the image is grainy, a search that tolerates noise gives the second kernel.
        """
        if self.bound > _SHORT_BLUR:
            if self._is_nearly_sharp:  # only short kernels have been tried so far
                self._add_draft(self._find_draft(self.image, self.bound))
            elif has_strong_leader:  # the network has rejected the leader, which may be too long
                self._add_draft(self._find_draft(self.image, _MODEST_BLUR))
        if not has_strong_leader:
            for middle in self._middle_squares():
                self._add_draft(self._find_draft(middle, _LONGEST_IN_MIDDLE, Criterion(middle)))
                self.has_searched_middle = True
        best_draft = self.drafts[0]
        kernels = [self._finished_candidate(best_draft)] if best_draft.evidence > 0 else []
        if self.image.noise_level > _GRAINY_NOISE:
            kernel = find_kernel_through_grain(self.image, self.bound)
            kernels.append(Candidate(_centred(kernel), evidence=0.0))
        return kernels

    def _middle_squares(self) -> list[GreyPyramid]:
        """Return the squares in the image's middle that are much smaller than the image, and are not blank."""
        sides = [side for side in _MIDDLE_SIDES if _LEAST_IMAGE_PER_MIDDLE * side < min(self.image.shape)]
        squares = [self.image.middle(side) for side in sides]  # a blank square is None
        return [square for square in squares if square is not None]

    def _find_draft(self, image: GreyPyramid, longest: int, criterion: Criterion | None = None) -> _Draft:
        """Search `image` for a non-parametric kernel of at most `longest` pixels a side.

        If `image` is only a part of the whole, `criterion` is that part's own, and guides the search. The evidence of
        the result is always measured in the whole image.
        """
        bound = min(longest, self.bound)
        is_first = not self.drafts

        def watch(done: float) -> None:
            self._watch(_AFTER_FIRST_DRAFT * done if is_first else _DURING_FURTHER_DRAFTS)

        kernel, zoom = find_nonparametric_kernel(image, criterion or self._criterion, bound, watch)
        return _Draft(kernel, zoom, bound, self._criterion.evidence(kernel, zoom))

    def _add_draft(self, draft: _Draft) -> None:
        self.drafts = sorted([*self.drafts, draft], key=attrgetter("evidence"), reverse=True)

    def _finished_candidate(self, draft: _Draft) -> Candidate:
        """Finish a draft, and return it in the image's own pixels. The result is cached."""
        if id(draft) not in self._finished:
            if draft.is_finished:
                kernel = draft.enlarged_kernel
            else:
                kernel = finish_kernel(self._image_for_finishing, draft.kernel, draft.zoom, draft.bound)
            self._finished[id(draft)] = Candidate(_centred(kernel), draft.evidence)
        return self._finished[id(draft)]


def blurredness_of(grey: Array) -> float:
    """Return how blurred the sharpest detail of a grey image is, or 0 if it is blank. The image is overwritten."""
    try:
        return Contest.on(GreyPyramid(grey)).blurredness
    except DataError:
        return 0.0


def _spectral_proposals(criterion: Criterion, bound: int, *, also_try_wide: bool) -> list[Candidate]:
    """Return the shapes that best explain the image's spectrum. With `also_try_wide`, a shrunk image is fitted too."""
    proposals = []
    zooms = (1, _WIDE_ZOOM) if also_try_wide and bound > _WIDE_BLUR else (1,)
    for zoom in zooms:
        disc, line, gaussian = map(Shape.of, fit_shapes(criterion.spectrum(zoom), bound, zoom))
        # A disc or a line cannot imitate the scene, so `is_parametric` omits the penalties that a draft's evidence has.
        for shape in (disc, line):
            proposals.append(Candidate.of(shape, criterion.evidence(shape.kernel(), is_parametric=True)))
        # The fitted Gaussian includes the softness that even a sharp photograph has, which is subtracted here. A
        # Gaussian leaves no zeros in the spectrum for the criterion to see, so it is given a fixed evidence.
        sigma = math.sqrt(max(gaussian.size**2 - EDGE_SOFTNESS**2, 0))
        if zoom == 1 and _LEAST_SIGMA <= sigma <= _MOST_SIGMA:
            proposals.append(Candidate.of(Shape("gaussian", sigma), SOME_EVIDENCE))
    return proposals


def _with_roll(search: Search, uniform: Psf, grid: Grid | Literal["auto"]) -> Psf:
    """Return the PSFs of a camera that rolls. If `grid` is "auto", return `uniform` unless the roll is better."""
    starts = [draft.enlarged_kernel for draft in search.drafts]
    camera = max((RollingCamera(search.image, start) for start in starts), key=attrgetter("evidence"))
    if grid == "auto":
        lag = -camera.lead_over(uniform.array)  # by how much the camera's evidence is below the single kernel's
        if lag > _MOST_LAG_BEFORE_FIT:
            return uniform
    camera.fit()
    if grid == "auto":
        if not _is_roll_better(camera, uniform.array, search.contest):
            return uniform
        grid = (1, _ROLL_NODES, _ROLL_NODES)  # depth, rows, columns
    kernels = camera.kernels_at(node_places(grid[1:], search.image.shape))
    middle = kernels[len(kernels) // 2]
    rows, columns = _extent(middle)
    summary = f"an irregular blur of about {columns}x{rows} pixels, as from a camera that shook and rolled"
    psf = _with_error(middle, {"kind": _NONPARAMETRIC_KIND, "summary": summary})
    # Each node of the grid has a list of kernels. A list of one serves all the channels.
    return psf.varying([[prepare_psf(kernel).array] for kernel in kernels], grid)


def _is_roll_better(camera: RollingCamera, kernel: Array, contest: Contest) -> bool:
    """Tell whether a camera rolls notably, and beats the single `kernel` both in evidence and in benefit."""
    if camera.lead_over(kernel) < _ROLL_LEAD or camera.evidence < 0 or camera.corner_movement < _LEAST_ROLL:
        return False
    local_kernels = camera.kernels_at(np.array(contest.centres))
    return contest.score(*local_kernels).benefit > contest.score(kernel).benefit


def psf_of(winner: Candidate | None) -> Psf:
    """Return the search's result as a `Psf`, with its description for the log. None means that no blur was found."""
    if winner is None:
        warning = (
            "No blur was found that is worth undoing, so the image is left as it is. It may be sharp where it "
            "matters. If only a part is blurred, give just that as --region X,Y,WIDTH,HEIGHT. To choose a --psf by "
            "eye, use restore sweep."
        )
        return Psf([np.ones((1, 1))], [warning], {"kind": "sharp", "summary": "a point: no blur was found"})
    if winner.shape:
        kind = _KINDS[winner.shape.family]
        spec = winner.shape.spec
        return _with_error(winner.kernel, {"kind": kind, "spec": spec, "summary": f"{kind}, as --psf {spec}"})
    rows, columns = _extent(winner.kernel)
    summary = f"an irregular blur of {columns}x{rows} pixels, as from camera shake"
    psf = _with_error(winner.kernel, {"kind": _NONPARAMETRIC_KIND, "summary": summary})
    return replace(psf, is_of_print=winner.is_of_print)


def _with_error(kernel: Array, facts: dict[str, str]) -> Psf:
    """Return a kernel as a `Psf` whose relative error grows with its length.

    One kernel describes a long blur less well: a camera that moves far also turns, and a wide disc changes with the
    depth of the scene. `facts` describe the kernel in the log.
    """
    return Psf([kernel], warnings=[], estimate=facts, error=USUAL_ERROR * max(1, length_of(kernel) / _USUAL_LENGTH))


def _centred(kernel: Array) -> Array:
    """Return a kernel with the sum 1, and with its centroid at the index size // 2."""
    return prepare_psf(kernel, center="centroid").array


def _extent(kernel: Array) -> list[int]:
    """Return how many rows and columns a kernel spans, without its faint pixels."""
    return [int(np.ptp(places)) + 1 for places in np.nonzero(kernel > _FAINT * kernel.max())]
