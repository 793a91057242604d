"""The subcommand `restore sweep`: its help and its options. `sweep_run.py` carries it out."""

import inspect
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import option
from restore_cli.cli.request_options import CommandFunction, read_request, request_parameters, with_parameters
from restore_cli.options.declaration import Panel
from restore_cli.options.request import options_of

SWEEP_HELP = """Compare several settings on one region of an image.

It restores the region under every combination of the values of --vary. Each such run is a trial. It then writes a
contact sheet that shows the trials side by side, each with a verdict on its quality and the command that repeats it on
the whole image. Without --region, it picks a region that is rich in detail. Without --vary, it tries the likeliest
blurs, or a range of weights if the point-spread function (PSF) is known. It also takes the options of 'restore auto'
that change the result.

Example: restore sweep photo.jpg --vary 'psf=disk:3 disk:4 disk:5' -o sheet.html
"""


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """The argument and options that `sweep` takes besides those of `Request`, which it shares with `auto`."""

    input: Annotated[str, typer.Argument(metavar="INPUT", help="The image on which to try the settings.")]
    vary: Annotated[
        list[str] | None,
        option(
            Panel.TRIALS,
            "--vary",
            "'NAME=VALUE VALUE ...'",
            "Try each of these values of the option NAME, as in 'weight=0.5x 1x 2x'. A switch takes the values yes "
            "and no, and 'method=nncgm lad' compares methods. Repeat --vary to try every combination, up to 64 in all.",
        ),
    ] = None
    output: Annotated[
        Path | None,
        option(
            Panel.TRIALS,
            "--output -o",
            "SHEET",
            "Write the sheet to this .html or .png file. By default, it is NAME.sweep.html beside the input.",
        ),
    ] = None
    reference: Annotated[
        Path | None,
        option(
            Panel.TRIALS,
            "--reference",
            "FILE",
            "Show the peak signal-to-noise ratio (PSNR) of each trial against this sharp image.",
        ),
    ] = None
    json: Annotated[bool, option(Panel.TRIALS, "--json", None, "Print each trial to stdout as a line of JSON.")] = False
    quiet: Annotated[bool, option(Panel.TRIALS, "--quiet -q", None, "Show only warnings and errors.")] = False
    # This takes the place of `Request`'s own --crop, only to give it another help text.
    crop: Annotated[
        bool | None, option(Panel.REGION, "--crop", None, "Has no effect: the sheet shows only the region.")
    ] = None
    jobs: Annotated[
        int | None,
        option(Panel.RESOURCES, "--jobs -j", "N", "Use this many cores. By default, all the available cores are used."),
    ] = None


def sweep_command() -> CommandFunction:
    """Make the function behind `restore sweep`."""
    options = options_of(is_auto=True)

    def sweep(**typed: Any) -> ExitCode:
        from restore_cli.cli.sweep_run import run_sweep  # imported late, because it imports NumPy

        sweep_options = SweepOptions(**{field.name: typed[field.name] for field in fields(SweepOptions)})
        return run_sweep(read_request(options, typed, method=None), sweep_options)

    sweep_parameters = inspect.signature(SweepOptions).parameters.values()
    return with_parameters(sweep, [*sweep_parameters, *request_parameters(options, is_auto=True)])
