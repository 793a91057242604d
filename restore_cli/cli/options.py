"""The options that say where files go and how a run is carried out. They do not change the image.

The options that do change the image are declared in options/request.py.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from restore_cli.errors import UsageError
from restore_cli.options.declaration import Panel


def option(panel: Panel, flags: str, metavar: str | None, text: str) -> Any:
    """Declare an option to Typer. `flags` are separated by spaces, and a switch has no `metavar`."""
    return typer.Option(*flags.split(), metavar=metavar, help=text, rich_help_panel=panel)


Json = Annotated[bool, option(Panel.OUTPUT, "--json", None, "Print each result to stdout as one line of JSON.")]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The arguments and options that `auto` and every method take besides those of `Request`."""

    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="The images to restore, or directories of them.")
    ]
    output: Annotated[
        str | None,
        option(
            Panel.OUTPUT,
            "--output -o",
            "PATH",
            "Write the result to this file, or the results of a batch to this directory. By default, each result is "
            "saved beside its input as NAME.restored.EXT.",
        ),
    ] = None
    format: Annotated[
        str | None,
        option(
            Panel.OUTPUT,
            "--format",
            "EXT",
            "Save in this format, such as tif or png, when the output's name is not given. By default, the input's "
            "format is kept if it can be written. A lossy format such as JPEG is kept only when -o names a directory.",
        ),
    ] = None
    log: Annotated[
        Path | None,
        option(
            Panel.OUTPUT,
            "--log",
            "FILE",
            "Write the JSON log to this file. By default, it is the output's name with .json added.",
        ),
    ] = None
    report: Annotated[
        Path | None,
        option(
            Panel.OUTPUT,
            "--report",
            "FILE",
            "Write a report that compares the input with the result. A name that ends in .html gives a web page for "
            "an image or a batch, and .png, .svg or .pdf gives a chart for one image.",
        ),
    ] = None
    catalog: Annotated[
        Path | None,
        option(
            Panel.SKIES,
            "--catalog",
            "FILE",
            "Save the positions, fluxes and flux errors of the fitted stars as .csv or .fits. In a batch, each "
            "output gets its own file: stars.csv gives m13.stars.csv beside the output m13.fits.",
        ),
    ] = None
    starless: Annotated[
        Path | None,
        option(
            Panel.SKIES,
            "--starless",
            "FILE",
            "Also save the result without the fitted stars. In a batch, each output gets its own file: "
            "starless.tif gives m13.starless.tif beside the output m13.fits.",
        ),
    ] = None
    reference: Annotated[
        Path | None,
        option(
            Panel.OUTPUT,
            "--reference",
            "PATH",
            "Log the peak signal-to-noise ratio (PSNR) of every step against this sharp image. For a batch, you can "
            "give a directory of sharp images. This does not change the result.",
        ),
    ] = None
    json: Json = False
    quiet: Annotated[bool, option(Panel.OUTPUT, "--quiet -q", None, "Show only warnings and errors.")] = False
    verbose: Annotated[
        bool, option(Panel.OUTPUT, "--verbose -v", None, "Show every figure, choice and file in the summary.")
    ] = False
    strict: Annotated[
        bool,
        option(
            Panel.OUTPUT,
            "--strict",
            None,
            "Exit with code 3 if a solve stops before it reaches its tolerance. Under a method's own command, such as "
            "'restore nncgm', --tol sets that tolerance.",
        ),
    ] = False

    recursive: Annotated[
        bool,
        option(
            Panel.BATCH,
            "--recursive -r",
            None,
            "Also restore the images in subdirectories, and reproduce those directories under --output.",
        ),
    ] = False
    overwrite: Annotated[
        bool,
        option(
            Panel.BATCH,
            "--overwrite",
            None,
            "Replace earlier outputs. A single file that you name with -o is replaced even without this option.",
        ),
    ] = False
    resume: Annotated[
        bool,
        option(
            Panel.BATCH,
            "--resume",
            None,
            "Skip the files that are already finished with the same input and settings, and restore the rest.",
        ),
    ] = False

    jobs: Annotated[
        int | None,
        option(Panel.RESOURCES, "--jobs -j", "N", "Use this many cores. By default, all the available cores are used."),
    ] = None
    scheduler: Annotated[
        str | None,
        option(
            Panel.RESOURCES,
            "--scheduler",
            "ADDRESS",
            "Solve on the Dask cluster whose scheduler has this address. By default, this machine does the work.",
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.quiet and self.verbose:
            raise UsageError("--quiet hides the summary and --verbose lengthens it. Give one of them.")
