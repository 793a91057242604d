"""Declare the options of `Request` to Typer, and build a `Request` from the values that the user has typed."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from inspect import Parameter
from typing import Annotated, Any

from restore_cli.cli.options import option
from restore_cli.options.declaration import Declared
from restore_cli.options.request import OPTIONS, Request
from restore_cli.settings import Nncgm, Settings

# The function behind a subcommand. It returns an exit code, or a request if it only parses its options.
CommandFunction = Callable[..., Any]


def request_parameters(options: Iterable[Declared], *, is_auto: bool) -> list[Parameter]:
    """Return Typer's parameter for each of these options."""
    return [_parameter(declared, is_auto=is_auto) for declared in options]


def read_request(options: Iterable[Declared], typed: dict[str, Any], method: Settings | None) -> Request:
    """Make a request. `typed` maps each parameter's name to its value as typed, and `method` is None under `auto`."""
    given = {}
    for declared in options:
        value = typed[_python_name(declared)]
        if value is not None:
            parse = declared.option.parse
            given[declared.name] = parse(declared.flag, value) if parse else value
    return Request(method=method, **given)


def with_parameters(command: CommandFunction, parameters: Iterable[Parameter]) -> CommandFunction:
    """Give a function the signature from which Typer reads its options.

    If two parameters have the same name, as the two options behind `--weight` do, only the first is kept.
    """
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        by_name.setdefault(parameter.name, parameter.replace(kind=Parameter.KEYWORD_ONLY))
    command.__dict__["__signature__"] = inspect.Signature(list(by_name.values()))
    return command


def takes_request(names: Sequence[str]) -> Callable[[CommandFunction], CommandFunction]:
    """Add the named options of `Request` to a subcommand, which receives them together as its argument `request`."""
    options = [declared for declared in OPTIONS if declared.name in names]

    def decorate(tool: CommandFunction) -> CommandFunction:
        tool_parameters = dict(inspect.signature(tool).parameters)
        del tool_parameters["request"]

        @functools.wraps(tool)
        def command(**typed: Any) -> Any:
            request = read_request(options, typed, Nncgm())  # any method will do, since none is run
            tool_arguments = {name: typed[name] for name in tool_parameters}
            return tool(request=request, **tool_arguments)

        return with_parameters(command, [*tool_parameters.values(), *request_parameters(options, is_auto=False)])

    return decorate


def _python_name(declared: Declared) -> str:
    """Return the Python name for an option's flag, such as psf_grid for --psf-grid.

    The options `weight` and `weight_factor` share the flag --weight, so both get the name "weight" and read the same
    text. For 0.01, `weight_factor` is parsed as None. For 2x, `weight` is parsed as None.
    """
    return declared.flag.removeprefix("--").replace("-", "_")


def _parameter(declared: Declared, *, is_auto: bool) -> Parameter:
    """Declare one option to Typer. Unless it is a switch, Typer passes its value on as text, for `parse` to read."""
    flags = declared.flag
    value_type: Any = str | None
    default: Any = None
    if declared.option.is_switch:
        value_type = bool | None
        if is_auto and declared.default is None:  # `auto` would decide, so offer --no-NAME as well
            flags += "/--no-" + declared.flag.removeprefix("--")
    elif declared.name == "psf" and not is_auto:
        value_type = str
        default = Parameter.empty  # which makes the option required
    text = _help_with_default(declared, is_auto=is_auto)
    annotation = Annotated[value_type, option(declared.option.panel, flags, declared.option.metavar, text)]
    return Parameter(_python_name(declared), Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _help_with_default(declared: Declared, *, is_auto: bool) -> str:
    """Return an option's help, followed by a sentence on its default if the declaration gives one."""
    text = declared.option.help
    if is_auto and declared.name == "psf":
        return f"{text} By default, it comes from the file's optics, or is estimated from the image."
    if declared.name == "psf":
        return f"{text} This option is required, and has no default."
    # An option has a `method_default` if the methods use a fixed value where `auto` chooses one.
    if is_auto and (declared.option.auto_only or declared.option.method_default is not None):
        return f"{text} By default, it is chosen for you."
    default = declared.default or declared.option.method_default
    if default:
        return f"{text} The default is {declared.option.spell(default)}."
    return text
