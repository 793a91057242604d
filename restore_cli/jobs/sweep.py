"""Run the trials of `restore sweep`, which restores one region of one file under each of several requests.

A request is a set of options. A variant is one of the sweep's requests, and a trial is its run. The sheet is the page
or image that shows all the trials. A blind PSF is one that is estimated from the edges in the image. The weight is the
factor on the penalty. The inspection is the first stage of the pipeline, which measures the image's noise and traits.

Trials that ask for the same inspection, PSF or weight share it through `SharedWork`. `sheet.py` draws their results.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

from restore_cli import files
from restore_cli.data.quality import Reference
from restore_cli.files import ImageFile
from restore_cli.jobs.failures import FAILURES, ClusterError, explain
from restore_cli.jobs.loaded_request import LoadedRequest, derivation_of
from restore_cli.jobs.log import Log, json_safe
from restore_cli.jobs.log_entries import log_of
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened, open_image_file
from restore_cli.jobs.reference import reference_for
from restore_cli.jobs.result_planes import memory_left, scratch_planes
from restore_cli.jobs.saving import psnr_entries
from restore_cli.jobs.tools import save_psf
from restore_cli.methods import smoothness_setting
from restore_cli.model.psf import Psf
from restore_cli.options.arguments import arguments_of
from restore_cli.options.request import Request
from restore_cli.pipeline import preparing
from restore_cli.pipeline.auto import policy
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Result, Run
from restore_cli.pipeline.shared_work import SharedWork
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.inspect.detail import detailed_part

# The default multiples of the weight. A factor of 2 is about the least that makes a visible change.
_WEIGHT_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)
_NAME_HASH_DIGITS = 6  # of the hash in the name of a saved PSF


class Variant(NamedTuple):
    """One combination of the varied values, with its request, or else with the error that makes it invalid."""

    label: str
    # A request with no `psf` gets the PSF that `auto` would choose, even if the request names a method.
    request: Request | None
    error: str | None = None


class Tried(NamedTuple):
    """The outcome of one variant. A trial that failed has an `error`, and no result, log or arguments."""

    label: str
    seconds: float
    result: Result | None = None
    log: Log | None = None
    arguments: Sequence[str] = ()  # of the `restore` command that repeats the trial on the whole image
    error: str | None = None

    def record(self) -> dict[str, Any]:
        """Return the trial's line of `--json`."""
        record = {"label": self.label, "arguments": list(self.arguments), "review": None, "seconds": self.seconds}
        if self.log is None:
            return record | {"error": self.error}
        names = ("review", "status", "psnr", "input_psnr", "region", "warnings")
        return record | {name: json_safe(self.log[name]) for name in names if name in self.log}


@dataclass
class Sweep:
    """The trials of one command, and their progress. The input is read as soon as the sweep is made.

    `job.output` is the sheet. `base` is a request for `auto` with the options that the user typed, and each variant
    modifies it. If `base` has no region, the most detailed part of the image becomes its region.
    """

    job: Job
    base: Request
    workers: Workers
    on_warning: Callable[[str], None]
    tried: list[Tried] = field(default_factory=list)
    total: int = 0  # how many trials there will be, once that is known
    label: str = ""  # of the trial that is under way
    progress: Progress = field(default_factory=Progress)  # of that trial

    def __post_init__(self) -> None:
        self._work = SharedWork()
        self._warned: set[str] = set()
        self._image_file: ImageFile = files.read_image_file(self.job.input, self.workers.memory, self.base.axes)
        self._warn_once(*self._image_file.warnings)
        self._reference: Reference | None = None
        self._is_region_automatic = self.base.region is None
        _, opened = self._open(replace(self.base, psf=""))  # only the pixels are needed here, so no PSF is read
        if self.job.reference:
            memory = self.workers.memory
            self._reference = reference_for(opened.image_file, self.job.reference, memory, self._warn_once)
        if self._is_region_automatic:
            box = detailed_part(opened.image)
            top, left = box.corner
            height, width = box.shape
            self.base = replace(self.base, region=(left, top, width, height))

    def run(self, variants: Sequence[Variant] | None, on_trial: Callable[[Tried], None]) -> None:
        """Try each variant, or the default ones if none is given. Call `on_trial` after each, even if it failed."""
        with self.workers.claim():  # registers this image, since the cores are divided among the images in progress
            self.progress = Progress(on_warning=self._warn_once)
            variants = variants or self._default_variants()
            self.total = len(variants)
            for variant in variants:
                self.label = variant.label
                self.progress = Progress(on_warning=self._warn_once)
                self.tried.append(self._try(variant))
                on_trial(self.tried[-1])

    def _default_variants(self) -> list[Variant]:
        """Return the likeliest blurs if the PSF is to be found from the edges, and otherwise a range of weights."""
        request = self._with_psf_chosen(self.base)
        if not _is_blind(request):
            middle = self.base.weight_factor or 1
            factors = [middle * factor for factor in _WEIGHT_FACTORS]
            return [Variant(f"weight={factor:g}x", replace(self.base, weight_factor=factor)) for factor in factors]
        blurs = preparing.find_likeliest_blurs(self._inspect_for_blur(request), request, self._trial_run())
        # `amount` is the fraction of the change that is kept, and here defaults to all of it. Under a wrong PSF,
        # `--amount auto` would fall back on the input, and so hide the artefacts by which the user is to judge.
        whole_change = replace(request, amount=1.0 if request.amount is None else request.amount)
        variants = []
        for blur in blurs:
            with_blur = self._with_estimate_as_psf(blur, whole_change)
            short_name = with_blur.psf if _shape_spec_of(blur) else Path(with_blur.psf).name
            variants.append(Variant(f"psf={short_name}", with_blur))
        return variants

    def _try(self, variant: Variant) -> Tried:
        """Restore the region under one variant. A failure becomes the trial's error, unless the cluster has failed."""
        if variant.request is None:
            return Tried(variant.label, 0.0, error=variant.error)
        try:
            request = self._with_psf_chosen(replace(variant.request, region=self.base.region))
            if _is_blind(request):
                if request.psf_grid == "auto":  # a region is too small to show how the blur varies
                    request = replace(request, psf_grid=None)
                blur = self._work.find_psf(self._inspect_for_blur(request), request, self._trial_run())
                request = self._with_estimate_as_psf(blur, request)
            # The sheet shows only the region, and shows it even if the final check finds the result doubtful.
            loaded, opened = self._open(replace(request, crop=True, if_doubtful="write"))
            self.progress.warn(*loaded.warnings)
            result = self._work.restore(opened.image, loaded.request, opened.psf, self._trial_run(opened))
        except ClusterError:
            raise  # every other trial would fail in the same way
        except FAILURES as error:
            return Tried(variant.label, self.progress.seconds, error=explain(error, self.job.input))

        entries = {"dtype": result.pixels.dtype.name} | psnr_entries(self._reference, opened, result)
        log = log_of(self.job, loaded, result, self.progress, entries)
        log["warnings"] += result.warnings  # not sent to the terminal, which shows each trial's verdict instead
        arguments = arguments_of(replace(_for_whole_image(result), if_doubtful=request.if_doubtful))
        return Tried(variant.label, log["seconds"], result, log, arguments)

    def _with_psf_chosen(self, request: Request) -> Request:
        """Fill in an empty `--psf` with the choice that `auto` would make.

        - A request that names a method always gets that choice.
        - A request for `auto` gets it if the choice is "blind", since the sweep estimates that PSF before the trial.
        - Any other request for `auto` is left as it is, and makes the choice during its trial.
        """
        if request.psf:
            return request
        auto_request = request if request.is_auto else replace(self.base, psf="")
        inspection = self._inspect(auto_request)
        assert inspection.traits is not None
        chosen = policy.choose_scene_and_psf(inspection.request, inspection.traits)
        if not request.is_auto:
            return replace(request, psf=chosen.psf, psf_grid=request.psf_grid or chosen.psf_grid)
        if _is_blind(chosen):
            return replace(request, psf=chosen.psf, scene=chosen.scene, saturation=chosen.saturation)
        return request

    def _inspect_for_blur(self, request: Request) -> Inspection:
        """Inspect the pixels from which a blind PSF is estimated.

        Use the user's `--region` if there is one. Use the whole frame if there is none, or if `--psf-grid` gives
        numbers of rows and columns.
        """
        has_grid_size = isinstance(request.psf_grid, tuple)
        if self._is_region_automatic or has_grid_size:
            request = replace(request, region=None)
        return self._inspect(request)

    def _inspect(self, request: Request) -> Inspection:
        """Open the input for a request whose PSF is not yet known, and inspect it."""
        _, opened = self._open(request)
        return self._work.inspect(opened.image, request, given_psf=None, run=self._trial_run(opened))

    def _with_estimate_as_psf(self, blur: Psf, request: Request) -> Request:
        """Return a request whose `--psf` names a blind estimate, as a shape such as `disk:5` or else as a saved file.

        The trial then uses that `--psf` and not the estimate itself, so that its printed command gives the same result.
        """
        if blur.found_no_blur:
            return replace(request, psf="identity", psf_grid=None, amount=0.0)
        # The relative error to allow for in the PSF is rounded, to keep the printed command short.
        psf_error = float(f"{blur.error_for(request.psf_error):.2g}")
        request = replace(request, psf_error=psf_error, psf_grid=None)
        shape = _shape_spec_of(blur)
        if shape:
            return replace(request, psf=shape)
        # The name holds a hash of the PSF, so a later sweep cannot change a file that an earlier printed command names.
        psf_hash = hashlib.sha256(blur.array.tobytes()).hexdigest()[:_NAME_HASH_DIGITS]
        sheet = self.job.output
        path = sheet.with_name(sheet.stem + ".psfs") / f"shake-{psf_hash}.tif"
        path.parent.mkdir(exist_ok=True)
        save_psf(blur, path)
        # The saved PSF is to be used as it is, so clear the options that would adjust it.
        return replace(request, psf=str(path), psf_center=None, psf_background=None, psf_scale=None)

    def _open(self, request: Request) -> tuple[LoadedRequest, Opened]:
        """Read a request's PSF, and open the input for that request."""
        image_file = self._image_file
        memory = self.workers.memory
        if request.axes != self.base.axes:
            image_file = files.read_image_file(self.job.input, memory, request.axes)
        loaded = LoadedRequest.read(request, [image_file.planes.shape[1:]])
        return loaded, open_image_file(self.job.input, image_file, loaded, memory, self._warn_once)

    def _trial_run(self, opened: Opened | None = None) -> Run:
        """Set up a trial's resources. Its result goes to a scratch file, since all results are kept for the sheet."""
        held = [opened.image.mask, opened.image.variance, opened.image.background] if opened else []
        # Trials run one at a time. Each has all the memory, whereas a file in a batch may have only a share of it.
        memory = memory_left(self.workers.memory, self._image_file.planes, *held, is_share=False)
        return Run(
            workers=self.workers,
            progress=self.progress,
            memory=memory,
            allocate_pixels=lambda shape: scratch_planes(self._image_file, dtype=None, shape=shape),
            reference=self._reference,
        )

    def _warn_once(self, *texts: str) -> None:
        """Pass on each warning that no earlier trial has given."""
        for text in texts:
            if text not in self._warned:
                self._warned.add(text)
                self.on_warning(text)


def _is_blind(request: Request) -> bool:
    """Tell whether the request asks for a blind estimate of the PSF, and not for a file that is named `blind`."""
    spec = derivation_of(request.psf) if request.psf else None
    return spec is not None and spec.name == "blind"


def _shape_spec_of(blur: Psf) -> str | None:
    """Return a blind estimate's specification, such as `disk:5`, if it is one simple shape for the whole image."""
    is_one_kernel = len(blur.kernels) == 1 and blur.field is None  # `field` is a grid of kernels over the frame
    return (blur.estimate or {}).get("spec") if is_one_kernel else None


def _for_whole_image(result: Result) -> Request:
    """Return a trial's request without its region, and with the trial's final weight as a number."""
    request = replace(result.request, region=None, crop=False, weight_factor=None)
    if not result.tiles:  # nothing was solved, so no weight was chosen
        return request
    name = smoothness_setting(request.settings)  # "weight", or "noise" for trust-region
    value = median_low(getattr(tuned.settings, name) for tuned in result.tunings)
    return request.with_settings(**{name: float(f"{value:.4g}")})
