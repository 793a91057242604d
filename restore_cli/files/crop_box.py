"""The part of an image that a crop keeps."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CropBox:
    """A rectangle of pixels, counted from 0, in an image of `whole_height` by `whole_width`."""

    top: int
    left: int
    height: int
    width: int
    whole_height: int
    whole_width: int

    @property
    def rows(self) -> slice:
        """The box's rows, as a slice of the whole image."""
        return slice(self.top, self.top + self.height)

    @property
    def columns(self) -> slice:
        """The box's columns, as a slice of the whole image."""
        return slice(self.left, self.left + self.width)

    @property
    def bottom_margin(self) -> int:
        """The number of rows that lie after the box, for formats that count rows upwards."""
        return self.whole_height - self.top - self.height

    def index(self, axes: str) -> tuple[slice, ...]:
        """Return the slices that cut the box out of an array whose axes have these letters, such as "ZYX"."""
        cuts = {"Y": self.rows, "X": self.columns}
        return tuple(cuts.get(axis, slice(None)) for axis in axes)


def dropped_by_crop(names: list[str]) -> list[str]:
    """Return a warning that lists the metadata which a crop has dropped, or no warning if `names` is empty."""
    if not names:
        return []
    return [f"The crop leaves out what fits only the whole frame: {', '.join(dict.fromkeys(names))}."]
