"""Turn a request back into command-line options, for the log, `--resume` and the command that `auto` prints."""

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
    """Map the flag of each option that is set to its value. The value of a switch is True or False."""
    texts: dict[str, Any] = {}
    if request.psf:
        texts["--psf"] = request.psf  # entered here so that it comes first in a printed command
    texts |= changed_settings(request)
    for declared in options_set_in(request):
        value = getattr(request, declared.name)
        texts[declared.flag] = value if declared.option.is_switch else declared.option.spell(value)
    return texts


def command_of(request: Request) -> str:
    """Return the name of the subcommand that makes this request."""
    return "auto" if request.method is None else request.method.name


def options_set_in(request: Request) -> list[Declared]:
    """Return the options that must be typed to make this request: those of its subcommand, less the defaults."""
    found = []
    for declared in OPTIONS:
        value = getattr(request, declared.name)
        if value == declared.default:
            continue
        if not request.is_auto and (declared.option.auto_only or value == declared.option.method_default):
            continue
        found.append(declared)
    return found


def changed_settings(request: Request) -> dict[str, Any]:
    """Map the flag of each of the method's settings that must be typed to its value."""
    method = request.method
    if method is None:
        return {}
    return {
        flag_of(field.name): getattr(method, field.name)
        for field in fields(method)
        if _is_changed(method, field.name, field.default)
    }


def _is_changed(method: Settings, name: str, default: object) -> bool:
    """Tell whether a setting must be typed. A default that the user named must, or another choice might replace it."""
    return getattr(method, name) != default or (name in NAMED_CHOICES and method.names(name))
