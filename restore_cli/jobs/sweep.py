"""`restore sweep`: restores one region of one file under each of several requests, for a sheet that compares them."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

from restore_cli import files
from restore_cli.data.quality import Reference
from restore_cli.files import ImageFile
from restore_cli.jobs import pictures
from restore_cli.jobs.failures import FAILURES, ClusterError, explain
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, strict
from restore_cli.jobs.log_entries import log_of
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened, open_image_file
from restore_cli.jobs.saving import scores, scratch_planes
from restore_cli.jobs.tools import save_psf
from restore_cli.methods import smoothness_setting
from restore_cli.model.psf import Psf, derived_spec
from restore_cli.options.arguments import arguments_of
from restore_cli.options.request import Request
from restore_cli.pipeline import preparing
from restore_cli.pipeline.auto import policy
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Result, Run
from restore_cli.pipeline.shared_work import SharedWork
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.inspect.detail import detailed_part

_WEIGHT_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)  # doubling the weight makes about the least change that one can see


class Variant(NamedTuple):
    """One combination of the varied values: the request that it makes, or else why it makes none."""

    label: str
    request: Request | None  # with no PSF, even for a method, if that is left to `auto`
    error: str | None = None


class Tried(NamedTuple):
    """What became of a variant. If it failed it has an `error`, and no result, log or arguments."""

    label: str
    seconds: float
    result: Result | None = None
    log: Log | None = None
    arguments: Sequence[str] = ()  # after `restore`: they repeat the trial on the whole image
    error: str | None = None

    def record(self) -> dict[str, Any]:
        """Return the trial's line of `--json`."""
        record = {"label": self.label, "arguments": list(self.arguments), "review": None, "seconds": self.seconds}
        if self.log is None:
            return record | {"error": self.error}
        names = ("review", "status", "psnr", "input_psnr", "region", "warnings")
        return record | {name: strict(self.log[name]) for name in names if name in self.log}


@dataclass
class Sweep:
    """The trials of one command. `job.output` is the sheet, and `base` is the request of `auto` that was typed."""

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
        self._picture: ImageFile = files.read_image_file(self.job.input, self.workers.memory, self.base.axes)
        self._warn_once(*self._picture.warnings)
        self._reference: Reference | None = None
        self._has_picked_region = self.base.region is None
        opened = self._open(replace(self.base, psf=""))[1]
        if self.job.reference:
            memory = self.workers.memory
            self._reference = pictures.reference_for(opened.image_file, self.job.reference, memory, self._warn_once)
        if self._has_picked_region:
            box = detailed_part(opened.image)
            self.base = replace(self.base, region=(*box.corner[::-1], *box.shape[::-1]))

    def run(self, variants: Sequence[Variant] | None, on_trial: Callable[[Tried], None]) -> None:
        """Try each variant, or without any the usual ones. One that fails does not stop the rest."""
        with self.workers.claim():
            self.progress = Progress(on_warning=self._warn_once)
            variants = variants or self._usual_variants()
            self.total = len(variants)
            for variant in variants:
                self.label = variant.label
                self.progress = Progress(on_warning=self._warn_once)
                self.tried.append(self._try(variant))
                on_trial(self.tried[-1])

    def _usual_variants(self) -> list[Variant]:
        """Return the likeliest blurs if the PSF is to be found from the edges, and otherwise a range of weights."""
        request = self._with_source_of_psf(self.base)
        if not _is_blind(request):
            middle = self.base.weight_factor or 1
            factors = [middle * factor for factor in _WEIGHT_FACTORS]
            return [Variant(f"weight={factor:g}x", replace(self.base, weight_factor=factor)) for factor in factors]
        blurs = preparing.find_likeliest_blurs(self._inspect_for_blur(request), request, self._run())
        # The confidence map would hide a blur that it doubts, and overruling it is what the sheet is for.
        whole_change = replace(request, amount=1.0 if request.amount is None else request.amount)
        variants = []
        for blur in blurs:
            named = self._naming(blur, whole_change)
            variants.append(Variant(f"psf={named.psf if _shape_of(blur) else Path(named.psf).name}", named))
        return variants

    def _try(self, variant: Variant) -> Tried:
        if variant.request is None:
            return Tried(variant.label, 0.0, error=variant.error)
        try:
            request = self._with_source_of_psf(replace(variant.request, region=self.base.region))
            if _is_blind(request):
                if request.psf_grid == "auto":  # a region is too small to show how the blur varies
                    request = replace(request, psf_grid=None)
                blur = self._work.find_psf(self._inspect_for_blur(request), request, self._run())
                request = self._naming(blur, request)
            loaded, opened = self._open(replace(request, crop=True, if_doubtful="write"))
            self.progress.warn(*loaded.warnings)
            result = self._work.restore(opened.image, loaded.request, opened.psf, self._run(opened))
        except ClusterError:
            raise  # every other trial would meet it too
        except FAILURES as error:
            return Tried(variant.label, self.progress.seconds, error=explain(error, self.job.input))

        entries = {"dtype": result.pixels.dtype.name} | scores(self._reference, opened, result)
        log = log_of(self.job, loaded, result, self.progress, entries)
        log["warnings"] += result.warnings  # which the terminal leaves out, as it shows each trial's verdict
        arguments = arguments_of(replace(_for_whole_image(result), if_doubtful=request.if_doubtful))
        return Tried(variant.label, log["seconds"], result, log, arguments)

    def _with_source_of_psf(self, request: Request) -> Request:
        """Fill in the PSF that `auto` would name. An automatic request is left to do so itself, unless it is blind."""
        if request.psf:
            return request
        asked = request if request.is_auto else replace(self.base, psf="")
        opened = self._open(asked)[1]
        inspection = self._work.inspect(opened.image, asked, None, self._run(opened))
        assert inspection.traits is not None
        chosen = policy.choose_scene_and_psf(inspection.request, inspection.traits)
        if not request.is_auto:
            return replace(request, psf=chosen.psf, psf_grid=request.psf_grid or chosen.psf_grid)
        if _is_blind(chosen):
            return replace(request, psf=chosen.psf, scene=chosen.scene, saturation=chosen.saturation)
        return request

    def _inspect_for_blur(self, request: Request) -> Inspection:
        """Inspect the part that a blind PSF comes from. That is the user's region, or else the whole frame."""
        if self._has_picked_region or isinstance(request.psf_grid, tuple):
            request = replace(request, region=None)
        opened = self._open(request)[1]
        return self._work.inspect(opened.image, request, None, self._run(opened))

    def _naming(self, blur: Psf, request: Request) -> Request:
        """Return a request that names a blind estimate, which is saved beside the sheet unless it is a simple shape.

        The trial then runs from that name, so that it shows just what its command will give.
        """
        if blur.found_no_blur:
            return replace(request, psf="identity", psf_grid=None, amount=0.0)
        error = float(f"{blur.error_for(request.psf_error):.2g}")
        named = replace(request, psf_error=error, psf_grid=None)
        shape = _shape_of(blur)
        if shape:
            return replace(named, psf=shape)
        # The name follows from the pixels, so a later sweep cannot replace a file that an earlier command names.
        sheet, mark = self.job.output, hashlib.sha256(blur.array.tobytes()).hexdigest()[:6]
        path = sheet.with_name(sheet.stem + ".psfs") / f"shake-{mark}.tif"
        path.parent.mkdir(exist_ok=True)
        save_psf(blur, path)
        return replace(named, psf=str(path), psf_center=None, psf_background=None, psf_scale=None)

    def _open(self, request: Request) -> tuple[LoadedRequest, Opened]:
        image_file, memory = self._picture, self.workers.memory
        if request.axes != self.base.axes:
            image_file = files.read_image_file(self.job.input, memory, request.axes)
        loaded = LoadedRequest.read(request, [image_file.planes.shape[1:]])
        return loaded, open_image_file(self.job.input, image_file, loaded, memory, self._warn_once)

    def _run(self, opened: Opened | None = None) -> Run:
        """Set up a trial's run. Its pixels lie in a scratch file, since the sheet needs those of every trial."""
        held = [opened.image.mask, opened.image.variance, opened.image.background] if opened else []
        return Run(
            workers=self.workers,
            progress=self.progress,
            memory=pictures.memory_left(self.workers.memory, self._picture.planes, *held, is_share=False),
            spare_pixels=lambda shape: scratch_planes(self._picture, None, shape),
            reference=self._reference,
        )

    def _warn_once(self, *texts: str) -> None:
        for text in texts:
            if text not in self._warned:
                self._warned.add(text)
                self.on_warning(text)


def _is_blind(request: Request) -> bool:
    spec = derived_spec(request.psf) if request.psf and not Path(request.psf).is_file() else None
    return spec is not None and spec.name == "blind"


def _shape_of(blur: Psf) -> str | None:
    """Return the specification of a blind estimate that is one simple shape for the whole image."""
    is_one_kernel = len(blur.kernels) == 1 and blur.field is None
    return (blur.estimate or {}).get("spec") if is_one_kernel else None


def _for_whole_image(result: Result) -> Request:
    """Return a trial's request without its region, and with the weight that it ended with as a number."""
    request = replace(result.request, region=None, crop=False, weight_factor=None)
    if not result.tiles:
        return request
    name = smoothness_setting(request.settings)
    value = median_low(getattr(tuned.settings, name) for tuned in result.tunings)
    return request.with_settings(**{name: float(f"{value:.4g}")})
