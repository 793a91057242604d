"""The subcommand that makes the choices. It has the methods' common options, and a few that settle a choice."""

import inspect
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from restore_cli.cli import values
from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import BLUR, PIXELS, PSF_HELP, SKIES, RunOptions, option
from restore_cli.errors import UsageError
from restore_cli.settings import Channels, Nncgm, NncgmPenalty, NoiseModel, Scene, flag_of

CHOICES = "Choices, which auto makes unless you do"


@dataclass(frozen=True, kw_only=True)
class _OwnOptions:
    psf: Annotated[
        str | None, option(BLUR, "--psf", "SPEC", f"{PSF_HELP} By default, from the optics, the stars or the edges.")
    ] = None
    scene: Annotated[Scene | None, option(CHOICES, "--scene", "KIND", "photo, sky or fluorescence.")] = None
    weight: Annotated[str, option(CHOICES, "--weight", "W", "Strength of the penalty: larger is smoother.")] = "auto"
    penalty: Annotated[NncgmPenalty | None, option(CHOICES, "--penalty", "NAME", "tv, hessian or root-hessian.")] = None
    channels: Annotated[Channels | None, option(CHOICES, "--channels", "HOW", "separate or joint.")] = None
    refine: Annotated[bool | None, option(CHOICES, "--refine/--no-refine", None, "The second stage.")] = None
    noise_model: Annotated[NoiseModel | None, option(CHOICES, "--noise-model", "NAME", "gaussian or poisson.")] = None
    gain: Annotated[str, option(CHOICES, "--gain", "G", "Electrons for each stored value.")] = "auto"
    read_noise: Annotated[str, option(CHOICES, "--read-noise", "E", "The read-out's noise, in electrons.")] = "auto"
    offset: Annotated[str, option(CHOICES, "--offset", "VALUE", "The stored value of darkness.")] = "auto"
    add_residual: Annotated[
        bool | None, option(SKIES, "--add-residual/--no-add-residual", None, "Keep the noise, and all that is fainter.")
    ] = None
    gamma: Annotated[
        Literal["linear", "srgb"] | None,
        option(PIXELS, "--gamma", "CURVE", "How values stand for light: linear or srgb. By default, whichever fits."),
    ] = None


def auto(**given: Any) -> ExitCode:
    """Look at the picture, choose all the rest, and say why.

    It tells photographs, skies and fluorescence apart, finds the PSF if none is given, and prints the explicit
    command that gives the same picture.

    Example: restore auto photo.jpg
    """
    own = {name: given.pop(name) for name in inspect.signature(_OwnOptions).parameters}
    psf, numbers = own.pop("psf"), ("weight", "gain", "read_noise", "offset")
    own |= {name: values.number_or_auto(flag_of(name), own[name]) for name in numbers}
    Nncgm(**{name: own[name] for name in numbers})  # which checks their ranges
    if psf == "":
        raise UsageError("--psf is empty. Give it a PSF, or leave it out.")
    from restore_cli.cli.run import run
    from restore_cli.engine.request import AutoOptions

    options = RunOptions(psf=psf or "", gamma=own["gamma"] or "linear", **given)
    costliest = Nncgm(refine=True)  # by which a batch plans its memory until auto has chosen
    return run(costliest, options, AutoOptions(**own))


def _parameters() -> list[inspect.Parameter]:
    """Typer lists its panels in order of first appearance."""
    shared, own = (dict(inspect.signature(options).parameters) for options in (RunOptions, _OwnOptions))
    first = {name: shared[name] for name in list(shared)[: list(shared).index("output")]}
    choices = {name: parameter for name, parameter in own.items() if name not in shared}
    return list((first | choices | shared | own).values())


auto.__dict__["__signature__"] = inspect.Signature(_parameters())
