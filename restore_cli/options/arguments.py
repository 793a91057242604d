"""Turn a request back into command-line options, for the log, `--resume` and the command that `auto` prints."""

from dataclasses import fields
from typing import Any

from restore_cli.options.declaration import Declared, as_text
from restore_cli.options.request import OPTIONS, Request
from restore_cli.settings import NAMED_CHOICES, Settings, flag_of


def arguments_of(request: Request) -> list[str]:
    """Return the words that follow `restore` on a command line: the subcommand, and then each option that is set."""
    words = [command_of(request)]
    for flag, value in values_by_flag(request).items():
        if value is True:
            words.append(flag)
        elif value is False:
            words.append("--no-" + flag.removeprefix("--"))
        else:
            words += [flag, as_text(value)]
    return words


def values_by_flag(request: Request) -> dict[str, Any]:
    """Return {flag: value} for every option that is not at its default. The value of a switch is True or False."""
    by_flag: dict[str, Any] = {}
    if request.psf:
        by_flag["--psf"] = request.psf  # entered here so that it comes first in a printed command
    by_flag |= changed_settings(request)
    for declared in options_set_in(request):
        value = getattr(request, declared.name)
        by_flag[declared.flag] = value if declared.option.is_switch else declared.option.spell(value)
    return by_flag


def command_of(request: Request) -> str:
    """Return the name of the subcommand that makes this request."""
    return "auto" if request.method is None else request.method.name


def options_set_in(request: Request) -> list[Declared]:
    """Return the options that must be typed to make this request. An option at its default is left out."""
    found = []
    for declared in OPTIONS:
        value = getattr(request, declared.name)
        if value == declared.default:
            continue
        is_needless_for_a_method = declared.option.auto_only or value == declared.option.method_default
        if not request.is_auto and is_needless_for_a_method:
            continue
        found.append(declared)
    return found


def changed_settings(request: Request) -> dict[str, Any]:
    """Return {flag: value} for those settings of the method that must be typed to repeat the run."""
    method = request.method
    if method is None:
        return {}
    return {
        flag_of(field.name): getattr(method, field.name)
        for field in fields(method)
        if _must_be_typed(method, field.name, field.default)
    }


def _must_be_typed(method: Settings, name: str, default: object) -> bool:
    """Tell whether a setting must be typed to repeat the run.

    That includes a choice such as `--algorithm` that the user gave, even if it is the default. If it were left out,
    `Settings.resolved` might select another algorithm.
    """
    is_chosen_by_user = name in NAMED_CHOICES and method.is_given(name)
    return getattr(method, name) != default or is_chosen_by_user
