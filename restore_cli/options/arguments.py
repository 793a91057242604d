"""Turns a request back into the options that make it, for the log, `--resume` and the command that `auto` prints."""

from dataclasses import fields
from typing import Any

from restore_cli.options.declaration import Declared, as_text
from restore_cli.options.request import OPTIONS, Request
from restore_cli.settings import NAMED_CHOICES, Settings, flag_of


def arguments_of(request: Request) -> list[str]:
    """Return the words that follow `restore` on a command line: the subcommand, and then each option that is set."""
    words = [command_of(request)]
    for flag, value in texts_of(request).items():
        if value is True:
            words.append(flag)
        elif value is False:
            words.append("--no-" + flag.removeprefix("--"))
        else:
            words += [flag, as_text(value)]
    return words


def texts_of(request: Request) -> dict[str, Any]:
    """Return the value of each option that is set, by its flag. That of a switch is True or False."""
    values = {"--psf": request.psf} if request.psf else {}
    texts: dict[str, Any] = values | changed_settings(request)
    for declared in set_options(request):
        value = getattr(request, declared.name)
        texts[declared.flag] = value if declared.option.metavar is None else declared.option.spell(value)
    return texts


def command_of(request: Request) -> str:
    """Return the name of the subcommand that makes this request."""
    return "auto" if request.method is None else request.method.name


def set_options(request: Request) -> list[Declared]:
    """Return the options of the request that its subcommand takes, and that differ from leaving them out."""
    found = []
    for declared in OPTIONS:
        value, option = getattr(request, declared.name), declared.option
        if value == declared.default:
            continue
        if request.is_auto or not (option.auto_only or value == option.method_default):
            found.append(declared)
    return found


def changed_settings(request: Request) -> dict[str, Any]:
    """Return, by flag, the settings of the request's method that differ from leaving them out."""
    method = request.method
    if method is None:
        return {}
    return {
        flag_of(field.name): getattr(method, field.name)
        for field in fields(method)
        if _is_changed(method, field.name, field.default)
    }


def _is_changed(method: Settings, name: str, default: object) -> bool:
    """Tell whether a setting counts as typed. Naming the default algorithm does, as only then is it sure to run."""
    return getattr(method, name) != default or (name in NAMED_CHOICES and method.names(name))
