"""Look up a microscope's metadata in the "Info" text of a TIFF that Fiji has saved.

When Fiji opens a microscope's file, Bio-Formats flattens its metadata into lines of "key = value", which ImageJ saves
as Info. A key that occurs several times is numbered, as in "Name #2" or "MultiBand #0|LeftWorld". If several images
were opened at once, each one's own keys begin with its name.
"""

import re
from collections.abc import Sequence

from restore_cli.files.channels import number_in

_NUMBERING = re.compile(r" #([0-9]{1,9})\b")
_SERIES_NAME = re.compile(r"Series [0-9]+ Name")


class Info:
    """The values of an Info text, which are looked up by the end of their key, without its numbering.

    For example, the pattern "LeftWorld" finds "MultiBand #0|LeftWorld", whose numbers are (0,).
    """

    def __init__(self, text: str, label: str = "") -> None:
        """Parse an Info text. `label` is ImageJ's label of any slice, which ends with the name of its image."""
        pairs = []
        for line in text.splitlines():
            key, separator, value = f"{line} ".partition(" = ")  # the space allows for an empty value
            if separator:
                pairs.append((key.strip(), value.strip()))
        image_names = {value for key, value in pairs if value and _SERIES_NAME.fullmatch(key)}
        longest_first = sorted(image_names, key=len, reverse=True)  # one name may be part of another
        own_name = next((name for name in longest_first if label == name or label.endswith(f" - {name}")), None)

        # For each key without its numbering: the numbers and the value of each occurrence.
        self._entries: dict[str, list[tuple[tuple[int, ...], str]]] = {}
        for key, value in pairs:
            image_name = next((name for name in longest_first if key.startswith(f"{name} ")), "")
            if image_name and own_name not in (None, image_name):  # the key belongs to another image
                continue
            own_key = key.removeprefix(image_name).strip()
            numbers = tuple(map(int, _NUMBERING.findall(own_key)))
            self._entries.setdefault(_NUMBERING.sub("", own_key), []).append((numbers, value))

    def keys(self, pattern: str) -> list[re.Match[str]]:
        """Return a match for each key that ends with `pattern`. The match must begin the key, or follow " " or "|"."""
        ending = re.compile(rf"(?<![^ |])(?:{pattern})\Z")
        matches = [ending.search(key) for key in self._entries]
        return [match for match in matches if match]

    def numbered(self, pattern: str) -> dict[tuple[int, ...], str]:
        """Return the values of the matching keys, indexed and sorted by the keys' numbers.

        If two keys with the same numbers have different values, as those of two images may, the value is "".
        """
        values: dict[tuple[int, ...], str] = {}
        for match in self.keys(pattern):
            for numbers, value in self._entries[match.string]:
                values[numbers] = value if values.get(numbers, value) == value else ""
        return dict(sorted(values.items()))

    def values(self, pattern: str) -> list[str]:
        """Return the values of the matching keys, in the order of their numbers."""
        return list(self.numbered(pattern).values())

    def text(self, pattern: str) -> str:
        """Return the value of the matching keys, or an empty string if there is none or they disagree."""
        values = set(self.values(pattern))
        return values.pop() if len(values) == 1 else ""

    def number(self, pattern: str) -> float:
        """Return the value of the matching keys as a number, or zero if there is none or they disagree."""
        return number_in(self.text(pattern))


def per_channel(values: Sequence[str], expected: Sequence[bool]) -> list[str]:
    """Return a value for each channel. `expected` says which channels should have one, such as the fluorescent ones.

    The keys' numbers count occurrences, and not channels. So the values can be assigned only if there is one for every
    channel, or one for each that is expected. Otherwise every channel gets an empty string.
    """
    if len(values) == len(expected):
        return list(values)
    if len(values) != sum(expected):
        return [""] * len(expected)
    remaining = iter(values)
    return [next(remaining) if is_expected else "" for is_expected in expected]
