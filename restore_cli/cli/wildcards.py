"""Expand `*.png` and `~` in the arguments on Windows, whose shells leave that to each program.

Typer's own expansion would also read `[1]` as a pattern and `$name` as a variable. Both are legal in a file's name, so
it could open `scan1.png` when it was given `scan[1].png`. No name on Windows can hold `*` or `?`.
"""

import glob
import os
from collections.abc import Iterable


def expand_wildcards(arguments: Iterable[str]) -> list[str]:
    """Replace each pattern by the paths that match it. A pattern that matches nothing stays as it is."""
    expanded: list[str] = []
    for argument in arguments:
        if argument == "~" or argument.startswith(("~/", "~\\")):
            argument = os.path.expanduser(argument)  # noqa: PTH111, as Path would drop the slash that marks a folder
        matches = []
        if "*" in argument or "?" in argument:
            with_literal_brackets = argument.replace("[", "[[]")
            matches = glob.glob(with_literal_brackets, recursive=True)  # noqa: PTH207, as the pattern may be absolute
        expanded += sorted(matches) or [argument]
    return expanded
