"""Hash a request (a run's options), so that `--resume` can tell whether a log was made with the same ones.

The hash is stored in logs, so the text that is hashed is part of the log's format and must not change. Older logs hold
an earlier form of the hash, which is still recognised.

If you add an option to `Request`, or a setting to a method in `settings.py`:

- Give it a default under which the program does what it did before. Both forms of the hash leave out a new option or
  setting while it has its default, so finished batches stay finished.
- Do not add it to the lists in this file, which describe the earlier form.
- Do not rename or reorder the existing fields, or change their defaults.

tests/jobs/test_fingerprint.py pins both forms for every method. If it fails, mend the code and not the stored hashes.
"""

import hashlib
from dataclasses import asdict, fields
from pathlib import Path

from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, digest
from restore_cli.options.arguments import changed_settings, command_of, options_set_in

# What follows describes the earlier form of the fingerprint, which old logs hold. None of it may ever change.

# The options that the earlier form covered. A request with any other option cannot have made such a log.
_EARLIER_OPTIONS = {
    *("psf", "psf_center", "psf_background", "psf_scale", "voxel_size", "boundary", "gamma", "mask", "saturation"),
    *("variance", "background", "axes", "dtype", "tile", "shared_weight", "memory"),
}
# The options of `auto`, in the order in which the earlier form listed them.
_EARLIER_AUTO_OPTIONS = (
    *("scene", "gamma", "weight", "penalty", "channels", "refine"),
    *("noise_model", "gain", "read_noise", "offset"),
)
_OF_EVERY_METHOD = ("noise", "tol", "max_iter", "inner_tol", "max_inner", "algorithm", "preconditioner")
_OF_PENALISED_METHODS = (*_OF_EVERY_METHOD, "weight", "weight_rule", "warm_start")
# For each method, the settings that the earlier form listed even at their defaults. Others are listed only when set.
_ALWAYS_LISTED = {
    "lad": (*_OF_PENALISED_METHODS, "bandwidth", "order", "nonneg"),
    "lmn": (*_OF_PENALISED_METHODS, "bandwidth", "order", "nonneg"),
    "halfquad": (*_OF_PENALISED_METHODS, "potential", "smoothing", "order", "omega"),
    "nncgm": (*_OF_PENALISED_METHODS, "smoothing", "bandwidth", "nonneg", "ridge"),
    "trust-region": (*_OF_EVERY_METHOD, "radius"),
    "tv-saddle": (*_OF_PENALISED_METHODS, "smoothing", "krylov", "gamma1", "gamma2"),
}
# Under `auto`, the earlier form left these out if the PSF was yet to be chosen. `was_made_by` checks them separately.
_PSF_ADJUSTMENTS = ("--psf-center", "--psf-background", "--psf-scale")


def fingerprint(loaded: LoadedRequest) -> str:
    """Return the SHA-256 of a request. A file that the request names is hashed by its contents, not by its path."""
    request = loaded.request
    options = changed_settings(request) | {"--psf": request.psf}  # the values to hash, by their flags
    for declared in options_set_in(request):
        value = _content(getattr(request, declared.name))
        if declared.option.in_fingerprint:
            # An option is normally keyed by its flag, which is its name with dashes. If its declaration overrides the
            # flag, it is keyed by its name. For example, `weight_factor` shares the flag --weight with `weight`.
            overrides_flag = declared.option.flag is not None
            options[declared.name if overrides_flag else declared.flag] = value
    if loaded.psf.kernels:  # a PSF that is already known as arrays is hashed by those, in place of its text
        options["--psf"] = _kernels(loaded)
    field = loaded.psf.field  # the grid of kernels, if the PSF varies over the frame
    if field:
        options["--psf"] = field.grid, repr(field.nodes), field.kernels.shape, field.kernels.tobytes()
    return _hash((command_of(request), sorted(options.items())))


def was_made_by(log: Log, loaded: LoadedRequest) -> bool:
    """Tell whether the log was made with this request, by either form of the fingerprint."""
    stored = log["fingerprints"].get("settings")
    if stored == fingerprint(loaded):
        return True
    options = options_set_in(loaded.request)
    earlier_names = {*_EARLIER_OPTIONS, *_EARLIER_AUTO_OPTIONS}
    if any(declared.name not in earlier_names for declared in options):
        return False
    # Under `auto`, the earlier form may omit the flags that adjust the PSF. To detect a change in them, compare the
    # request's flags with those of the command that `auto` logged.
    logged_command = log.get("auto", {}).get("arguments")
    if logged_command:
        logged_flags = {flag for flag in _PSF_ADJUSTMENTS if flag in logged_command}
        asked_flags = {declared.flag for declared in options if declared.flag in _PSF_ADJUSTMENTS}
        if logged_flags != asked_flags:
            return False
    return bool(stored == _earlier_fingerprint(loaded))


def _earlier_fingerprint(loaded: LoadedRequest) -> str:
    """Return the earlier form of the fingerprint: the hash of the `repr` of a tuple of the request's parts."""
    request = loaded.request
    psf = loaded.psf
    settings = request.settings
    values = asdict(settings)
    always_listed = _ALWAYS_LISTED.get(settings.name, ())
    listed = [
        setting.name
        for setting in fields(settings)
        if setting.name in always_listed or values[setting.name] != setting.default
    ]
    choices = (
        _DataclassRepr(type(settings).__name__, {name: values[name] for name in listed}),
        request.boundary,
        request.gamma or "linear",
        request.saturation,
        request.axes,
        request.dtype,
        request.tile,
    )
    parts: tuple[object, ...] = (choices, request.shared_weight, _kernels(loaded), _content(request.mask))
    # `psf.derived` is the recipe for a PSF that is estimated or computed for each image, such as "blind", or else None.
    derivation = (psf.derived, psf.adjustments) if psf.derived else None
    optional_parts = _content(request.variance), _content(request.background), request.voxel_size, derivation
    if any(part is not None for part in optional_parts):
        parts += optional_parts
    if request.is_auto:
        # "Wishes" was the name of the class that held the options of `auto`.
        parts += (_DataclassRepr("Wishes", {name: getattr(request, name) for name in _EARLIER_AUTO_OPTIONS}),)
    return _hash(parts)


class _DataclassRepr:
    """An object whose repr is that of a dataclass with this name and these fields."""

    def __init__(self, name: str, values: dict[str, object]) -> None:
        self._text = f"{name}({', '.join(f'{key}={value!r}' for key, value in values.items())})"

    def __repr__(self) -> str:
        return self._text


def _kernels(loaded: LoadedRequest) -> list[tuple[tuple[int, ...], bytes]]:
    return [(kernel.shape, kernel.tobytes()) for kernel in loaded.psf.kernels]


def _content(value: object) -> object:
    """Return an option's value as it is hashed: the digest of a file, or else the value itself."""
    return digest(value) if isinstance(value, Path) else value


def _hash(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
