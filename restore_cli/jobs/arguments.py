"""A request as the command line that makes it."""

from dataclasses import fields

from restore_cli.jobs.request import Request
from restore_cli.settings import flag_of

_NAMED_ALIKE = ("boundary", "gamma", "mask", "saturation", "variance", "background", "axes", "dtype", "tile", "memory")
_OF_THE_REQUEST = {name: flag_of(name) for name in (*_NAMED_ALIKE, "shared_weight")} | {"voxel": "--voxel-size"}


def arguments_of(request: Request) -> list[str]:
    """The method's name, then each option that is not at its default."""
    settings, psf = request.settings, request.psf
    options: dict[str, object] = {"--psf": psf.spec}
    options |= {f"--psf-{name}": value for name, value in psf.adjustments._asdict().items() if value is not None}
    for field in fields(settings):
        if (value := vars(settings)[field.name]) != field.default:
            options[flag_of(field.name)] = value
    for field in fields(request):
        if field.name in _OF_THE_REQUEST and (value := vars(request)[field.name]) != field.default:
            options[_OF_THE_REQUEST[field.name]] = value
    return [settings.name, *(word for flag, value in options.items() for word in _words(flag, value))]


def _words(flag: str, value: object) -> list[str]:
    if value is True:
        return [flag]
    return [flag, ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
