"""The subcommands that restore: `auto`, and one for each method. Each makes a `Request`, and hands it to `run`."""

import inspect
from dataclasses import dataclass, fields
from typing import Any

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.method_options import method_parameters, read_settings
from restore_cli.cli.options import RunOptions
from restore_cli.cli.request_options import Command, read_request, request_parameters, with_parameters
from restore_cli.errors import UsageError
from restore_cli.options.request import Request, options_of
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle

AUTO_HELP = """Look at the picture, choose all the rest, and say why.

It tells photographs, skies and fluorescence apart, finds the PSF if none is given, and prints the explicit command that
gives the same picture.

Example: restore auto photo.jpg
"""


@dataclass(frozen=True)
class Guide:
    """The parts of a method's help."""

    summary: str
    when: str
    model: str
    example: str

    def help(self, name: str) -> str:
        return f"{self.summary}\n\n{self.when} It minimises {self.model}.\n\nExample: restore {name} {self.example}"


GUIDES: dict[type[Settings], Guide] = {
    Nncgm: Guide(
        "Non-negative total variation. For most pictures.",
        "Choose it for photographs, microscopy and astronomy: it keeps edges sharp and dark backgrounds clean.",
        "1/2 |Kx - b|^2 + W TV(x) over x >= 0",
        "photo.png --psf motion:length=15,angle=30 -o sharp.png",
    ),
    Lad: Guide(
        "Least absolute deviation. For outliers.",
        "Choose it for hot pixels, cosmic rays or salt-and-pepper noise, which the other methods would sharpen.",
        "sum |Kx - b| + W sum |Gx| over x >= 0",
        "frame.tif --psf psf.tif -o clean.tif",
    ),
    Lmn: Guide(
        "Least mixed norm. For text and bar codes.",
        "Choose it when edges run along rows and columns, or to get a bound on the distance from the optimum.",
        "|Kx - b|^2 + W sum |Gx| over x >= 0",
        "scan.png --psf gaussian:1.5 -o sharp.png",
    ),
    Halfquad: Guide(
        "Half-quadratic regularisation. For soft detail.",
        "Choose it to set how smooth the picture is, from total variation to Tikhonov. Values may be negative.",
        "|Kx - b|^2 + W sum potential(Gx)",
        "portrait.png --psf disk:3 --potential huber --order 2",
    ),
    TvSaddle: Guide(
        "Total variation by saddle point. For signed data.",
        "Choose it for difference images, elevations and other data that are meant to go below zero.",
        "1/2 |Kx - b|^2 + W TV(x)",
        "field.npy --psf gaussian:2 -o sharp.npy",
    ),
    TrustRegion: Guide(
        "Least squares with no penalty, stopped at the noise level.",
        "Choose it when the noise level is known and no penalty should shape the picture.",
        "1/2 |Kx - b|^2, and stops where the misfit equals the noise",
        "survey.tif --psf gaussian:1.2 --noise 0.01",
    ),
}


def auto_command(*, only_parses: bool = False) -> Command:
    """Make the function behind `restore auto`. If it `only_parses`, it takes no files and returns its request."""
    options = options_of(is_auto=True)

    def auto(**typed: Any) -> ExitCode | Request:
        if typed["psf"] == "":
            raise UsageError("--psf is empty. Give it a PSF, or leave it out.")
        request = read_request(options, typed, None)
        return request if only_parses else _run(request, typed)

    run_parameters = [] if only_parses else _run_parameters()
    return with_parameters(auto, [*run_parameters, *request_parameters(options, is_auto=True)])


def method_command(method: type[Settings], *, only_parses: bool = False) -> Command:
    """Make the function behind a method's command. If it `only_parses`, it takes no files and returns its request."""
    options = options_of(is_auto=False)

    def command(**typed: Any) -> ExitCode | Request:
        request = read_request(options, typed, read_settings(method, typed))
        if method is TrustRegion and typed["weight"] is not None and request.weight_factor is None:
            raise UsageError("trust-region has no weight. Give its --noise, or scale that with --weight 2x.")
        return request if only_parses else _run(request, typed)

    run_parameters = [] if only_parses else _run_parameters()
    parameters = [*run_parameters, *method_parameters(method), *request_parameters(options, is_auto=False)]
    return with_parameters(command, parameters)


def _run_parameters() -> list[inspect.Parameter]:
    return list(inspect.signature(RunOptions).parameters.values())


def _run(request: Request, typed: dict[str, Any]) -> ExitCode:
    from restore_cli.cli.run import run  # which brings in NumPy

    if request.crop and request.region is None:
        raise UsageError("--crop needs a box to crop to. Add --region X,Y,WIDTH,HEIGHT.")
    return run(request, RunOptions(**{field.name: typed[field.name] for field in fields(RunOptions)}))
