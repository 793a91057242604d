"""The six restoring subcommands. They differ only in their settings class and their help."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from restore_cli.cli.exits import ExitCode
from restore_cli.cli.method_options import parameters_for, take_settings
from restore_cli.cli.options import RunOptions
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle


@dataclass(frozen=True)
class Guide:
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
        "Least squares down to the noise. Assumes least.",
        "Choose it when the noise level is known and no penalty should shape the picture.",
        "1/2 |Kx - b|^2, and stops where the misfit equals the noise",
        "survey.tif --psf gaussian:1.2 --noise 0.01",
    ),
}


def command_for(method: type[Settings]) -> Callable[..., ExitCode]:
    def command(**given: Any) -> ExitCode:
        settings = take_settings(method, given)
        from restore_cli.cli.run import run

        return run(settings, RunOptions(**given))

    # Typer reads the options from the signature, and lists its panels in order of first appearance.
    shared = list(inspect.signature(RunOptions).parameters.values())
    split = [parameter.name for parameter in shared].index("boundary")
    parameters = [*shared[:split], *parameters_for(method), *shared[split:]]
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    return command
