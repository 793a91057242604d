"""The hash by which `--resume` knows a request again. What it covers is part of the log's format.

It covers only the options that are set, so a new option leaves finished batches finished.
"""

import hashlib
from dataclasses import asdict, fields
from pathlib import Path

from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, digest
from restore_cli.options.arguments import changed_settings, command_of, set_options

# What follows describes the earlier form of the fingerprint, which old logs hold. None of it may ever change.

# The options that it knew. A request with any other cannot be the one that made such a log.
_EARLIER_OPTIONS = {
    *("psf", "psf_center", "psf_background", "psf_scale", "voxel_size", "boundary", "gamma", "mask", "saturation"),
    *("variance", "background", "axes", "dtype", "tile", "shared_weight", "memory"),
}
# The options of `auto`, in the order in which it named them.
_EARLIER_AUTO_OPTIONS = (
    *("scene", "gamma", "weight", "penalty", "channels", "refine"),
    *("noise_model", "gain", "read_noise", "offset"),
)
# It named every setting of a method, but these only when they were set.
_NAMED_IF_SET = (
    *("noise_model", "gain", "read_noise", "offset"),
    *("channels", "chroma", "refine", "penalty", "root_offset"),
)
# Under `auto` it left these out if the PSF was yet to be chosen.
_PSF_ADJUSTMENTS = ("--psf-center", "--psf-background", "--psf-scale")


def fingerprint(loaded: LoadedRequest) -> str:
    """Hash a request. A file that it names counts by its contents."""
    request = loaded.request
    options = changed_settings(request) | {"--psf": request.psf}
    for declared in set_options(request):
        value = _content(getattr(request, declared.name))
        if declared.option.in_fingerprint:
            # An option that shares its flag with another is told from that one by its name.
            options[declared.name if declared.option.flag else declared.flag] = value
    if loaded.psf.kernels:
        options["--psf"] = _kernels(loaded)
    field = loaded.psf.field
    if field:
        options["--psf"] = field.grid, repr(field.nodes), field.kernels.shape, field.kernels.tobytes()
    return _hash((command_of(request), sorted(options.items())))


def was_made_by(log: Log, loaded: LoadedRequest) -> bool:
    """Tell whether this request is the one that made the log, whichever form of the fingerprint that holds."""
    stored = log["fingerprints"].get("settings")
    if stored == fingerprint(loaded):
        return True
    options = set_options(loaded.request)
    if not {declared.name for declared in options} <= {*_EARLIER_OPTIONS, *_EARLIER_AUTO_OPTIONS}:
        return False
    arguments = log.get("auto", {}).get("arguments")
    flags = {declared.flag for declared in options}
    if arguments and any((flag in arguments) != (flag in flags) for flag in _PSF_ADJUSTMENTS):
        return False
    return bool(stored == _earlier_fingerprint(loaded))


def _earlier_fingerprint(loaded: LoadedRequest) -> str:
    request, psf, settings = loaded.request, loaded.psf, loaded.request.settings
    values = asdict(settings)
    named = [f.name for f in fields(settings) if f.name not in _NAMED_IF_SET or values[f.name] != f.default]
    choices = (
        _Call(type(settings).__name__, {name: values[name] for name in named}),
        request.boundary,
        request.gamma or "linear",
        request.saturation,
        request.axes,
        request.dtype,
        request.tile,
    )
    parts: tuple[object, ...] = (choices, request.shared_weight, _kernels(loaded), _content(request.mask))
    derivation = psf.derived and (psf.derived, psf.adjustments)
    later = _content(request.variance), _content(request.background), request.voxel_size, derivation
    if any(part is not None for part in later):
        parts += later
    if request.is_auto:
        parts += (_Call("Wishes", {name: getattr(request, name) for name in _EARLIER_AUTO_OPTIONS}),)
    return _hash(parts)


class _Call:
    """An object whose repr is that of a dataclass with this name and these fields."""

    def __init__(self, name: str, values: dict[str, object]) -> None:
        self._text = f"{name}({', '.join(f'{key}={value!r}' for key, value in values.items())})"

    def __repr__(self) -> str:
        return self._text


def _kernels(loaded: LoadedRequest) -> list[tuple[tuple[int, ...], bytes]]:
    return [(kernel.shape, kernel.tobytes()) for kernel in loaded.psf.kernels]


def _content(value: object) -> object:
    return digest(value) if isinstance(value, Path) else value


def _hash(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
