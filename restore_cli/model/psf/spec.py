"""Reads NAME:key=value,... as people type it. A shape's keys are the parameters of its function."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf import shapes

_SHAPES: dict[str, Callable[..., Array]] = {
    shape.__name__: shape
    for shape in (shapes.gaussian, shapes.disk, shapes.box, shapes.motion, shapes.moffat, shapes.airy, shapes.identity)
}
# Those that depend on the picture, with their keys.
_OPTICS = ("na", "wavelength", "index", "size", "planes", "sample-index", "depth", "direction")
_DERIVED = {
    "widefield": _OPTICS,
    "confocal": (*_OPTICS, "excitation", "pinhole"),
    "two-photon": (*_OPTICS, "excitation"),
    "light-sheet": (*_OPTICS, "sheet"),
    "optics": (*_OPTICS, "excitation", "pinhole", "sheet"),  # each channel's own kind, as its file says
    "blind": ("size",),
    "stars": ("size",),
    "planet": ("size",),
    "beads": ("size", "planes"),
}
_NAMES = (*_SHAPES, *_DERIVED)
_OTHER_WORDS = {"defocus": "disk", "line": "motion", "uniform": "box", "delta": "identity", "theta": "angle"}
_OTHER_WORDS |= {
    "spinning-disc": "confocal",
    "spinning-disk": "confocal",
    "multiphoton": "two-photon",
    "spim": "light-sheet",
}
_SHORTEST, _LONGEST = 1e-6, 1e12
FITTED = math.inf  # stands for na=fit
_BY_CHANNEL = ("wavelength", "excitation", "pinhole")  # these keys take a value for each channel, as in 450/520/600


class Derived(NamedTuple):
    """A PSF that is computed from the optics or estimated from the picture."""

    name: str
    values: dict[str, Any]  # a number, or a tuple with one for each channel

    @property
    def is_estimated(self) -> bool:
        return self.name in ("blind", "stars", "beads", "planet")

    @property
    def may_be_deep(self) -> bool:
        return self.name not in ("blind", "stars", "planet")


def is_named(text: str) -> bool:
    return text.partition(":")[0].strip().lower() in _NAMES


def derived_spec(text: str) -> Derived | None:
    name = _name_of(text)
    return Derived(name, _values(text, name, _DERIVED[name])) if name in _DERIVED else None


def parse_spec(text: str) -> Array:
    shape, values = read_spec(text)
    return shape(**values)


def read_spec(text: str) -> tuple[Callable[..., Array], dict[str, float]]:
    """The shape's function and its arguments."""
    name = _name_of(text)
    keys = inspect.signature(_SHAPES[name]).parameters
    values = _values(text, name, keys)
    for key, parameter in keys.items():
        if parameter.default is parameter.empty and key not in values:
            raise UsageError(f"The PSF {name} needs its {key}, as in {name}:{key}=5.")
    return _SHAPES[name], values


def _name_of(text: str) -> str:
    name = text.lower().partition(":")[0].strip()
    if name in _NAMES:
        return name
    if (words := re.split(r"[\s=(,]+", name, maxsplit=1))[0] in _NAMES:
        raise UsageError(f"The PSF {text!r} lacks a colon. Write {words[0]}:{words[1].rstrip(')')}.")
    raise UsageError(f"There is no PSF or file named {name!r}. {_choices(name, _NAMES)}")


def _values(text: str, name: str, keys: Collection[str]) -> dict[str, Any]:
    rest = text.lower().partition(":")[2].strip()
    values: dict[str, Any] = {}
    for place, item in enumerate(filter(None, re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", rest)))):
        if not keys:
            raise UsageError(f"The PSF {name} takes no values. Write just {name}.")
        key, equals, value = item.rpartition("=")
        if not equals and place:
            raise UsageError(
                f"In the PSF {text!r}, {item!r} has no key. Write key=value, with a point for any decimals."
            )
        key = key.replace("_", "-") if equals else next(iter(keys))
        if key not in keys:
            raise UsageError(f"The PSF {name} has no key {key!r}. {_choices(key, keys)}")
        if key in values:
            raise UsageError(f"The PSF {text!r} gives {key} twice. Give it once.")
        if key in _BY_CHANNEL and "/" in value:
            values[key] = tuple(_number(key, part) for part in value.split("/"))
        else:
            values[key] = _number(key, value)
    return values


def _number(key: str, text: str) -> float:
    if (key, text) == ("na", "fit"):
        return FITTED
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if key == "angle":
        fits, wanted = math.isfinite(number), "a number of degrees"
    elif key == "depth":
        fits, wanted = 0 <= number <= 1e4, "from 0 to 10000 micrometres"
    elif key == "direction":
        fits, wanted = number in (1, -1), "1 if the first slice is the nearest to the coverslip, or -1 if the last is"
    elif key in ("size", "planes"):
        fits, wanted = 1 <= number <= _LONGEST and number.is_integer(), "a whole number of pixels, 1 or more"
    else:
        fits, wanted = _SHORTEST <= number <= _LONGEST, f"a positive number from {_SHORTEST:g} to {_LONGEST:g}"
    if not fits:
        raise UsageError(f"The PSF's {key} must be {wanted}, not {text!r}.")
    return int(number) if key in ("size", "planes") else number


def _choices(word: str, known: Collection[str]) -> str:
    near = [option for option in known if option == _OTHER_WORDS.get(word) or (word and option.startswith(word))]
    near += difflib.get_close_matches(word, known, 1)
    return (f"Did you mean {near[0]}? " if near else "") + f"The choices are {', '.join(known)}."
