"""The tools: the subcommands `psf`, `degrade`, `compare` and `plot`, which do not restore an image.

Each function's docstring is its help. Each imports the modules that do its work only when it runs, so that the help
appears quickly. `takes_request` gives a tool some of the options of the restoring commands, gathered in a `Request`.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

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
    from restore_cli.model.psf import Psf

# The options of a request that say which PSF is meant, and how an image's values and axes are to be read.
_PSF_OPTIONS = ("psf_center", "psf_background", "psf_scale", "psf_grid", "voxel_size", "gamma", "axes")

_FEWEST_PHOTONS = 1e-30  # the lower limit of --poisson; it only serves to exclude zero
_DECIMALS_KEPT = 9  # a figure that is zero to this many decimals is rounding error, and is shown as 0


@takes_request(_PSF_OPTIONS)
def psf(
    request: Request,
    spec: Annotated[str, typer.Argument(metavar="SPEC", help=PSF_HELP)],
    source: Annotated[
        Path | None,
        option(
            Panel.PIXELS, "--from", "IMAGE", "Estimate the PSF from this image, or read the optics from its metadata."
        ),
    ] = None,
    output: Annotated[
        Path | None, option(Panel.OUTPUT, "--output -o", "FILE", "Save the PSF as a file that --psf can read.")
    ] = None,
    preview: Annotated[
        Path | None, option(Panel.OUTPUT, "--preview", "FILE", "Save an enlarged image of the PSF, for viewing.")
    ] = None,
    json: Json = False,
) -> ExitCode:
    """Describe, estimate or save a PSF.

    It prints the size, width and other figures of a point-spread function (PSF), after any centring and resampling.

    Example: restore psf motion:length=15,angle=30 --preview psf.png
    """
    from restore_cli.jobs.overlaps import require_distinct
    from restore_cli.jobs.tools import find_psf, save_psf
    from restore_cli.pipeline.progress import Progress

    terminal = Terminal()
    progress = Progress()
    loaded = _with_loaded_psf(replace(request, psf=spec))
    outputs = [(path, flag) for path, flag in ((output, "--output"), (preview, "--preview")) if path]
    files_read = [Path(spec), source] if source else [Path(spec)]  # `spec` may be a file's name
    require_distinct(outputs, files_read)  # no output may overwrite an input or another output

    found, voxel_size = find_psf(loaded, source, progress)
    warnings = list(dict.fromkeys([*loaded.psf.warnings, *progress.warnings, *found.warnings]))  # each once, in order
    terminal.warning(*warnings)
    for path, flag in outputs:
        terminal.warning(*save_psf(found, path, voxel_size, enlarged=flag == "--preview"))
    for channel in range(len(found.kernels)):
        facts = _psf_facts(found, spec, channel)
        if json:
            terminal.record(facts | {"warnings": warnings})
        else:
            rows = [(name.replace("_", " "), _brief(value)) for name, value in facts.items()]
            terminal.result(*table(rows))
    return ExitCode.DONE


@takes_request((*_PSF_OPTIONS, "psf", "boundary", "dtype"))
def degrade(
    request: Request,
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="The sharp image to degrade.", readable=False)],
    output: Annotated[Path, option(Panel.OUTPUT, "--output -o", "FILE", "Write the degraded image to this file.")],
    noise: Annotated[
        float,
        option(
            Panel.NOISE,
            "--noise",
            "SIGMA",
            "Add Gaussian noise with this standard deviation. Integer pixels are scaled to run from 0 to 1.",
        ),
    ] = 0,
    noise_share: Annotated[
        float,
        option(Panel.NOISE, "--noise-share", "SHARE", "Add the Gaussian noise to only this fraction of the pixels."),
    ] = 1,
    impulse: Annotated[
        float, option(Panel.NOISE, "--impulse", "SHARE", "Turn this fraction of the pixels black or white.")
    ] = 0,
    poisson: Annotated[
        float | None,
        option(
            Panel.NOISE,
            "--poisson",
            "PHOTONS",
            "Add Poisson noise, as if a pixel of value 1 held this many photons. By default, there is none.",
        ),
    ] = None,
    seed: Annotated[
        int, option(Panel.NOISE, "--seed", "N", "Seed the random numbers. The same seed gives the same noise.")
    ] = 0,
) -> ExitCode:
    """Blur an image and add noise, to make a test case.

    The PSF must be a shape or a file. The values of --psf that estimate a PSF, such as blind, are only for restoring.

    Example: restore degrade sharp.png --psf disk:4 --noise 0.01 -o blurred.png
    """
    values.require_within({"--noise": noise, "--seed": seed}, low=0)
    values.require_within({"--noise-share": noise_share, "--impulse": impulse}, low=0, high=1)
    values.require_within({"--poisson": poisson}, low=_FEWEST_PHOTONS)
    if noise_share != 1 and not noise:
        raise UsageError("--noise-share says where the Gaussian noise goes, but there is none. Add --noise SIGMA.")
    from restore_cli.data.degrade import AddedNoise
    from restore_cli.jobs.overlaps import require_distinct
    from restore_cli.jobs.tools import degrade_file

    require_distinct([(output, "the output")], [image, Path(request.psf)])
    terminal = Terminal()
    loaded = _with_loaded_psf(request)
    added_noise = AddedNoise(photons=poisson, gaussian=noise, gaussian_share=noise_share, impulse_share=impulse)
    warnings = degrade_file(image, output, loaded, added_noise, seed)
    terminal.warning(*loaded.psf.warnings, *warnings)
    terminal.note(f"{image} -> {output}", label="degraded")
    return ExitCode.DONE


@takes_request(["axes"])
def compare(
    request: Request,
    images: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="The images to score.", readable=False)],
    reference: Annotated[
        Path | None,
        option(
            Panel.SCORES,
            "--reference",
            "FILE",
            "Compare with this sharp image. By default, the last IMAGE is the reference.",
        ),
    ] = None,
    margin: Annotated[
        int, option(Panel.SCORES, "--margin", "PIXELS", "Leave this many pixels at each edge out of the scores.")
    ] = 0,
    min_psnr: Annotated[
        float | None,
        option(
            Panel.SCORES, "--min-psnr", "DB", "Exit with code 1 if the PSNR of any image is below this many decibels."
        ),
    ] = None,
    json: Json = False,
) -> ExitCode:
    """Score images against a sharp reference.

    It prints the peak signal-to-noise ratio (PSNR) and the structural similarity (SSIM) of each image. For both, higher
    is better.

    Example: restore compare blurred.png restored.png --reference sharp.png
    """
    values.require_within({"--margin": margin}, low=0)
    values.require_within({"--min-psnr": min_psnr})  # any finite number
    if reference is None:
        *images, reference = images
    if not images:
        raise UsageError("There is nothing to compare with. Name the sharp image with --reference.")
    from restore_cli.jobs.log import json_safe as to_strict_json
    from restore_cli.jobs.tools import compare_file

    terminal = Terminal()
    rows = []
    complaints = []
    for image in images:
        try:
            psnr, ssim = compare_file(image, reference, margin, request.axes, terminal.warning)
        except FAILURES as error:
            complaints.append(explain(error, image))
            continue
        if min_psnr is not None and not psnr >= min_psnr:  # a score of NaN also fails
            complaints.append(f"{image} scores {psnr:.2f} dB, which is below --min-psnr {min_psnr:g}.")
        if json:
            scores = {"psnr": psnr, "ssim": ssim, "identical": psnr == math.inf}
            terminal.record(to_strict_json({"image": image, "reference": reference} | scores))
        else:
            ssim_text = "-" if math.isnan(ssim) else f"{ssim:.4f}"
            rows.append((image, f"{psnr:.2f}", ssim_text))
    if rows:
        terminal.result(*table([("image", "PSNR (dB)", "SSIM"), *rows]))
    terminal.error(*complaints)
    return ExitCode.FAILED if complaints else ExitCode.DONE


def plot(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="The JSON logs of the runs to plot.", readable=False)
    ],
    output: Annotated[
        Path | None,
        option(
            Panel.OUTPUT,
            "--output -o",
            "FILE",
            "Write the chart to this PNG, SVG or PDF file. By default, it is the first log's name with .svg added.",
        ),
    ] = None,
    against: Annotated[
        Literal["iteration", "seconds"],
        option(Panel.OUTPUT, "--against", "AXIS", "Choose the horizontal axis: iteration or seconds."),
    ] = "iteration",
) -> ExitCode:
    """Plot the convergence of one or more runs from their logs.

    Every run saves a log under its output's name with .json added.

    Example: restore plot first.png.json second.png.json -o curves.png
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


def _with_loaded_psf(request: Request) -> "LoadedRequest":
    """Load the PSF that a request names, and return the two together."""
    from restore_cli.files import load_psf
    from restore_cli.jobs.loaded_request import LoadedRequest
    from restore_cli.model.psf import Adjustments

    adjustments = Adjustments(*request.psf_adjustments)
    return LoadedRequest(request, load_psf(request.psf, adjustments, grid=request.psf_grid))


def _psf_facts(found: "Psf", spec: str, channel: int) -> dict[str, Any]:
    """Return the figures of one channel's kernel, and any facts about how it was estimated, ready for JSON."""
    from restore_cli.jobs.log import json_safe as to_strict_json
    from restore_cli.model.psf import describe

    facts: dict[str, Any] = {"psf": spec}
    if len(found.kernels) > 1:
        facts["channel"] = channel
    facts |= to_strict_json(describe(found.kernels[channel]))
    estimate = found.estimate or {}  # how the PSF was estimated; empty if it was given
    if "channels" in estimate:  # each channel was estimated separately, and has facts of its own
        estimate = estimate | estimate["channels"][channel]
    facts |= to_strict_json(estimate | found.facts)
    return facts


def _brief(value: object) -> str:
    """Format a value or a list of values for a table, with four significant digits."""
    if isinstance(value, list):
        return ", ".join(_brief(item) for item in value)
    if isinstance(value, float):
        rounded = round(value, _DECIMALS_KEPT) + 0.0  # adding zero turns -0.0 into 0.0
        return f"{rounded:.4g}"
    return str(value)
