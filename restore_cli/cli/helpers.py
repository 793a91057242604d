"""The helper commands. Each imports its work when it runs, so that the help stays quick."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import Json, option
from restore_cli.cli.request_options import takes_request
from restore_cli.cli.terminal import Terminal, table
from restore_cli.errors import UsageError
from restore_cli.jobs.failures import FAILURES, explain
from restore_cli.options import values
from restore_cli.options.declaration import Panel
from restore_cli.options.request import PSF_HELP, Request

if TYPE_CHECKING:
    from restore_cli.jobs.loaded_request import LoadedRequest

# The options of a request that say which PSF is meant, and how an image's values and axes are to be read.
_PSF_OPTIONS = ("psf_center", "psf_background", "psf_scale", "psf_grid", "voxel_size", "gamma", "axes")


@takes_request(_PSF_OPTIONS)
def psf(
    request: Request,
    spec: Annotated[str, typer.Argument(metavar="SPEC", help=PSF_HELP)],
    source: Annotated[
        Path | None,
        option(Panel.PIXELS, "--from", "IMAGE", "The picture to estimate it from, or whose optics to take."),
    ] = None,
    output: Annotated[
        Path | None, option(Panel.OUTPUT, "--output -o", "FILE", "Save the PSF as an image that --psf can read.")
    ] = None,
    preview: Annotated[
        Path | None, option(Panel.OUTPUT, "--preview", "FILE", "Save an enlarged picture of it, to look at.")
    ] = None,
    json: Json = False,
) -> ExitCode:
    """Describe or estimate a PSF, and save it or a picture of it.

    Example: restore psf motion:length=15,angle=30 --preview psf.png
    """
    from restore_cli.jobs.log import strict
    from restore_cli.jobs.overlaps import require_distinct
    from restore_cli.jobs.tools import find_psf, save_psf
    from restore_cli.model.psf import describe
    from restore_cli.pipeline.progress import Progress

    terminal, progress = Terminal(), Progress()
    loaded = _loaded(replace(request, psf=spec))
    saved = [(path, flag) for path, flag in ((output, "--output"), (preview, "--preview")) if path]
    require_distinct(saved, [Path(spec), *filter(None, [source])])
    found, voxel = find_psf(loaded, source, progress)
    warnings = list(dict.fromkeys([*loaded.psf.warnings, *progress.warnings, *found.warnings]))
    terminal.warning(*warnings)
    for path, flag in saved:
        terminal.warning(*save_psf(found, path, voxel, enlarged=flag == "--preview"))
    for channel, kernel in enumerate(found.kernels):
        facts = {"psf": spec, **({"channel": channel} if len(found.kernels) > 1 else {}), **strict(describe(kernel))}
        estimate = found.estimate or {}
        if "channels" in estimate:
            estimate = estimate | estimate["channels"][channel]
        facts |= strict(estimate | found.facts)
        if json:
            terminal.record(facts | {"warnings": warnings})
        else:
            terminal.result(*table([(name.replace("_", " "), _brief(value)) for name, value in facts.items()]))
    return ExitCode.DONE


@takes_request((*_PSF_OPTIONS, "psf", "boundary", "dtype"))
def degrade(
    request: Request,
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="A sharp image.", readable=False)],
    output: Annotated[Path, option(Panel.OUTPUT, "--output -o", "FILE", "The degraded image.")],
    noise: Annotated[
        float, option(Panel.NOISE, "--noise", "SIGMA", "Add Gaussian noise. Integer pixels count from 0 to 1.")
    ] = 0,
    noise_share: Annotated[
        float, option(Panel.NOISE, "--noise-share", "SHARE", "Add it to this share of the pixels only.")
    ] = 1,
    impulse: Annotated[
        float, option(Panel.NOISE, "--impulse", "SHARE", "Turn this share of the pixels black or white.")
    ] = 0,
    poisson: Annotated[
        float | None, option(Panel.NOISE, "--poisson", "PHOTONS", "Count photons, this many in a pixel of value 1.")
    ] = None,
    seed: Annotated[int, option(Panel.NOISE, "--seed", "N", "The same seed gives the same noise.")] = 0,
) -> ExitCode:
    """Blur an image and add noise, to make a test case.

    Example: restore degrade sharp.png --psf disk:4 --noise 0.01 -o blurred.png
    """
    values.require_within({"--noise": noise, "--seed": seed}, 0)
    values.require_within({"--noise-share": noise_share, "--impulse": impulse}, 0, 1)
    values.require_within({"--poisson": poisson}, 1e-30)
    if noise_share != 1 and not noise:
        raise UsageError("--noise-share says where the Gaussian noise goes, but there is none. Add --noise SIGMA.")
    from restore_cli.data.degrade import AddedNoise
    from restore_cli.jobs.overlaps import require_distinct
    from restore_cli.jobs.tools import degrade_file

    require_distinct([(output, "the output")], [image, Path(request.psf)])
    terminal = Terminal()
    loaded = _loaded(request)
    warnings = degrade_file(image, output, loaded, AddedNoise(poisson, noise, noise_share, impulse), seed)
    terminal.warning(*loaded.psf.warnings, *warnings)
    terminal.note(f"{image} -> {output}", label="degraded")
    return ExitCode.DONE


@takes_request(["axes"])
def compare(
    request: Request,
    images: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="The images to score.", readable=False)],
    reference: Annotated[
        Path | None, option(Panel.SCORES, "--reference", "FILE", "The sharp image. By default, the last IMAGE.")
    ] = None,
    margin: Annotated[int, option(Panel.SCORES, "--margin", "PIXELS", "Leave this much out at each edge.")] = 0,
    min_psnr: Annotated[
        float | None, option(Panel.SCORES, "--min-psnr", "DB", "Exit with code 1 if any image scores less.")
    ] = None,
    json: Json = False,
) -> ExitCode:
    """Give the PSNR and SSIM of images against a sharp one.

    Example: restore compare blurred.png restored.png --reference sharp.png
    """
    values.require_within({"--margin": margin}, 0)
    values.require_within({"--min-psnr": min_psnr})
    if reference is None:
        *images, reference = images
    if not images:
        raise UsageError("There is nothing to compare with. Name the sharp image with --reference.")
    from restore_cli.jobs.log import strict
    from restore_cli.jobs.tools import compare_file

    terminal, rows, complaints = Terminal(), [], []
    for image in images:
        try:
            psnr, ssim = compare_file(image, reference, margin, request.axes, terminal.warning)
        except FAILURES as error:
            complaints.append(explain(error, image))
            continue
        if min_psnr is not None and not psnr >= min_psnr:
            complaints.append(f"{image} scores {psnr:.2f} dB, which is below --min-psnr {min_psnr:g}.")
        if json:
            scores = {"psnr": psnr, "ssim": ssim, "identical": psnr == math.inf}
            terminal.record(strict({"image": image, "reference": reference} | scores))
        else:
            rows.append((image, f"{psnr:.2f}", "-" if math.isnan(ssim) else f"{ssim:.4f}"))
    if rows:
        terminal.result(*table([("image", "PSNR (dB)", "SSIM"), *rows]))
    terminal.error(*complaints)
    return ExitCode.FAILED if complaints else ExitCode.DONE


def plot(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="The JSON logs of earlier runs.", readable=False)
    ],
    output: Annotated[
        Path | None,
        option(
            Panel.OUTPUT, "--output -o", "FILE", "A PNG, SVG or PDF. By default, the first log's name with .svg added."
        ),
    ] = None,
    against: Annotated[
        Literal["iteration", "seconds"],
        option(Panel.OUTPUT, "--against", "AXIS", "The horizontal axis: iteration or seconds."),
    ] = "iteration",
) -> ExitCode:
    """Draw the convergence of one run, or of several together.

    Example: restore plot fsip.png.json diagonal.png.json -o curves.png
    """
    from restore_cli.jobs.charts import plot_logs
    from restore_cli.jobs.overlaps import require_distinct

    if output is None:
        output = Path(f"{logs[0]}.svg")
        if output.exists():
            raise UsageError(f"{output} exists. Name it with -o to replace it.")
    require_distinct([(output, "the chart")], logs)
    plot_logs(logs, output, against)
    Terminal().note(str(output), label="drew")
    return ExitCode.DONE


def _loaded(request: Request) -> "LoadedRequest":
    from restore_cli.files import load_psf
    from restore_cli.jobs.loaded_request import LoadedRequest
    from restore_cli.model.psf import Adjustments

    return LoadedRequest(request, load_psf(request.psf, Adjustments(*request.psf_adjustments), grid=request.psf_grid))


def _brief(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_brief, value))
    return f"{round(value, 9) + 0:.4g}" if isinstance(value, float) else str(value)
