"""Edit single properties of an XMP packet, and leave every other byte of it as it was.

A packet is a file's whole block of XMP, which is XML. A property is written there as an attribute or as an element, and
is found by its name with the customary prefix, as in tiff:ImageWidth.
In every function, `names` is a regular expression of such names.
"""

import re
from collections.abc import Callable, Sequence

_NUMBER = re.compile(rb"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")


def without(packet: bytes, names: bytes) -> bytes:
    """Return the packet without these properties."""
    return _property(names).sub(b"", packet)


def numbers_of(packet: bytes, names: bytes) -> list[float]:
    """Return the number, or the array of numbers, in the first of these properties, or [] if there is none."""
    found = _property(names).search(packet)
    if not found:
        return []
    value = found["quoted"] or found["content"] or b""
    return [float(number) for number in _NUMBER.findall(value)]


def with_numbers(packet: bytes, names: bytes, change: Callable[[list[float]], Sequence[float]]) -> bytes:
    """Return the packet with the numbers in each of these properties replaced by what `change` makes of them."""

    def changed(found: re.Match[bytes]) -> bytes:
        group = "quoted" if found["quoted"] else "content"
        old = [float(number) for number in _NUMBER.findall(found[group] or b"")]
        if not old:
            return found[0]
        new = [b"%.15g" % number for number in change(old)]
        # Replace the numbers in order. If `change` returned too few, the remaining numbers stay as they are.
        value = _NUMBER.sub(lambda number: new.pop(0) if new else number[0], found[group])
        return packet[found.start() : found.start(group)] + value + packet[found.end(group) : found.end()]

    return _property(names).sub(changed, packet)


def _property(names: bytes) -> re.Pattern[bytes]:
    """Return a pattern for a whole property. Its value is in the group "quoted" or, for an element, "content"."""
    attribute = rb"""\s(?:%s)\s*=\s*(?P<quoted>"[^"]*"|'[^']*')""" % names
    element = rb"<(?P<name>%s)(?:\s[^>]*?)?(?:/>|(?<!/)>(?P<content>.*?)</(?P=name)\s*>)" % names
    return re.compile(attribute + b"|" + element, re.DOTALL)
