"""A request as the command line that makes it."""

from dataclasses import fields

from restore_cli.engine.request import Request
from restore_cli.settings import NAMED_CHOICES, flag_of

_SPELT_APART = ("settings", "psf", "adjustments", "auto", "choices")
_FLAGS = {"voxel": "--voxel-size"}


def arguments_of(request: Request) -> list[str]:
    """The method's name, then each option that is set."""
    return [request.settings.name, *(word for option in options_of(request).items() for word in _words(*option))]


def options_of(request: Request) -> dict[str, object]:
    """By flag. Until `auto` has chosen, its own options stand in place of the settings."""
    settings = request.settings
    options: dict[str, object] = {"--psf": request.psf}
    options |= {f"--psf-{name}": value for name, value in request.adjustments._asdict().items()}
    for field in () if request.auto else fields(settings):
        value = vars(settings)[field.name]
        if value != field.default or (field.name in NAMED_CHOICES and settings.names(field.name)):
            options[flag_of(field.name)] = value
    for field in fields(request):
        if field.name not in _SPELT_APART and (value := vars(request)[field.name]) != field.default:
            options[_FLAGS.get(field.name, flag_of(field.name))] = value
    if request.auto:
        options |= {flag_of(name): value for name, value in vars(request.auto).items()}
    return {flag: value for flag, value in options.items() if value is not None}


def _words(flag: str, value: object) -> list[str]:
    if value is True:
        return [flag]
    return [flag, ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
