"""Turns the options that `Request` declares into Typer's parameters, and what was typed for them into a `Request`."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from inspect import Parameter
from typing import Annotated, Any

from restore_cli.cli.options import option
from restore_cli.options.declaration import Declared
from restore_cli.options.request import OPTIONS, Request
from restore_cli.settings import Nncgm, Settings

Command = Callable[..., Any]  # it returns an exit code, or if it only parses its options a request


def request_parameters(options: Iterable[Declared], *, is_auto: bool) -> list[Parameter]:
    """Return Typer's parameter for each of these options."""
    return [_parameter(declared, is_auto=is_auto) for declared in options]


def read_request(options: Iterable[Declared], typed: dict[str, Any], method: Settings | None) -> Request:
    """Make a request from what was typed, which is listed by the names of the parameters."""
    given = {}
    for declared in options:
        value = typed[_parameter_name(declared)]
        if value is not None:
            parse = declared.option.parse
            given[declared.name] = parse(declared.flag, value) if parse else value
    return Request(method=method, **given)


def with_parameters(command: Command, parameters: Iterable[Parameter]) -> Command:
    """Give a function the signature from which Typer reads its options. Of two with one name, the first stands."""
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        by_name.setdefault(parameter.name, parameter.replace(kind=Parameter.KEYWORD_ONLY))
    command.__dict__["__signature__"] = inspect.Signature(list(by_name.values()))
    return command


def takes_request(names: Sequence[str]) -> Callable[[Command], Command]:
    """Decorate a helper command that has these options of a request. It receives them as its parameter `request`."""
    options = [declared for declared in OPTIONS if declared.name in names]

    def decorate(helper: Command) -> Command:
        own = dict(inspect.signature(helper).parameters)
        del own["request"]

        @functools.wraps(helper)
        def command(**typed: Any) -> Any:
            return helper(request=read_request(options, typed, Nncgm()), **{name: typed[name] for name in own})

        return with_parameters(command, [*own.values(), *request_parameters(options, is_auto=False)])

    return decorate


def _parameter_name(declared: Declared) -> str:
    return declared.flag.removeprefix("--").replace("-", "_")


def _parameter(declared: Declared, *, is_auto: bool) -> Parameter:
    """Declare one option to Typer. Every value arrives as text, which the option's own `parse` then reads."""
    facts, flags = declared.option, declared.flag
    text = facts.help
    default: Any = None
    if facts.metavar is None:
        kind: Any = bool | None
        if is_auto and declared.default is None:  # `auto` would choose, so both answers can be typed
            flags += "/--no-" + declared.flag.removeprefix("--")
    else:
        kind = str | None
        shown_default = declared.default if is_auto else declared.default or facts.method_default
        if shown_default:
            text += f" [{facts.spell(shown_default)}]"
    if declared.name == "psf" and is_auto:
        text += " By default, from the optics, the stars or the edges."
    elif declared.name == "psf":
        kind, default = str, Parameter.empty
    annotation = Annotated[kind, option(facts.panel, flags, facts.metavar, text)]
    return Parameter(_parameter_name(declared), Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
