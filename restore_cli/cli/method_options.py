"""The options that make up a method's settings. A subcommand has one for each field of its settings class."""

import dataclasses
from dataclasses import dataclass
from inspect import Parameter
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from restore_cli.cli import values
from restore_cli.settings import NAMED_CHOICES, Settings, flag_of

MODEL, NOISE, SOLVER = "Model", "Photon noise", "Solver"


@dataclass(frozen=True)
class _Option:
    panel: str
    metavar: str | None
    help: str


# In the order of the help.
_OPTIONS = {
    "weight": _Option(MODEL, "W", "Strength of the penalty: larger is smoother, smaller is sharper and noisier."),
    "weight_rule": _Option(MODEL, "RULE", "How the weight is chosen"),
    "noise": _Option(MODEL, "SIGMA", "The noise's standard deviation. Integer pixels count from 0 to 1."),
    "smoothing": _Option(MODEL, "D", "The edge threshold: smaller differences are smoothed, larger ones kept."),
    "penalty": _Option(MODEL, "NAME", "On edges (tv), or on bends, for stars and cells"),
    "root_offset": _Option(MODEL, "C", "What root-hessian adds to x under the root."),
    "potential": _Option(MODEL, "NAME", "The penalty on a difference"),
    "order": _Option(MODEL, "1|2", "Penalise first differences (flat regions) or second ones (ramps)."),
    "nonneg": _Option(MODEL, None, "Allow negative pixels in the result."),
    "ridge": _Option(MODEL, "R", "Add R/2 times the sum of the squared pixels."),
    "channels": _Option(MODEL, "HOW", "How a picture's colours are restored"),
    "chroma": _Option(MODEL, "X", "How much more a change of colour is penalised than one of brightness."),
    "refine": _Option(MODEL, None, "Add a second stage that uses the scene's repeated patches. For photographs."),
    "noise_model": _Option(NOISE, "NAME", "The same everywhere, or growing with the light"),
    "gain": _Option(NOISE, "G", "Electrons for each stored value."),
    "read_noise": _Option(NOISE, "E", "The read-out's noise, in electrons."),
    "offset": _Option(NOISE, "VALUE", "The stored value of darkness."),
    "algorithm": _Option(SOLVER, "NAME", "The outer iteration"),
    "preconditioner": _Option(SOLVER, "NAME", "For the inner iteration"),
    "bandwidth": _Option(SOLVER, "P[,Q]", "How far the fsip preconditioner's pattern reaches, down and across."),
    "omega": _Option(SOLVER, "X", "The relaxation of ssor, between 0 and 2."),
    "radius": _Option(SOLVER, "R", "The first trust region's radius."),
    "krylov": _Option(SOLVER, "NAME", "The linear solver (cg takes the reduced system)"),
    "gamma1": _Option(SOLVER, "X", "The scale of the preconditioner's first block."),
    "gamma2": _Option(SOLVER, "X", "The scale of the preconditioner's second block."),
    "warm_start": _Option(
        SOLVER, None, "Start from first-order steps (the default algorithm does), or from the data as the paper does."
    ),
    "tol": _Option(SOLVER, "X", "Stop at this relative residual or duality gap."),
    "max_iter": _Option(SOLVER, "N", "The most outer iterations."),
    "inner_tol": _Option(SOLVER, "X", "A fixed relative residual for the inner solves, instead of the adaptive one."),
    "max_inner": _Option(SOLVER, "N", "The most inner iterations in one outer step."),
}
_AUTOMATIC = ("weight", "noise", "smoothing", "bandwidth", "root_offset", "chroma", "gain", "read_noise", "offset")


def parameters_for(method: type[Settings]) -> list[Parameter]:
    fields = {field.name: field for field in dataclasses.fields(method)}
    return [_parameter(fields[name]) for name in sorted(fields, key=list(_OPTIONS).index)]


def take_settings(method: type[Settings], given: dict[str, Any]) -> Settings:
    """Remove the method's own options from `given`."""
    read = {field.name: _read(field.name, given.pop(field.name)) for field in dataclasses.fields(method)}
    return method(**{name: value for name, value in read.items() if value is not None})


def _parameter(field: dataclasses.Field[Any]) -> Parameter:
    option, flag = _OPTIONS[field.name], flag_of(field.name)
    kind: Any = field.type
    default, text = field.default, option.help
    if field.name in _AUTOMATIC:
        kind, default = str, "auto"
    elif field.name == "order":
        kind = int
    elif field.name == "nonneg":
        flag, default = "--no-nonneg", False
    elif field.name == "warm_start":
        flag = "--warm-start/--no-warm-start"
    elif get_origin(kind) is Literal:
        text += f": {', '.join(get_args(kind))}."
        if field.name in NAMED_CHOICES:  # so that a default which is typed can be told from one which is not
            kind, default, text = kind | None, None, f"{text} [{default}]"
    declared = typer.Option(flag, metavar=option.metavar, help=text, rich_help_panel=option.panel)
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declared])


def _read(name: str, value: Any) -> Any:
    if name == "bandwidth":
        return values.bandwidth(value)
    if name in _AUTOMATIC:
        return values.number_or_auto(flag_of(name), value)
    return not value if name == "nonneg" else value
