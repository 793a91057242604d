"""Choose one array or image from a file that holds several.

The user names one in brackets after the file's name, as in `data.npz[blurred]`. That text is called `part` here, and is
None if there are no brackets. The errors list the choices. Each message starts with its verb, as in "holds no image",
because the caller puts the file's name in front.
"""

from collections.abc import Sequence

from restore_cli.errors import DataError

_MOST_LISTED = 12  # names in one message
_MOST_DIGITS = 8  # a longer run of digits is not taken for an image's number
_AWKWARD_IN_BRACKETS = set("/[]\\")  # if a name has one of these characters, an error suggests the image's number


def choose_image(names: Sequence[str], part: str | None, file: str) -> int:
    """Return the index of the image that `part` means, by name or else by number from 0. `file` is the file's name."""
    if part in names:
        return names.index(part)
    if part is None and len(names) == 1:
        return 0
    if part and part.isdecimal() and len(part) <= _MOST_DIGITS and int(part) < len(names):
        return int(part)
    if not names:
        raise DataError("holds no image. Name another file.")
    cause = f"holds {len(names)} images" if part is None else "names none of the file's images"
    example = 0 if set(names[0]) & _AWKWARD_IN_BRACKETS else names[0]
    raise DataError(f"{cause}. Choose from {listed(names)}, by name or by number from 0, as in {file}[{example}].")


def choose_array(shapes: dict[str, tuple[int, ...]], part: str | None, file: str) -> str:
    """Return the name of the array to read: `part`, or if that is None, the only array that looks like an image.

    `shapes` has the shape of each numeric array, by name. `file` is the file's name.
    """
    if part is not None and part in shapes:
        return part
    # MATLAB gives even scalars and vectors two axes. A vector counts as an image only if there is nothing better.
    matrices = [name for name, shape in shapes.items() if len(shape) >= 2 and max(shape) > 1]
    images = [name for name in matrices if sum(side > 1 for side in shapes[name]) >= 2] or matrices
    if not images:
        raise DataError("holds no array of numbers with rows and columns. Save the image as a variable of its own.")
    if part is None and len(images) == 1:
        return images[0]
    cause = f"holds {len(images)} arrays that may be the image" if part is None else "names no array of numbers"
    raise DataError(f"{cause}. Choose from {listed(images)}, as in {file}[{images[0]}].")


def listed(names: Sequence[str]) -> str:
    """Join names with commas for a message, and cut a long list short."""
    text = ", ".join(names[:_MOST_LISTED])
    return f"{text}, ..." if len(names) > _MOST_LISTED else text


def loss_warnings(array_count: int) -> tuple[str, ...]:
    """Return the warning that an archive's other arrays are not kept, or () if it holds only one array."""
    if array_count > 1:
        return ("The output holds only the restored array, and none of the archive's others.",)
    return ()
