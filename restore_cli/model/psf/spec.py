"""Reads NAME:key=value,... as people type it. A shape's keys are the parameters of its function."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Collection

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf import shapes

_SHAPES: dict[str, Callable[..., Array]] = {
    shape.__name__: shape
    for shape in (shapes.gaussian, shapes.disk, shapes.box, shapes.motion, shapes.moffat, shapes.airy, shapes.identity)
}
_OTHER_WORDS = {"defocus": "disk", "line": "motion", "uniform": "box", "delta": "identity", "theta": "angle"}
_SHORTEST, _LONGEST = 1e-6, 1e12


def is_named(text: str) -> bool:
    return text.partition(":")[0].strip().lower() in _SHAPES


def parse_spec(text: str) -> Array:
    shape, values = read_spec(text)
    return shape(**values)


def read_spec(text: str) -> tuple[Callable[..., Array], dict[str, float]]:
    """The shape's function and its arguments."""
    name, _, rest = (part.strip() for part in text.lower().partition(":"))
    if name not in _SHAPES:
        if (words := re.split(r"[\s=(,]+", name, maxsplit=1))[0] in _SHAPES:
            raise UsageError(f"The PSF {text!r} lacks a colon. Write {words[0]}:{words[1].rstrip(')')}.")
        raise UsageError(f"There is no PSF or file named {name!r}. {_choices(name, _SHAPES)}")
    keys = inspect.signature(_SHAPES[name]).parameters
    values: dict[str, float] = {}
    for place, item in enumerate(filter(None, re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", rest)))):
        if not keys:
            raise UsageError(f"The PSF {name} takes no values. Write just {name}.")
        key, equals, value = item.rpartition("=")
        if not equals and place:
            raise UsageError(
                f"In the PSF {text!r}, {item!r} has no key. Write key=value, with a point for any decimals."
            )
        key = key if equals else next(iter(keys))
        if key not in keys:
            raise UsageError(f"The PSF {name} has no key {key!r}. {_choices(key, keys)}")
        if key in values:
            raise UsageError(f"The PSF {text!r} gives {key} twice. Give it once.")
        values[key] = _number(key, value)
    for key, parameter in keys.items():
        if parameter.default is parameter.empty and key not in values:
            raise UsageError(f"The PSF {name} needs its {key}, as in {name}:{key}=5.")
    return _SHAPES[name], values


def _number(key: str, text: str) -> float:
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if key == "angle":
        fits, wanted = math.isfinite(number), "a number of degrees"
    elif key == "size":
        fits, wanted = 1 <= number <= _LONGEST and number.is_integer(), "a whole number of pixels, 1 or more"
    else:
        fits, wanted = _SHORTEST <= number <= _LONGEST, f"a positive number from {_SHORTEST:g} to {_LONGEST:g}"
    if not fits:
        raise UsageError(f"The PSF's {key} must be {wanted}, not {text!r}.")
    return int(number) if key == "size" else number


def _choices(word: str, known: Collection[str]) -> str:
    near = [option for option in known if option == _OTHER_WORDS.get(word) or (word and option.startswith(word))]
    near += difflib.get_close_matches(word, known, 1)
    return (f"Did you mean {near[0]}? " if near else "") + f"The choices are {', '.join(known)}."
