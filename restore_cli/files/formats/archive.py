"""Chooses among the named arrays of an archive, or the images of a file."""

from collections.abc import Sequence

from restore_cli.errors import DataError

_MOST_LISTED = 12


def choose_image(names: Sequence[str], part: str | None, file: str) -> int:
    """By its name, or else by its number from 0."""
    if part in names:
        return names.index(part)
    if part is None and len(names) == 1:
        return 0
    if part and part.isdecimal() and len(part) < 9 and int(part) < len(names):
        return int(part)
    if not names:
        raise DataError("holds no image. Name another file.")
    cause = f"holds {len(names)} images" if part is None else "names none of the file's images"
    example = 0 if set(names[0]) & set("/[]\\") else names[0]
    raise DataError(f"{cause}. Choose from {listed(names)}, by name or by number from 0, as in {file}[{example}].")


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)


def choose(shapes: dict[str, tuple[int, ...]], part: str | None, name: str) -> str:
    """`shapes` are those of its arrays of numbers. Without a `part`, only one may look like an image."""
    flat = [key for key, shape in shapes.items() if len(shape) >= 2 and max(shape) > 1]
    images = [key for key in flat if sum(side > 1 for side in shapes[key]) >= 2] or flat
    if part is not None and part in shapes:
        return part
    if not images:
        raise DataError("holds no array of numbers with rows and columns. Save the image as a variable of its own.")
    if part is None and len(images) == 1:
        return images[0]
    cause = f"holds {len(images)} arrays that may be the image" if part is None else "names no array of numbers"
    raise DataError(f"{cause}. Choose from {listed(images)}, as in {name}[{images[0]}].")


def losses(count: int) -> tuple[str, ...]:
    """Of an archive with this many entries."""
    return ("The output holds only the restored array, and none of the archive's others.",) * (count > 1)
