"""The options that make up a method's settings. A subcommand has one for each field of its settings class."""

import dataclasses
from inspect import Parameter
from typing import Annotated, Any, Literal, get_args, get_origin

from restore_cli.cli.options import option
from restore_cli.options import values
from restore_cli.options.declaration import Panel
from restore_cli.settings import NAMED_CHOICES, Settings, flag_of

MODEL = Panel.MODEL
NOISE = Panel.PHOTONS
SOLVER = Panel.SOLVER

# The panel, the value's name and the help of each, in the order of the help.
_OPTIONS = {
    "weight": (MODEL, "W", values.WEIGHT_HELP),
    "weight_rule": (MODEL, "RULE", "How the weight is chosen"),
    "noise": (MODEL, "SIGMA", "The noise's standard deviation. Integer pixels count from 0 to 1."),
    "smoothing": (MODEL, "D", "The edge threshold: smaller differences are smoothed, larger ones kept."),
    "penalty": (MODEL, "NAME", "On edges (tv), or on curvature, for stars and cells"),
    "root_offset": (MODEL, "C", "What root-hessian adds to x under the root."),
    "potential": (MODEL, "NAME", "The penalty on a difference"),
    "order": (MODEL, "1|2", "Penalise first differences (flat regions) or second ones (ramps)."),
    "nonneg": (MODEL, None, "Allow negative pixels in the result."),
    "ridge": (MODEL, "R", "Add R/2 times the sum of the squared pixels."),
    "channels": (MODEL, "HOW", "How a picture's colours are restored"),
    "chroma": (MODEL, "X", "How much more a change of colour is penalised than one of brightness."),
    "refine": (MODEL, None, "Denoise between further steps, to recover texture. For photographs."),
    "noise_model": (NOISE, "NAME", "The same everywhere, or growing with the light"),
    "gain": (NOISE, "G", "Electrons for each stored value."),
    "read_noise": (NOISE, "E", "The read-out's noise, in electrons."),
    "offset": (NOISE, "VALUE", "The stored value of darkness."),
    "algorithm": (SOLVER, "NAME", "The outer iteration"),
    "preconditioner": (SOLVER, "NAME", "For the inner iteration"),
    "bandwidth": (SOLVER, "P[,Q]", "How far the fsip preconditioner's pattern reaches, down and across."),
    "omega": (SOLVER, "X", "The relaxation of ssor, between 0 and 2."),
    "radius": (SOLVER, "R", "The first trust region's radius."),
    "krylov": (SOLVER, "NAME", "The linear solver (cg takes the reduced system)"),
    "gamma1": (SOLVER, "X", "The scale of the preconditioner's first block."),
    "gamma2": (SOLVER, "X", "The scale of the preconditioner's second block."),
    "warm_start": (
        SOLVER,
        None,
        "Start from first-order steps (the default algorithm does), or from the data as the paper does.",
    ),
    "tol": (SOLVER, "X", "Stop at this relative residual or duality gap."),
    "max_iter": (SOLVER, "N", "The most outer iterations."),
    "inner_tol": (SOLVER, "X", "A fixed relative residual for the inner solves, instead of the adaptive one."),
    "max_inner": (SOLVER, "N", "The most inner iterations in one outer step."),
}
_AUTOMATIC = ("weight", "noise", "smoothing", "bandwidth", "root_offset", "chroma", "gain", "read_noise", "offset")


def method_parameters(method: type[Settings]) -> list[Parameter]:
    """Return Typer's parameter for each of a method's settings."""
    fields = {field.name: field for field in dataclasses.fields(method)}
    return [_parameter(fields[name]) for name in sorted(fields, key=list(_OPTIONS).index)]


def read_settings(method: type[Settings], typed: dict[str, Any]) -> Settings:
    """Make a method's settings from what was typed, which is listed by the names of the parameters."""
    read = {field.name: _read(field.name, typed[field.name]) for field in dataclasses.fields(method)}
    return method(**{name: value for name, value in read.items() if value is not None})


def _parameter(field: dataclasses.Field[Any]) -> Parameter:
    panel, metavar, text = _OPTIONS[field.name]
    flag = flag_of(field.name)
    kind: Any = field.type
    default = field.default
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
    declared = option(panel, flag, metavar, text)
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declared])


def _read(name: str, value: Any) -> Any:
    if name == "bandwidth":
        return values.bandwidth(flag_of(name), value)
    if name == "weight":
        return values.weight(flag_of(name), value)
    if name in _AUTOMATIC:
        return values.number_or_auto(flag_of(name), value)
    return not value if name == "nonneg" else value
