"""The options that say where files go and how a run is carried out. They do not change the image.

Those that do are declared in `restore_cli.options.request`, and `request_options.py` turns them into flags.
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


Json = Annotated[
    bool, option(Panel.OUTPUT, "--json", None, "Print the results to stdout as JSON, a line for each file.")
]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What `auto` and every method take beside their request."""

    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Images, or directories of them.")]
    output: Annotated[
        str | None,
        option(
            Panel.OUTPUT,
            "--output -o",
            "PATH",
            "The image, or a batch's directory. By default, NAME.restored.EXT beside the input.",
        ),
    ] = None
    format: Annotated[
        str | None,
        option(Panel.OUTPUT, "--format", "EXT", "The format of the outputs that restore names, such as tif."),
    ] = None
    log: Annotated[
        Path | None,
        option(Panel.OUTPUT, "--log", "FILE", "The JSON log. By default, the output's name with .json added."),
    ] = None
    report: Annotated[
        Path | None,
        option(
            Panel.OUTPUT,
            "--report",
            "FILE",
            "Show before and after, with the evidence and the solve: in a web page (.html) for "
            "an image or a batch, or in a chart (.png).",
        ),
    ] = None
    catalog: Annotated[
        Path | None,
        option(
            Panel.SKIES,
            "--catalog",
            "FILE",
            "Save the fitted stars' positions, fluxes and errors, as .csv or .fits. In a batch, the name is added to "
            "each output's.",
        ),
    ] = None
    starless: Annotated[
        Path | None,
        option(
            Panel.SKIES,
            "--starless",
            "FILE",
            "Also save the result without the fitted stars. In a batch, the name is added to each output's.",
        ),
    ] = None
    reference: Annotated[
        Path | None,
        option(
            Panel.OUTPUT, "--reference", "PATH", "The sharp image (or a directory of them): log the PSNR of every step."
        ),
    ] = None
    json: Json = False
    quiet: Annotated[bool, option(Panel.OUTPUT, "--quiet -q", None, "Show only warnings and errors.")] = False
    verbose: Annotated[
        bool, option(Panel.OUTPUT, "--verbose -v", None, "Show every figure, choice and file in the summary.")
    ] = False
    strict: Annotated[
        bool, option(Panel.OUTPUT, "--strict", None, "Exit with code 3 if a solve stops short of --tol.")
    ] = False

    recursive: Annotated[
        bool, option(Panel.BATCH, "--recursive -r", None, "Look in subdirectories, and keep the tree under -o.")
    ] = False
    overwrite: Annotated[bool, option(Panel.BATCH, "--overwrite", None, "Replace earlier outputs.")] = False
    resume: Annotated[
        bool,
        option(Panel.BATCH, "--resume", None, "Skip what is finished with the same input and settings; redo the rest."),
    ] = False

    jobs: Annotated[
        int | None,
        option(Panel.RESOURCES, "--jobs -j", "N", "How many cores to use. By default, all that this process has."),
    ] = None
    scheduler: Annotated[
        str | None, option(Panel.RESOURCES, "--scheduler", "ADDRESS", "Solve on the Dask cluster at this address.")
    ] = None

    def __post_init__(self) -> None:
        if self.quiet and self.verbose:
            raise UsageError("--quiet hides the summary and --verbose lengthens it. Give one of them.")
