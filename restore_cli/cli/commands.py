"""The subcommands that restore: `auto`, and one for each method. Each makes a `Request`, and passes it to `run`.

A request holds all the options that can change an image. Typer reads a subcommand's options from its function's
signature. That signature is assembled here from the fields of `Request`, `RunOptions` and the method's settings.
"""

import inspect
from dataclasses import dataclass, fields
from typing import Any

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.method_options import method_parameters, read_settings
from restore_cli.cli.options import RunOptions
from restore_cli.cli.request_options import CommandFunction, read_request, request_parameters, with_parameters
from restore_cli.errors import UsageError
from restore_cli.options.request import Request, options_of
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle

AUTO_HELP = """Deblur an image with automatic settings.

It recognises whether the image is a photograph, a star field, a planet or a fluorescence micrograph. It estimates the
point-spread function (PSF) if you give none, and chooses the method and its settings. It then prints the explicit
command that gives the same result. Add --verbose to see the reason for each choice.

Example: restore auto photo.jpg
"""

_NOTATION = "Here b is the input, x the result and K the blur."
_TV_NOTATION = "W is the weight, and TV(x) is the total variation, the sum of the gradient's length over all pixels."
_DIFFERENCE_NOTATION = "W is the weight, and Gx holds the differences between neighbouring pixels."


@dataclass(frozen=True)
class Guide:
    """The paragraphs that open a method's help."""

    summary: str  # one line, which the list of commands also shows
    when: str  # when to choose the method
    objective: str  # what it minimises
    example: str  # the arguments of an example command

    def help(self, name: str) -> str:
        """Return the help of the subcommand with this name, without its options."""
        return "\n\n".join([self.summary, self.when, self.objective, f"Example: restore {name} {self.example}"])


GUIDES: dict[type[Settings], Guide] = {
    Nncgm: Guide(
        "Deblur most images, by non-negative total variation.",
        "Choose it for photographs, microscopy and astronomy: it keeps edges sharp and dark backgrounds clean.",
        f"It minimises 1/2 |Kx - b|^2 + W TV(x) over x >= 0. {_NOTATION} {_TV_NOTATION}",
        "photo.png --psf motion:length=15,angle=30 -o sharp.png",
    ),
    Lad: Guide(
        "Deblur images with outliers, by least absolute deviation.",
        "Choose it for hot pixels, cosmic rays or salt-and-pepper noise, which the other methods would sharpen.",
        f"It minimises sum |Kx - b| + W sum |Gx| over x >= 0. {_NOTATION} {_DIFFERENCE_NOTATION}",
        "frame.tif --psf psf.tif -o clean.tif",
    ),
    Lmn: Guide(
        "Deblur text and bar codes, by least mixed norm.",
        "Choose it when edges run along rows and columns, or to get a bound on how far the objective is above its "
        "minimum.",
        f"It minimises |Kx - b|^2 + W sum |Gx| over x >= 0. {_NOTATION} {_DIFFERENCE_NOTATION}",
        "scan.png --psf gaussian:1.5 -o sharp.png",
    ),
    Halfquad: Guide(
        "Deblur soft detail, by half-quadratic regularisation.",
        "Choose it for a penalty between total variation, which keeps edges, and Tikhonov regularisation, which "
        "smooths them. The result may have negative values.",
        "It minimises |Kx - b|^2 + W sum potential(Gx), where --potential names the function. "
        f"{_NOTATION} {_DIFFERENCE_NOTATION}",
        "portrait.png --psf disk:3 --potential huber --order 2",
    ),
    TvSaddle: Guide(
        "Deblur data with negative values, by total variation.",
        "Choose it for difference images, elevations and other data that are meant to go below zero.",
        f"It minimises 1/2 |Kx - b|^2 + W TV(x), through a saddle-point system. {_NOTATION} {_TV_NOTATION}",
        "field.npy --psf gaussian:2 -o sharp.npy",
    ),
    TrustRegion: Guide(
        "Deblur by least squares, stopping at the noise level.",
        "Choose it when the noise level is known and no penalty should shape the result.",
        f"It reduces |Kx - b|^2 until the root mean square of Kx - b equals the noise level. {_NOTATION}",
        "survey.tif --psf gaussian:1.2 --noise 0.01",
    ),
}


def auto_command(*, parse_only: bool = False) -> CommandFunction:
    """Make the function behind `restore auto`.

    With `parse_only`, the function takes no files, and returns its request without running it. `sweep` uses this.
    """
    options = options_of(is_auto=True)

    def auto(**typed: Any) -> ExitCode | Request:
        if typed["psf"] == "":
            raise UsageError("--psf is empty. Give it a PSF, or leave it out.")
        request = read_request(options, typed, method=None)
        return request if parse_only else _run(request, typed)

    run_parameters = [] if parse_only else _run_parameters()
    return with_parameters(auto, [*run_parameters, *request_parameters(options, is_auto=True)])


def method_command(method: type[Settings], *, parse_only: bool = False) -> CommandFunction:
    """Make the function behind a method's subcommand.

    With `parse_only`, the function takes no files, and returns its request without running it. `sweep` uses this.
    """
    options = options_of(is_auto=False)

    def command(**typed: Any) -> ExitCode | Request:
        request = read_request(options, typed, read_settings(method, typed))
        has_weight_without_x = typed["weight"] is not None and request.weight_factor is None  # such as 0.01, but not 2x
        if method is TrustRegion and has_weight_without_x:
            raise UsageError("trust-region has no weight. Give its --noise, or scale that with --weight 2x.")
        return request if parse_only else _run(request, typed)

    run_parameters = [] if parse_only else _run_parameters()
    parameters = [*run_parameters, *method_parameters(method), *request_parameters(options, is_auto=False)]
    return with_parameters(command, parameters)


def _run_parameters() -> list[inspect.Parameter]:
    """Return Typer's parameter for each field of `RunOptions`."""
    return list(inspect.signature(RunOptions).parameters.values())


def _run(request: Request, typed: dict[str, Any]) -> ExitCode:
    """Run a request on the files that were typed. `typed` maps each parameter's name to its value."""
    from restore_cli.cli.run import run  # imported late, because it imports NumPy

    if request.crop and request.region is None:
        raise UsageError("--crop needs a box to crop to. Add --region X,Y,WIDTH,HEIGHT.")
    run_options = {field.name: typed[field.name] for field in fields(RunOptions)}
    return run(request, RunOptions(**run_options))
