"""The hash by which --resume knows a request again. What it covers is part of the log's format."""

import hashlib
from dataclasses import asdict, fields
from pathlib import Path

from restore_cli.jobs.arguments import options_of
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, digest

# The earlier form named every setting of the first release, and these only when they were set.
_LATER = ("noise_model", "gain", "read_noise", "offset", "channels", "chroma", "refine", "penalty", "root_offset")
_OF_AUTO = ("scene", "gamma", "weight", "penalty", "channels", "refine", "noise_model", "gain", "read_noise", "offset")
_SINCE_THEN = ("--psf-error", "--target-fwhm", "--point-sources", "--add-residual", "--psf-grid")
_ADJUSTMENTS = ("--psf-center", "--psf-background", "--psf-scale")


def fingerprint(loaded: LoadedRequest) -> str:
    """Of the options that are set, so that a new option changes none. A file counts by its contents."""
    request = loaded.request
    options = {flag: _content(value) for flag, value in options_of(request).items() if flag != "--memory"}
    if loaded.psf.kernels:
        options["--psf"] = _kernels(loaded)
    if field := loaded.psf.field:
        options["--psf"] = field.grid, repr(field.nodes), field.kernels.shape, field.kernels.tobytes()
    return _hash(("auto" if request.auto else request.settings.name, sorted(options.items())))


def was_made_by(log: Log, loaded: LoadedRequest) -> bool:
    stored = log["fingerprints"].get("settings")
    if stored == fingerprint(loaded):
        return True
    # Under auto the earlier form left out the adjustments of a PSF that was yet to be chosen.
    options, arguments = options_of(loaded.request), log.get("auto", {}).get("arguments")
    is_same = not arguments or all((flag in arguments) == (flag in options) for flag in _ADJUSTMENTS)
    return is_same and options.keys().isdisjoint(_SINCE_THEN) and stored == _earlier_fingerprint(loaded)


def _earlier_fingerprint(loaded: LoadedRequest) -> str:
    """As logs of earlier versions hold it. It must never change."""
    request, psf, settings = loaded.request, loaded.psf, loaded.request.settings
    values = asdict(settings)
    shown = [f.name for f in fields(settings) if f.name not in _LATER or values[f.name] != f.default]
    text = _Text(f"{type(settings).__name__}({', '.join(f'{name}={values[name]!r}' for name in shown)})")
    choices = text, request.boundary, request.gamma, request.saturation, request.axes, request.dtype, request.tile
    parts: tuple[object, ...] = choices, request.shared_weight, _kernels(loaded), _content(request.mask)
    derivation = psf.derived and (psf.derived, psf.adjustments)
    later = _content(request.variance), _content(request.background), request.voxel, derivation
    if any(part is not None for part in later):
        parts += later
    if request.auto:
        parts += (_Text(f"Wishes({', '.join(f'{name}={getattr(request.auto, name)!r}' for name in _OF_AUTO)})"),)
    return _hash(parts)


class _Text(str):
    """A text that is its own repr."""

    __repr__ = str.__str__


def _kernels(loaded: LoadedRequest) -> list[tuple[tuple[int, ...], bytes]]:
    return [(kernel.shape, kernel.tobytes()) for kernel in loaded.psf.kernels]


def _content(option: object) -> object:
    return digest(option) if isinstance(option, Path) else option


def _hash(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
