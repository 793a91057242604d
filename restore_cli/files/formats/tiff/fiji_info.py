"""The "key = value" lines in which Bio-Formats gives Fiji a microscope's own metadata, and which ImageJ saves as Info.

A key that occurs several times is numbered, as in "Name #2" or "MultiBand #0|LeftWorld". If several images were opened
at once, each one's own keys begin with its name.
"""

import re
from collections.abc import Sequence

from restore_cli.files.channels import number_in

_NUMBERING = re.compile(r" #([0-9]{1,9})\b")
_SERIES_NAME = re.compile(r"Series [0-9]+ Name")


class Info:
    """The values of an Info text, found by how their keys end when the numbering is left out."""

    def __init__(self, text: str, label: str = "") -> None:
        """`label` is that of any slice, which ends with the name of the image that it came from."""
        lines = (f"{line} ".partition(" = ") for line in text.splitlines())
        pairs = [(key.strip(), value.strip()) for key, separator, value in lines if separator]
        names = sorted({value for key, value in pairs if value and _SERIES_NAME.fullmatch(key)}, key=len, reverse=True)
        own_name = next((name for name in names if label == name or label.endswith(f" - {name}")), None)
        self._entries: dict[str, list[tuple[tuple[int, ...], str]]] = {}
        for key, value in pairs:
            name = next((name for name in names if key.startswith(f"{name} ")), "")
            if name and own_name not in (None, name):
                continue
            own_key = key.removeprefix(name).strip()
            numbers = tuple(map(int, _NUMBERING.findall(own_key)))
            self._entries.setdefault(_NUMBERING.sub("", own_key), []).append((numbers, value))

    def keys(self, pattern: str) -> list[re.Match[str]]:
        """Return the match of each key that ends with this regular expression, from the start of a word."""
        ending = re.compile(rf"(?<![^ |])(?:{pattern})\Z")
        return [found for key in self._entries if (found := ending.search(key))]

    def numbered(self, pattern: str) -> dict[tuple[int, ...], str]:
        """Return the values of such keys by their numbers, in order. One on which the images disagree is empty."""
        values: dict[tuple[int, ...], str] = {}
        for found in self.keys(pattern):
            for numbers, value in self._entries[found.string]:
                values[numbers] = value if values.get(numbers, value) == value else ""
        return dict(sorted(values.items()))

    def each(self, pattern: str) -> list[str]:
        """Return the values of such keys, in the order of their numbers."""
        return list(self.numbered(pattern).values())

    def text(self, pattern: str) -> str:
        """Return the one value that all such keys have, or else no text."""
        values = set(self.each(pattern))
        return values.pop() if len(values) == 1 else ""

    def number(self, pattern: str) -> float:
        """Return the one number that all such keys have, or else zero."""
        return number_in(self.text(pattern))


def spread(values: Sequence[str], wanted: Sequence[bool]) -> list[str]:
    """Give each channel its value from a list that has one for every channel, or one for each that is `wanted`.

    The numbers count occurrences, so in any other list it is unknown which channel a value belongs to.
    """
    if len(values) == len(wanted):
        return list(values)
    remaining = iter(values if len(values) == sum(wanted) else ())
    return [next(remaining, "") if is_wanted else "" for is_wanted in wanted]
