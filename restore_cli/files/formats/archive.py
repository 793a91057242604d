"""Chooses among the named arrays of an archive."""

from restore_cli.errors import DataError

_MOST_LISTED = 12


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
    listed = ", ".join(images[:_MOST_LISTED]) + ", ..." * (len(images) > _MOST_LISTED)
    raise DataError(f"{cause}. Choose from {listed}, as in {name}[{images[0]}].")


def losses(count: int) -> tuple[str, ...]:
    """Of an archive with this many entries."""
    return ("The output holds only the restored array, and none of the archive's others.",) * (count > 1)
