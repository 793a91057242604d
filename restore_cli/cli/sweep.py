"""The subcommand `restore sweep`: its help and its options. `sweep_run.py` carries it out."""

import inspect
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import option
from restore_cli.cli.request_options import Command, read_request, request_parameters, with_parameters
from restore_cli.options.declaration import Panel
from restore_cli.options.request import options_of

SWEEP_HELP = """Try several settings on one part of an image, side by side.

It restores one region under every combination of the values, and writes a sheet with each result, its verdict and the
command that repeats it on the whole image. Without --region it picks a detailed part. Without --vary it tries the
likeliest blurs, or for a known PSF a range of weights. It takes the options of auto.

Example: restore sweep photo.jpg --vary 'psf=disk:3 disk:4 disk:5' -o sheet.html
"""


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """What a sweep takes beside the request of `auto`."""

    input: Annotated[str, typer.Argument(metavar="INPUT", help="One image.")]
    vary: Annotated[
        list[str] | None,
        option(
            Panel.TRIALS,
            "--vary",
            "'NAME=VALUE VALUE ...'",
            "Try each of these values of an option, which is named without its dashes; or of method. A switch takes "
            "yes and no. Repeat it to try every combination, up to 64 in all.",
        ),
    ] = None
    output: Annotated[
        Path | None,
        option(Panel.TRIALS, "--output -o", "SHEET", "The sheet: .html or .png. By default, NAME.sweep.html."),
    ] = None
    reference: Annotated[
        Path | None, option(Panel.TRIALS, "--reference", "FILE", "The sharp image: give each trial's PSNR.")
    ] = None
    json: Annotated[bool, option(Panel.TRIALS, "--json", None, "Print a line of JSON for each trial.")] = False
    quiet: Annotated[bool, option(Panel.TRIALS, "--quiet -q", None, "Show only warnings and errors.")] = False
    jobs: Annotated[
        int | None,
        option(Panel.RESOURCES, "--jobs -j", "N", "How many cores to use. By default, all that this process has."),
    ] = None


def sweep_command() -> Command:
    """Make the function behind `restore sweep`."""
    options = options_of(is_auto=True)

    def sweep(**typed: Any) -> ExitCode:
        from restore_cli.cli.sweep_run import run_sweep  # which brings in NumPy

        own = SweepOptions(**{field.name: typed[field.name] for field in fields(SweepOptions)})
        return run_sweep(read_request(options, typed, None), own)

    own_parameters = inspect.signature(SweepOptions).parameters.values()
    return with_parameters(sweep, [*own_parameters, *request_parameters(options, is_auto=True)])
