"""Read a sweep's `--vary` options, and turn each combination of their values into a request.

A request holds the options that can change an image. A variant is one combination with its request, and a trial is
the run of a variant.

Each combination is spelt out as a command line, and read by the parser of `auto` or of a method. So `--vary` accepts
the same values as those subcommands, and gives the same error messages.
"""

import itertools
import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import typer

from restore_cli.cli.commands import GUIDES, auto_command, method_command
from restore_cli.errors import UsageError
from restore_cli.jobs.sweep import Variant
from restore_cli.options.arguments import values_by_flag
from restore_cli.options.request import Request

MOST_TRIALS = 64  # their results can be shown in a grid of eight by eight

_METHODS = {method.name: method for method in GUIDES}
_COMMANDS = ("auto", *_METHODS)
_EXAMPLE = "--vary 'weight=0.5x 1x 2x'"

# The words with which --vary turns a switch on and off.
_YES = ("yes", "true", "on", "1")
_NO = ("no", "false", "off", "0")


class _Flags(NamedTuple):
    """The flags of a command, by their kind."""

    with_value: set[str]  # such as --weight
    switches: set[str]  # such as --refine and --no-refine


def read_variants(base: Request, typed: Sequence[str]) -> list[Variant]:
    """Return a variant of `base` for every combination of values. `typed` holds the text of each `--vary`.

    The last option's values change fastest.
    """
    varied = _read_varied(typed)
    count = math.prod(map(len, varied.values()))
    if count > MOST_TRIALS:
        raise UsageError(
            f"These values make {count} trials, and a sweep takes at most {MOST_TRIALS}. Give fewer values, or vary "
            "one option at a time."
        )
    _require_known(varied)
    combinations = itertools.product(*varied.values())
    variants = [_variant(base, dict(zip(varied, values, strict=True))) for values in combinations]
    if not any(variant.request for variant in variants):
        raise UsageError(f"No trial can run. With {variants[0].label}: {variants[0].error}")
    return variants


def _read_varied(typed: Sequence[str]) -> dict[str, list[str]]:
    """Read each NAME=VALUE VALUE ... into the name and its distinct values. A value with a space in it is quoted."""
    varied: dict[str, list[str]] = {}
    for text in typed:
        name, _, rest = text.partition("=")
        name = name.strip().lstrip("-").replace("_", "-")
        lexer = shlex.shlex(rest, posix=True)
        lexer.whitespace_split = True
        lexer.escape = ""  # a backslash may be part of a path
        lexer.commenters = ""  # a hash sign may be part of a path too
        try:
            values = list(lexer)
        except ValueError:
            raise UsageError(f"--vary {text!r} has a quotation mark that is not closed.") from None
        if not (name and values):
            raise UsageError(f"--vary {text!r} must be a name and its values, all in quotes, as in {_EXAMPLE}.")
        earlier_values = varied.get(name, [])  # a name may come in several --vary options
        varied[name] = list(dict.fromkeys([*earlier_values, *values]))
    return varied


def _require_known(varied: dict[str, list[str]]) -> None:
    """Refuse a method that does not exist, and a name that none of the sweep's methods takes."""
    commands = varied.get("method", ["auto"])
    for command in commands:
        if command not in _COMMANDS:
            raise UsageError(f"--vary method cannot be {command!r}. Choose from {', '.join(_COMMANDS)}.")
    for name in varied:
        if name in ("region", "crop"):
            raise UsageError(f"--vary cannot take {name}, since a sweep's trials all show one region.")
        if name == "method" or any(_takes(command, name) for command in commands):
            continue
        commands_with_it = [command for command in _COMMANDS if _takes(command, name)]
        if commands_with_it:
            raise UsageError(
                f"--{name} is not an option of {' or '.join(commands)}. Add --vary method={commands_with_it[0]}."
            )
        raise UsageError(f"--vary cannot take {name!r}. Name method, or an option that changes the image: {_EXAMPLE}.")


def _variant(base: Request, values: dict[str, str]) -> Variant:
    """Return the request `base` with one value for each varied name, or the reason why that cannot run."""
    label = " ".join(f"{name}={value}" for name, value in values.items())
    command = values.get("method", "auto")
    options = values_by_flag(base) | {f"--{name}": value for name, value in values.items() if name != "method"}
    if command != "auto":
        options.pop("--scene", None)  # a method has no --scene
    elif "psf" in values:
        # Show the whole restoration. Otherwise `auto` may mix the input back in, which would hide a wrong PSF.
        options.setdefault("--amount", "1")
    try:
        words = []
        for flag, value in options.items():
            words += _words(command, flag.removeprefix("--"), value)
        if "--psf" in options or command == "auto":
            # With standalone_mode=False, the parser returns the request, and raises on an error instead of exiting.
            return Variant(label, _parser(command).main(words, standalone_mode=False))
        # The sweep will find the PSF later, but a method's parser requires --psf. Parse a placeholder, then clear it.
        request = _parser(command).main([*words, "--psf=identity"], standalone_mode=False)
        return Variant(label, replace(request, psf=""))
    except typer.BadParameter as error:
        return Variant(label, request=None, error=error.format_message())
    except UsageError as error:
        return Variant(label, request=None, error=str(error))


def _words(command: str, name: str, value: object) -> list[str]:
    """Spell one option for a command. A switch, which is an on-off option, becomes --NAME or --no-NAME."""
    if not _takes(command, name):
        raise UsageError(f"{command} has no --{name}.")
    flags = _flags_of(command)
    if f"--{name}" in flags.with_value:
        return [f"--{name}={value}"]
    answer = str(value).lower()
    if answer not in _YES + _NO:
        raise UsageError(f"--{name} is a switch, so its values are yes and no, and not {value!r}.")
    flag = f"--{name}" if answer in _YES else f"--no-{name}"
    # Many switches have only one of the two forms. The missing form is then the default, so no flag is needed.
    return [flag] if flag in flags.switches else []


def _takes(command: str, name: str) -> bool:
    """Tell whether a command has the option --NAME or --no-NAME."""
    flags = _flags_of(command)
    all_flags = flags.with_value | flags.switches
    return f"--{name}" in all_flags or f"--no-{name}" in all_flags


@cache
def _flags_of(command: str) -> _Flags:
    """Return those flags of a command that change the image."""
    flags = _Flags(with_value=set(), switches=set())
    for parameter in _parser(command).params:
        if parameter.is_flag:  # Typer's name for a switch
            flags.switches.update(parameter.opts, parameter.secondary_opts)  # --NAME and any --no-NAME
        else:
            flags.with_value.update(parameter.opts)
    return flags


@cache
def _parser(command: str) -> Any:
    """Make a parser that reads those options of a subcommand which change the image, and returns a request."""
    method = _METHODS.get(command)
    function = method_command(method, parse_only=True) if method else auto_command(parse_only=True)
    app = typer.Typer(add_completion=False)
    app.command(add_help_option=False)(function)
    return typer.main.get_command(app)
