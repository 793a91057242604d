"""Read a PSF's specification, NAME:key=value,key=value, such as gaussian:sigma=2,size=9.

The first value may leave out its key, as in gaussian:2. Case and spaces do not matter, and a semicolon or a space may
stand for a comma. Every mistake raises a `UsageError`. There are two kinds of name:

    a shape          such as gaussian or disk, whose keys are the parameters of its function in `shapes.py`
    a derived PSF    one that is computed from a microscope's optics or estimated from the image, such as blind
"""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf import shapes

FITTED = math.inf  # the value of na for na=fit, which asks for the aperture to be fitted to the image

_SHAPES: dict[str, Callable[..., Array]] = {
    shape.__name__: shape
    for shape in (shapes.gaussian, shapes.disk, shapes.box, shapes.motion, shapes.moffat, shapes.airy, shapes.identity)
}
_OPTICS_KEYS = ("na", "wavelength", "index", "size", "planes", "sample-index", "depth", "direction")
_DERIVED_KEYS = {
    "widefield": _OPTICS_KEYS,
    "confocal": (*_OPTICS_KEYS, "excitation", "pinhole"),
    "two-photon": (*_OPTICS_KEYS, "excitation"),
    "light-sheet": (*_OPTICS_KEYS, "sheet"),
    "optics": (*_OPTICS_KEYS, "excitation", "pinhole", "sheet"),  # the image's file names the kind of microscope
    "blind": ("size",),
    "stars": ("size",),
    "planet": ("size",),
    "beads": ("size", "planes"),
}
_NAMES = (*_SHAPES, *_DERIVED_KEYS)
_PER_CHANNEL_KEYS = ("wavelength", "excitation", "pinhole")  # these take a value for each channel, as in 450/520/600
_WHOLE_NUMBER_KEYS = ("size", "planes")

# Words that a user may try, and the name or key that the error message then suggests.
_SYNONYMS = {
    "defocus": "disk",
    "line": "motion",
    "uniform": "box",
    "delta": "identity",
    "theta": "angle",
    "spinning-disc": "confocal",
    "spinning-disk": "confocal",
    "multiphoton": "two-photon",
    "spim": "light-sheet",
}

# The limits on a value. They are far outside any realistic range, and only keep the arithmetic finite.
_LEAST_VALUE = 1e-6
_GREATEST_VALUE = 1e12
_GREATEST_DEPTH = 10000  # micrometres


class Derived(NamedTuple):
    """The specification of a PSF that is computed from the optics or estimated from the image."""

    name: str
    values: dict[str, Any]  # for each key, a number, or a tuple with a number for each channel

    @property
    def is_estimated(self) -> bool:
        """Whether the PSF is estimated from the image's pixels, and not computed from the optics."""
        return self.name in ("blind", "stars", "beads", "planet")

    @property
    def may_be_volume(self) -> bool:
        """Whether the PSF can be a volume."""
        return self.name not in ("blind", "stars", "planet")


def is_named(text: str) -> bool:
    """Tell whether the text starts with the name of a PSF, and so is a specification and not a file's name."""
    return _before_colon(text) in _NAMES


def derived_spec(text: str) -> Derived | None:
    """Read the specification of a derived PSF, or return None if the text names a shape."""
    name = _name_of(text)
    if name not in _DERIVED_KEYS:
        return None
    return Derived(name, _values(text, name, _DERIVED_KEYS[name]))


def parse_spec(text: str) -> Array:
    """Make the kernel of a named shape. It is not yet scaled to a sum of 1."""
    shape, values = read_spec(text)
    return shape(**values)


def read_spec(text: str) -> tuple[Callable[..., Array], dict[str, float]]:
    """Read the specification of a named shape, and return the shape's function and its arguments."""
    name = _name_of(text)
    parameters = inspect.signature(_SHAPES[name]).parameters
    values = _values(text, name, parameters)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in values:
            raise UsageError(f"The PSF {name} needs its {key}, as in {name}:{key}=5.")
    return _SHAPES[name], values


def _before_colon(text: str) -> str:
    """Return the text before the first colon, in lower case and without surrounding spaces."""
    return text.partition(":")[0].strip().lower()


def _name_of(text: str) -> str:
    """Return the name of the PSF that a specification starts with."""
    name = _before_colon(text)
    if name in _NAMES:
        return name
    words = re.split(r"[\s=(,]+", name, maxsplit=1)  # as in "gaussian 2" or "gaussian(2)"
    if words[0] in _NAMES:
        raise UsageError(f"The PSF {text!r} lacks a colon. Write {words[0]}:{words[1].rstrip(')')}.")
    raise UsageError(f"There is no PSF or file named {name!r}. {_suggestion(name, _NAMES)}")


def _values(text: str, name: str, keys: Collection[str]) -> dict[str, Any]:
    """Read the values after the colon.

    `keys` are the keys that this PSF takes. If the first value has no key, it is given the first of `keys`.
    """
    after_colon = text.lower().partition(":")[2]
    compact = re.sub(r"\s*=\s*", "=", after_colon)  # "sigma = 2" becomes "sigma=2"
    items = re.findall(r"[^,;\s]+", compact)  # split at commas, semicolons and spaces
    if items and not keys:
        raise UsageError(f"The PSF {name} takes no values. Write just {name}.")

    values: dict[str, Any] = {}
    for position, item in enumerate(items):
        key, equals, value = item.rpartition("=")
        if equals:
            key = key.replace("_", "-")
        elif position == 0:
            key = next(iter(keys))
        else:
            raise UsageError(
                f"In the PSF {text!r}, {item!r} has no key. Write key=value, with a point for any decimals."
            )
        if key not in keys:
            raise UsageError(f"The PSF {name} has no key {key!r}. {_suggestion(key, keys)}")
        if key in values:
            raise UsageError(f"The PSF {text!r} gives {key} twice. Give it once.")
        if key in _PER_CHANNEL_KEYS and "/" in value:
            values[key] = tuple(_number(key, part) for part in value.split("/"))
        else:
            values[key] = _number(key, value)
    return values


def _number(key: str, text: str) -> float:
    """Read one value, and check that it is in its key's range."""
    if key == "na" and text == "fit":
        return FITTED
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan  # which fails every check below

    if key == "angle":
        is_valid = math.isfinite(number)
        wanted = "a number of degrees"
    elif key == "depth":
        is_valid = 0 <= number <= _GREATEST_DEPTH
        wanted = f"from 0 to {_GREATEST_DEPTH} micrometres"
    elif key == "direction":
        is_valid = number in (1, -1)
        wanted = "1 if the first slice is the nearest to the coverslip, or -1 if the last is"
    elif key in _WHOLE_NUMBER_KEYS:
        is_valid = 1 <= number <= _GREATEST_VALUE and number.is_integer()
        wanted = "a whole number of pixels, 1 or more"
    else:
        is_valid = _LEAST_VALUE <= number <= _GREATEST_VALUE
        wanted = f"a positive number from {_LEAST_VALUE:g} to {_GREATEST_VALUE:g}"
    if not is_valid:
        raise UsageError(f"The PSF's {key} must be {wanted}, not {text!r}.")
    return int(number) if key in _WHOLE_NUMBER_KEYS else number


def _suggestion(word: str, known: Collection[str]) -> str:
    """Return the end of the message about an unknown word: the likeliest known word, if any, and all the choices."""
    synonym = _SYNONYMS.get(word)
    likely = [option for option in known if option == synonym or (word and option.startswith(word))]
    likely += difflib.get_close_matches(word, known, n=1)
    choices = f"The choices are {', '.join(known)}."
    return f"Did you mean {likely[0]}? {choices}" if likely else choices
