"""The records that declare an option. Its flag, its Python keyword and its entry in the log are derived from them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Panel(StrEnum):
    """The sections of a command's help, in the order in which they are shown."""

    TRIALS = "Trials"
    BLUR = "Blur"
    REGION = "Region"
    CHOICES = "Choices that are automatic unless you make them"
    MODEL = "Model"
    PHOTONS = "Photon noise"
    SOLVER = "Solver"
    STRENGTH = "Strength"
    SKIES = "Skies"
    NOISE = "Noise"
    SCORES = "Scores"
    OUTPUT = "Output"
    PIXELS = "Input pixels"
    BATCH = "Batches"
    RESOURCES = "Resources"


def as_text(value: Any) -> str:
    """Spell a value as it is typed on the command line."""
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value)


@dataclass(frozen=True)
class Option:
    """The declaration of one option. Its name, type and default are those of its field in `Request`.

    Attributes:
        panel: The section of the help that lists it.
        metavar: What the help calls its value. None makes it a switch, which takes no value.
        help: Its explanation, for the help, docs/commands.md and the docstrings of the Python calls. The command line
            appends a sentence that states the default, if the option has a fixed one or `auto` chooses it.
        parse: Turns (flag, typed text) into the field's value. Without it, the text is the value.
        check: Takes (flag, value), and raises `UsageError` for a bad value from either the command line or Python.
        spell: Turns the value back into the text that `parse` reads.
        flag: Its flag, if that is not the field's name with dashes.
        auto_only: Whether this declaration serves only the command `auto`. A method may declare the same flag
            separately, in its settings class.
        methods_only: Whether this declaration serves only the commands of the six methods.
        method_default: The value under the six methods if the option is unset. The command `auto` chooses one instead.
        in_python: Whether the Python calls take it as a keyword.
        in_fingerprint: Whether `--resume` redoes an image when the option has changed.
    """

    panel: Panel
    metavar: str | None
    help: str
    parse: Callable[[str, str], Any] | None = None
    check: Callable[[str, Any], None] | None = None
    spell: Callable[[Any], str] = as_text
    flag: str | None = None
    auto_only: bool = False
    methods_only: bool = False
    method_default: Any = None
    in_python: bool = True
    in_fingerprint: bool = True

    @property
    def is_switch(self) -> bool:
        """Whether the option is a switch, which takes no value."""
        return self.metavar is None


@dataclass(frozen=True)
class Declared:
    """An `Option` together with its flag, and with the name and default of its field in `Request`."""

    name: str
    flag: str
    default: Any
    option: Option
