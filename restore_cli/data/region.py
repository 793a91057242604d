"""The part of an image that `--region` restores, and how the restoration fades out towards that part's edge.

The "change" is the restored image minus the input. Each output pixel is input + amount * change.
"""

from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import Stack, strips
from restore_cli.data.views import Box
from restore_cli.errors import DataError
from restore_cli.kernels import Array

# Inside the region's edge, the output fades from the input to the restored image over this many pixels. That hides the
# seam at 100% zoom, and leaves most of a small subject, such as a face, fully restored. Chosen by eye.
_FADE_PIXELS = 10
# In a small region, the fade is at most this share of the shorter side. Chosen by eye.
_FADE_SHARE = 0.25


@dataclass(frozen=True)
class Region:
    """A box, or the non-zero pixels of a mask. All coordinates are those of the whole frame."""

    box: Box  # for a mask, the smallest box that holds its non-zero pixels in every plane
    frame: Box  # the whole image
    mask: Stack | None = None  # either a single plane that serves for all, or a plane for each plane of the image

    @classmethod
    def of_box(cls, rectangle: tuple[int, int, int, int], shape: tuple[int, ...]) -> "Region":
        """Make the region X,Y,WIDTH,HEIGHT of an image whose shape ends with its rows and columns."""
        x, y, width, height = rectangle
        box = Box(slice(y, y + height), slice(x, x + width))
        frame = Box.of(shape)
        inside = box.within(frame)
        if inside != box:
            suggestion = "X counts columns and Y rows, both from 0."
            if all(inside.shape):
                suggestion = f"The part of it that lies inside is --region {x},{y},{inside.shape[1]},{inside.shape[0]}."
            raise DataError(
                f"--region {x},{y},{width},{height} reaches outside the image, which is {shape[-1]} pixels wide and "
                f"{shape[-2]} high. {suggestion}"
            )
        return cls(box, frame)

    @classmethod
    def of_mask(cls, mask: Stack) -> "Region":
        """Make the region of a mask's non-zero pixels."""
        _, height, width = mask.shape
        has_row = np.zeros(height, bool)
        has_column = np.zeros(width, bool)
        for plane in range(len(mask)):
            for rows, columns in strips(mask.shape):
                marks = mask[plane, rows, columns] != 0
                has_row[rows] |= marks.any(axis=1)
                has_column |= marks.any(axis=0)
        if not has_row.any():
            raise DataError("The --region's mask is zero everywhere. Make the pixels that are to be restored non-zero.")
        return cls(Box(_extent(has_row), _extent(has_column)), Box.of(mask.shape), mask)

    def contains(self, plane: int, window: Box) -> Array:
        """Mark the region's pixels in a window of one plane."""
        if self.mask is not None:  # the modulo below gives 0 if one plane of the mask serves for all
            return np.asarray(self.mask[plane % len(self.mask), window.rows, window.columns] != 0)
        marks = np.zeros(window.shape, bool)
        marks[self.box.within(window).seen_from(window.corner)] = True
        return marks

    def amounts(self, plane: int, window: Box, shown: Box) -> Array:
        """Return how much of the change each pixel of a window keeps: 0 outside the region, and 1 well inside it.

        `shown` is the part of the frame that the output holds: all of it, or the region's box under `--crop`. Where the
        region's edge is also the output's edge, there is no seam to hide, and so no fade.
        """
        fade_width = max(min(_FADE_PIXELS, _FADE_SHARE * min(self.box.shape)), 1)  # in pixels
        # A pixel's "inset" is how far inside the region it lies, in pixels.
        inset = self._inset_in_box(window, shown) if self.mask is None else self._inset_in_mask(plane, window, shown)
        rise = np.minimum(inset / fade_width, 1)
        smoothstep: Array = rise * rise * (3 - 2 * rise)
        return smoothstep

    def _inset_in_box(self, window: Box, shown: Box) -> Array:
        """Return each pixel's distance from the nearest shown pixel outside the box."""
        insets = []
        for wanted, inside, limits in zip(window, self.box, shown, strict=True):  # slices of rows, and then of columns
            places = np.arange(wanted.start, wanted.stop, dtype=float)
            inset = np.where((places >= inside.start) & (places < inside.stop), np.inf, 0)
            # An edge of the box counts only if some shown pixel lies beyond it.
            if inside.start > limits.start:
                inset = np.minimum(inset, places - inside.start + 1)
            if inside.stop < limits.stop:
                inset = np.minimum(inset, inside.stop - places)
            insets.append(inset.clip(0))
        return np.asarray(np.minimum.outer(*insets))

    def _inset_in_mask(self, plane: int, window: Box, shown: Box) -> Array:
        """Return each pixel's distance from the nearest shown pixel outside the mask, exact up to `_FADE_PIXELS`."""
        from scipy import ndimage  # imported late, since a box needs no SciPy

        inset = np.zeros(window.shape)
        visible = window.within(shown)
        if not all(visible.shape):
            return inset
        around = visible.widened(_FADE_PIXELS, _FADE_PIXELS).within(shown)
        marks = self.contains(plane, around)
        distances = np.full(marks.shape, np.inf) if marks.all() else ndimage.distance_transform_edt(marks)
        inset[visible.seen_from(window.corner)] = distances[visible.seen_from(around.corner)]
        return inset


def _extent(marks: Array) -> slice:
    """Return the slice from the first marked index to the last."""
    marked = np.flatnonzero(marks)
    return slice(int(marked[0]), int(marked[-1]) + 1)
