"""Turn the options that `Request` declares into Typer's parameters, and what was typed for them into a `Request`."""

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
Command = Callable[..., Any]


def request_parameters(options: Iterable[Declared], *, is_auto: bool) -> list[Parameter]:
    """Return Typer's parameter for each of these options."""
    return [_parameter(declared, is_auto=is_auto) for declared in options]


def read_request(options: Iterable[Declared], typed: dict[str, Any], method: Settings | None) -> Request:
    """Make a request. `typed` maps each parameter's name to its value as typed, and `method` is None under `auto`."""
    given = {}
    for declared in options:
        value = typed[_parameter_name(declared)]
        if value is not None:
            parse = declared.option.parse
            given[declared.name] = parse(declared.flag, value) if parse else value
    return Request(method=method, **given)


def with_parameters(command: Command, parameters: Iterable[Parameter]) -> Command:
    """Give a function the signature from which Typer reads its options. Of two with one name, the first is kept."""
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        by_name.setdefault(parameter.name, parameter.replace(kind=Parameter.KEYWORD_ONLY))
    command.__dict__["__signature__"] = inspect.Signature(list(by_name.values()))
    return command


def takes_request(names: Sequence[str]) -> Callable[[Command], Command]:
    """Add the named options of `Request` to a subcommand, which receives them together as its argument `request`."""
    options = [declared for declared in OPTIONS if declared.name in names]

    def decorate(helper: Command) -> Command:
        own = dict(inspect.signature(helper).parameters)
        del own["request"]

        @functools.wraps(helper)
        def command(**typed: Any) -> Any:
            request = read_request(options, typed, Nncgm())  # any method will do, since none is run
            own_values = {name: typed[name] for name in own}
            return helper(request=request, **own_values)

        return with_parameters(command, [*own.values(), *request_parameters(options, is_auto=False)])

    return decorate


def _parameter_name(declared: Declared) -> str:
    """Return the Python name for an option's flag. Options that share a flag, as two do `--weight`, share a name.

    Both options then receive the same text, and each one's `parse` returns None for a text that is meant for the other.
    """
    return declared.flag.removeprefix("--").replace("-", "_")


def _parameter(declared: Declared, *, is_auto: bool) -> Parameter:
    """Declare one option to Typer. Every value but a switch arrives as text, which the option's `parse` then reads."""
    flags = declared.flag
    value_type: Any = str | None
    default: Any = None
    if declared.option.is_switch:
        value_type = bool | None
        if is_auto and declared.default is None:  # `auto` would choose, so both answers can be typed
            flags += "/--no-" + declared.flag.removeprefix("--")
    elif declared.name == "psf" and not is_auto:
        value_type = str
        default = Parameter.empty  # which makes the option required
    text = _help_with_default(declared, is_auto=is_auto)
    annotation = Annotated[value_type, option(declared.option.panel, flags, declared.option.metavar, text)]
    return Parameter(_parameter_name(declared), Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _help_with_default(declared: Declared, *, is_auto: bool) -> str:
    """Return an option's help, followed by a sentence on its default if the declaration gives one."""
    text = declared.option.help
    if is_auto and declared.name == "psf":
        return f"{text} By default, it comes from the file's optics, or is estimated from the image."
    if declared.name == "psf":
        return f"{text} This option is required, and has no default."
    if is_auto and (declared.option.auto_only or declared.option.method_default is not None):
        return f"{text} By default, it is chosen for you."
    default = declared.default or declared.option.method_default
    if default:
        return f"{text} The default is {declared.option.spell(default)}."
    return text
