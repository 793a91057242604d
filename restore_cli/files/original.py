"""Keeps a file of a lossy format as it was read, so that a picture that has not changed is not encoded again."""

from dataclasses import dataclass

import numpy as np

from restore_cli.files.picture import Picture


@dataclass(frozen=True)
class Original:
    """A file's bytes. A reader stores this as the content of the picture's native metadata.

    `extras` are those of the picture's losses that a copy of the bytes does not suffer, such as a gain map. `kept`
    names those things.
    """

    data: bytes | None  # None once the picture is cropped
    extras: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()


def original_if_unchanged(picture: Picture, output: Picture, format_name: str) -> Original | None:
    """Return the file of `picture`, if it is in the named format and `output` has the same type and pixels."""
    original = picture.metadata.native_to(format_name)
    if not isinstance(original, Original) or not original.data or output.dtype != picture.dtype:
        return None
    return original if np.array_equal(output.pixels, picture.pixels) else None
