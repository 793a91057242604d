"""Takes one picture through the stages. The command line and the Python calls both come here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median_low

from restore_cli.data.image import Image
from restore_cli.data.pieces import Perform, in_turn
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack
from restore_cli.data.volume import Volume
from restore_cli.engine.advice import flaw_advice
from restore_cli.engine.calibration import Calibration, calibrate
from restore_cli.engine.inspection import inspect_picture
from restore_cli.engine.microscope import passing_channels
from restore_cli.engine.optical_psfs import with_fitted_aperture
from restore_cli.engine.parts import Part
from restore_cli.engine.progress import Progress
from restore_cli.engine.psfs import derive_psf
from restore_cli.engine.request import Request
from restore_cli.engine.subject import subject_of
from restore_cli.engine.tile_sizes import Tiling, plan_tiles
from restore_cli.engine.tiles import TileSolver, keep
from restore_cli.engine.workers import Task, Workers
from restore_cli.methods import smoothness_setting
from restore_cli.model.psf import Psf, require_proportion, spread_of
from restore_cli.policy import Policy, with_aperture, with_weight
from restore_cli.stages.review import UNCHANGED, Review, judge
from restore_cli.stages.weight import Tuned, draw_sample, tune

_SEARCH_BYTES = 64 * 10**6
_MOST_TRIES = 3


@dataclass
class Pipeline:
    """Each stage leaves its findings here, where they outlast an interruption.

    If `memory` is a share, which depends on the number of cores, tiles never shrink to fit it: the run is refused.
    """

    series: Image
    request: Request
    given_psf: Psf | None  # unless it is to be derived from the picture
    workers: Workers
    memory: int
    progress: Progress
    memory_is_share: bool = False
    reference: Reference | None = None
    keeps_residual: bool = False
    perform: Perform = in_turn  # makes the calls that go through all the pixels
    tiling: Tiling | None = field(default=None, init=False)
    calibration: Calibration = field(default_factory=Calibration, init=False)
    tunings: list[Tuned] = field(default_factory=list, init=False)  # one for each group of volumes
    solver: TileSolver | None = field(default=None, init=False)

    def run(self, result: Stack, spare: Callable[[], Stack]) -> Stack:
        """`result` holds zeros. `spare` makes another such, should `auto` try again. Returns the one that it keeps."""
        auto = self.request.auto
        self.inspect()
        self.find_psf()
        self.choose()
        self.plan()
        self.calibrate()
        self.fit_stars()
        self.tune()
        self.solve(result)  # each tile is solved, finished and measured
        self.judge()
        if auto:
            result = self.try_remedies(result, spare, may_change_weight=auto.weight is None)
        assert self.solver is not None
        self.progress.warn(*self.solver.warnings, *filter(None, [self.review.warning]))
        return result

    def inspect(self) -> None:
        self.progress.enter("inspecting")
        series, passing = self.series, {} if self.given_psf else passing_channels(self.series, self.request)
        self._passing = [Volume(series.stack, series.planes[:, at], no_data=series.no_data) for at in passing]
        self.series = series.only([at for at in range(series.channels) if at not in passing]) if passing else series
        [self.findings] = self.perform([partial(inspect_picture, self.series, self.request)], 1)
        self.progress.warn(*passing.values())

    def find_psf(self) -> None:
        """`auto` first chooses all that bears on an estimate, so that its printed command finds the same one."""
        self._policy = Policy(self.series, self.request, self.findings) if self.request.auto else None
        if self._policy:
            self.request = self._policy.before_psf(self.given_psf)
        self.psf = self.given_psf or derive_psf(self.series, self.request, self.findings, self.progress)
        self.progress.warn(*self.psf.warnings)

    def choose(self) -> None:
        if self._policy:
            self.progress.enter("choosing")
            self.request = self._policy.after_psf(self.psf)
            self.progress.warn(*self.request.settings.unused())

    def plan(self) -> None:
        """Before any long work, since it may refuse the run."""
        self.subject = subject_of(self.series, self.psf, self.request)
        request, sources = self.request, self.subject.sources
        psfs, shape = list({id(source.psf): source.psf for source in sources}.values()), sources[0].shape
        require_proportion(spread_of(psfs[0][0]), shape)
        psfs += list(self.psf.field.kernels) if self.psf.field else []
        choices = request.boundary, request.settings, request.tile, self.memory
        self.tiling = plan_tiles(
            shape, psfs, *choices, may_shrink=not self.memory_is_share, varies=bool(self.psf.field)
        )
        self.progress.warn(*self.subject.warnings, *filter(None, [self.tiling.warning]))

    def calibrate(self) -> None:
        self.progress.enter("inspecting")
        [self.calibration] = self.perform([partial(calibrate, self.subject, self.findings, self.request)], 1)
        self.progress.warn(*self.calibration.warnings)

    def fit_stars(self) -> None:
        if self.request.point_sources:
            from restore_cli.engine.star_fields import with_stars

            measures = self.psf.has_automatic_error(self.request.psf_error)
            self.calibration = with_stars(
                self.calibration, self.workers, self.memory, self.progress, measures_error=measures
            )

    def tune(self) -> None:
        request, groups, calibration = self.request, self.subject.groups, self.calibration

        def searches() -> Iterator[Task[Tuned]]:
            for group in groups:
                sources = [calibration.for_tuning[index] for index in group]
                sample = draw_sample(sources, request.boundary, sources[0].photons)
                sample = replace(sample, is_blind=self.psf.is_blind, is_computed=self.psf.is_computed)
                sample = replace(sample, masks_outliers=request.mask == "auto")
                yield partial(tune, sample, request.settings)

        self.progress.enter("tuning", len(groups))
        self.tunings = []
        for tuned in self.workers.run(searches(), self.memory // _SEARCH_BYTES, self.progress):
            self.tunings.append(tuned)
            self.progress.warn(*tuned.warnings)

    def solve(self, result: Stack) -> None:
        assert self.tiling is not None
        parts = [
            Part(self.calibration.sources[index], tile, tuned)
            for group, tuned in zip(self.subject.groups, self.tunings, strict=True)
            for index in group
            for tile in self.tiling.tiles
        ]
        self.solver = TileSolver(self.request, self.reference, self.keeps_residual)
        for volume in self._passing:
            keep(volume, result)
        if self._has_nothing_to_undo():
            self.solver.copy(parts, result)
            return
        self.progress.warn(*flaw_advice(self.calibration.flaws, self.request.settings))
        concurrency = self.workers.concurrency(self.tiling.solver_bytes, self.tiling.carried_bytes, self.memory)
        self.solver.run(parts, result, self.workers, concurrency, self.progress)

    def judge(self) -> None:
        assert self.solver is not None
        knob = smoothness_setting(self.request.settings)
        self.review: Review = judge(self.solver.signs, knob) if self.solver.signs else UNCHANGED

    def try_remedies(self, result: Stack, spare: Callable[[], Stack], *, may_change_weight: bool) -> Stack:
        """Change the aperture or the weight as the review advises, for as long as that helps."""
        automatic, fault = self.request, self.review.reason
        for _ in range(_MOST_TRIES):
            kept, review = dict(vars(self)), self.review
            if review.sign in ("rims", "unexplained") and self.psf.is_computed and self.request is automatic:
                if not (spec := with_fitted_aperture(self.series, self.request, self.findings, self.progress)):
                    break
                self.request = with_aperture(automatic, spec, fault)
                self.psf = derive_psf(self.series, self.request, self.findings, self.progress)
                self.plan()
                self.calibrate()
            elif review.weight_factor and may_change_weight and self.request.psf == automatic.psf:
                weight = median_low(vars(tuned.settings)["weight"] for tuned in self.tunings)
                self.request = with_weight(automatic, weight * review.weight_factor, fault)
            else:
                break
            self.tune()
            self.solve(other := spare())
            self.judge()
            if not (self.review.is_better_than(review) or (review.sign == "rims" != self.review.sign)):
                vars(self).update(kept)
                break
            result = other
        return result

    def _has_nothing_to_undo(self) -> bool:
        """A given weight or noise level, a mask or a target asks for work even on a sharp picture."""
        settings = self.request.settings
        is_asked = (
            settings.names(smoothness_setting(settings)) or self.series.mask is not None or self.request.target_fwhm
        )
        return self.psf.found_no_blur and not is_asked
