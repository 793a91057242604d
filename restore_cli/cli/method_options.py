"""The options of the methods' subcommands. Each field of a method's settings class becomes one option."""

import dataclasses
from inspect import Parameter
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from restore_cli.cli.options import option
from restore_cli.options import values
from restore_cli.options.declaration import Panel
from restore_cli.settings import NAMED_CHOICES, Lad, Lmn, Nncgm, Settings, TrustRegion, flag_of


class _Help(NamedTuple):
    """How a setting appears in the help."""

    panel: Panel
    metavar: str | None  # what its value is called; None for a switch
    text: str  # the explanation; {choices} is replaced by the values that the method allows


# Every setting of every method, in the order of the help.
_HELP = {
    "weight": _Help(Panel.MODEL, "W", values.WEIGHT_HELP),
    "weight_rule": _Help(
        Panel.MODEL,
        "RULE",
        "Choose the automatic weight by this rule: {choices}. 'gcv' is generalised cross-validation, 'whiteness' seeks "
        "an uncorrelated residual, and 'discrepancy' matches the residual's root mean square to --noise.",
    ),
    "noise": _Help(
        Panel.MODEL,
        "SIGMA",
        "Give the standard deviation of the noise, for --weight-rule discrepancy, or 'auto' to measure it. Integer "
        "pixels are scaled to run from 0 to 1.",
    ),
    "smoothing": _Help(
        Panel.MODEL,
        "D",
        "Set the edge threshold: smaller differences between neighbouring pixels are smoothed, and larger ones are "
        "kept. Integer pixels are scaled to run from 0 to 1.",
    ),
    "penalty": _Help(
        Panel.MODEL,
        "NAME",
        "Choose the penalty: {choices}. tv is total variation, which keeps edges sharp. A Hessian penalty acts on "
        "curvature instead, and suits smooth gradients, stars and cells.",
    ),
    "root_offset": _Help(
        Panel.MODEL, "C", "Set the constant C of --penalty root-hessian, which penalises the curvature of sqrt(x + C)."
    ),
    "potential": _Help(
        Panel.MODEL, "NAME", "Choose the function that penalises each difference between pixels: {choices}."
    ),
    "order": _Help(
        Panel.MODEL,
        "1|2",
        "Penalise first differences (1), which favours flat regions, or second differences (2), which favours ramps.",
    ),
    "nonneg": _Help(Panel.MODEL, None, "Allow negative pixels in the result."),
    "ridge": _Help(
        Panel.MODEL,
        "R",
        "Add R/2 times the sum of the squared pixels to the objective. By default, R is 0, or 0.008 under "
        "--algorithm alternating.",
    ),
    "channels": _Help(Panel.MODEL, "HOW", "Restore the colours one by one or together: {choices}."),
    "chroma": _Help(
        Panel.MODEL,
        "X",
        "Under --channels joint, penalise a change of colour this many times as much as a change of luminance.",
    ),
    "refine": _Help(
        Panel.MODEL,
        None,
        "After the solve, alternate fitting and denoising to recover texture. This is meant for photographs.",
    ),
    "noise_model": _Help(
        Panel.PHOTONS,
        "NAME",
        "Say whether the noise is the same everywhere (gaussian) or grows with the intensity (poisson).",
    ),
    "gain": _Help(
        Panel.PHOTONS,
        "G",
        "Set the camera's gain for Poisson noise, in electrons per unit of the file's pixel values (e-/ADU).",
    ),
    "read_noise": _Help(Panel.PHOTONS, "E", "Set the camera's read noise for Poisson noise, in electrons."),
    "offset": _Help(
        Panel.PHOTONS,
        "VALUE",
        "Set the camera's offset for Poisson noise: the value in the file of a pixel that receives no light.",
    ),
    "algorithm": _Help(Panel.SOLVER, "NAME", "Choose the algorithm of the outer iteration: {choices}."),
    "preconditioner": _Help(
        Panel.SOLVER, "NAME", "Choose the preconditioner of the linear solver (the inner iteration): {choices}."
    ),
    "bandwidth": _Help(
        Panel.SOLVER,
        "P[,Q]",
        "Set how far the factorised sparse inverse preconditioner (fsip) couples each pixel to its neighbours: P rows "
        "and Q columns, each from 0 to 8. P alone means P,P.",
    ),
    "omega": _Help(
        Panel.SOLVER, "X", "Set the relaxation factor of the ssor preconditioner, between 0 and 2. By default, it is 1."
    ),
    "radius": _Help(
        Panel.SOLVER,
        "R",
        "Set the radius of the first trust region. By default, it is 0.25 times the length of the steepest-descent "
        "step.",
    ),
    "krylov": _Help(
        Panel.SOLVER,
        "NAME",
        "Choose the linear solver: {choices}. cg solves for the image alone, and the others solve the saddle-point "
        "system, which also has an auxiliary variable.",
    ),
    "gamma1": _Help(
        Panel.SOLVER,
        "X",
        "Scale the first diagonal block of the preconditioner by this factor. By default, it is 0.001.",
    ),
    "gamma2": _Help(
        Panel.SOLVER, "X", "Scale the second diagonal block of the preconditioner by this factor. By default, it is 1."
    ),
    "warm_start": _Help(
        Panel.SOLVER,
        None,
        "Take cheap first-order steps before the first Newton step. With --no-warm-start, Newton steps begin from the "
        "input, as in the method's paper. By default, only the method's default algorithm has a warm start.",
    ),
    "tol": _Help(
        Panel.SOLVER,
        "X",
        "Stop when the residual of the optimality conditions has fallen to this fraction of its value at the input "
        "image. The default is 0.001 after a warm start, and 0.0001 without one. Under --algorithm first-order, the "
        "default is to reach 0.1 and then go on until the image has stopped changing.",
    ),
    "max_iter": _Help(
        Panel.SOLVER,
        "N",
        "Stop after this many outer iterations, not counting a warm start. The default depends on the algorithm.",
    ),
    "inner_tol": _Help(
        Panel.SOLVER, "X", "Solve each linear system to this relative residual. By default, the algorithm chooses it."
    ),
    "max_inner": _Help(
        Panel.SOLVER,
        "N",
        "Allow at most this many inner iterations in each outer iteration. The default depends on the algorithm.",
    ),
}

_GAP_HELP = "Stop when the relative duality gap has fallen to this value. By default, it is 0.001."

# Explanations that override `_HELP` for one method. A key is (the method's class, the setting's name).
_TEXTS_BY_METHOD: dict[tuple[type[Settings], str], str] = {
    (Lad, "tol"): _GAP_HELP,
    (Lmn, "tol"): _GAP_HELP,
    (TrustRegion, "tol"): (
        "Stop when the root mean square of the residual exceeds the noise level by no more than this fraction. By "
        "default, it is 0.001."
    ),
    (TrustRegion, "noise"): (
        "Give the standard deviation of the noise, or 'auto' to measure it. The fit stops when the residual is this "
        "small. Integer pixels are scaled to run from 0 to 1."
    ),
}

# The numeric settings that also take the word auto, which becomes None. Typer passes their values on as text.
_NUMBER_OR_AUTO = ("weight", "noise", "smoothing", "bandwidth", "root_offset", "chroma", "gain", "read_noise", "offset")


def method_parameters(method: type[Settings]) -> list[Parameter]:
    """Return Typer's parameter for each of a method's settings, in the order of the help."""
    fields = {field.name: field for field in dataclasses.fields(method)}
    help_order = list(_HELP)
    return [_parameter(method, fields[name]) for name in sorted(fields, key=help_order.index)]


def read_settings(method: type[Settings], typed: dict[str, Any]) -> Settings:
    """Make a method's settings. `typed` maps each parameter's name to the value that Typer has read."""
    given = {}
    for field in dataclasses.fields(method):
        value = _read(field.name, typed[field.name])
        if value is not None:
            given[field.name] = value
    return method(**given)


def _parameter(method: type[Settings], field: dataclasses.Field[Any]) -> Parameter:
    """Declare one field of a method's settings to Typer."""
    panel, metavar, text = _HELP[field.name]
    text = _TEXTS_BY_METHOD.get((method, field.name), text)
    flag = flag_of(field.name)
    value_type: Any = field.type
    default = field.default
    if field.name in _NUMBER_OR_AUTO:
        value_type = str
        default = "auto"
    elif field.name == "order":
        value_type = int  # in place of Literal[1, 2]; the settings class checks the value
    elif field.name == "nonneg":
        flag = "--no-nonneg"
        default = False
    elif field.name == "warm_start":
        flag = "--warm-start/--no-warm-start"
    elif get_origin(value_type) is Literal:
        *others, last = get_args(value_type)
        text = text.format(choices=f"{', '.join(others)} or {last}")
        if field.name in NAMED_CHOICES:
            # The program may replace a default choice, but never a choice that was typed. To tell the two apart,
            # Typer is given None as the default. The real default must then be added to the help here.
            text += f" The default is {default}."
            if field.name == "algorithm" and method is not TrustRegion:
                text += _first_order_remark(method)
            value_type = value_type | None
            default = None
    annotation = Annotated[value_type, option(panel, flag, metavar, text)]
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _first_order_remark(method: type[Settings]) -> str:
    """Return the sentence of help that says when `Settings.resolved` replaces a method's default algorithm."""
    cases = "a volume, Poisson noise or --penalty root-hessian" if method is Nncgm else "a volume or Poisson noise"
    return (
        f" For {cases} it is first-order, unless you give --tol, --warm-start, --no-warm-start or an option of the "
        "linear solver, such as --preconditioner."
    )


def _read(name: str, value: Any) -> Any:
    """Convert the value that Typer has read to the setting's value. None leaves the setting at its default."""
    if name == "bandwidth":
        return values.bandwidth(flag_of(name), value)
    if name == "weight":
        return values.weight(flag_of(name), value)
    if name in _NUMBER_OR_AUTO:
        return values.number_or_auto(flag_of(name), value)
    if name == "nonneg":
        return not value  # the flag is --no-nonneg
    return value
