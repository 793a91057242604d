"""A volume together with the pixels that are to be left out of it. No PSF is needed for that.

A 2-D frame is a volume of depth 1. Its `flaws` are the pixels that no blurred scene explains: those clipped at the
`ceiling`, a constant `margin` such as a black bar, `faded` edges, `lost` (blank) slices, and bad `lines`. A "border" is
a margin or a faded edge. "Stored" values are the file's own, before any scaling or gamma.
"""

from dataclasses import dataclass, field

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import Window
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.stages.inspect.flaws import Flaws, Mask, dilated
from restore_cli.stages.inspect.noise import Noise


@dataclass(frozen=True, kw_only=True)
class MaskedVolume:
    """One volume, which may be far larger than memory, and is read a window at a time.

    Every array that it returns has the axes channel, depth, row and column.
    """

    volume: Volume
    mask: Volume | None = None  # the user's: non-zero pixels are left out
    opacity: Volume | None = None  # the file's: pixels at zero are left out
    flaws: Flaws = field(default_factory=Flaws)  # the flaws that are left out
    noise: Noise = field(default_factory=Noise)
    safe_unit: float = 1.0  # dividing by this brings huge or tiny values into the range of single precision

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of channels, slices, rows and columns."""
        return self.volume.shape

    def unmasked(self, window: Window) -> Array:
        """Read the pixels that are not masked. Those that the file or the user masks, and blank slices, are NaN."""
        values = self.volume[window]
        if self.flaws.lost:
            values[np.isin(self.volume.planes[:, window[0]], list(self.flaws.lost))] = np.nan
        if self.mask is not None:
            values[self.mask.stored(window) != 0] = np.nan
        if self.opacity is not None:
            values[self.opacity.stored(window) == 0] = np.nan
        return values

    def unflawed(self, window: Window) -> Array:
        """Read the values as `unmasked` does, with NaN in clipped pixels, borders and bad lines too."""
        values = self.unmasked(window)
        self.blank_flaws(values, window)
        return values

    def blank_flaws(self, values: Array, window: Window) -> None:
        """Overwrite the clipped pixels, borders and bad lines among a window's values with NaN."""
        border = None
        if self.flaws.has_border:
            # The border is marked first, since it is recognised by values that may be overwritten below.
            # A margin's edge may have been interpolated, so the pixel next to it is left out too.
            border = dilated(self.border(values, window))
        if self.flaws.ceiling is not None:
            values[values >= self.flaws.ceiling] = np.nan
        if border is not None:
            values[border] = np.nan
        top, left = (span.start or 0 for span in window[1:])
        for line in self.flaws.lines:
            rows = slice(max(line.rows.start - top, 0), max(line.rows.stop - top, 0))
            columns = slice(max(line.columns.start - left, 0), max(line.columns.stop - left, 0))
            values[..., rows, columns] = np.nan

    def border(self, values: Array, window: Window) -> Mask:
        """Mark the constant margins and the faded edges among a window's values."""
        marks = self.flaws.margins(values)
        top, bottom, left, right = self.flaws.faded
        height, width = self.shape[2:]
        rows = np.arange(height)[window[1]]
        columns = np.arange(width)[window[2]]
        marks[..., (rows < top) | (rows >= height - bottom), :] = True
        marks[..., (columns < left) | (columns >= width - right)] = True
        return marks

    def count_flaws(self, window: Window) -> dict[str, int]:
        """Count the clipped and border pixels in a window."""
        values = self.unmasked(window)
        clipped = 0 if self.flaws.ceiling is None else int(np.count_nonzero(values >= self.flaws.ceiling))
        return {"clipped": clipped, "margin": int(np.count_nonzero(self.border(values, window)))}

    def as_result(self, restored: Array, window: Window) -> Array:
        """Convert restored values to stored ones.

        Borders and transparent pixels get their input back, and pixels that had no data become NaN.
        """
        values = self.volume.units.to_stored(restored)
        stored = self.volume.stored(window)
        if self.opacity is not None:
            values = np.where(self.opacity.stored(window) == 0, stored, values)
        if self.flaws.has_border:
            values = np.where(self.border(self.volume.values_of(stored), window), stored, values)
        missing = self.volume.missing(stored)
        if missing is not None:
            values[missing] = np.nan
        return values


def masked_volume(image: Image, frame: int, channels: slice) -> MaskedVolume:
    """Take some channels of one frame, with the image's mask and opacity and no flaws."""
    volume = image.volume(frame, channels)
    # `volume.over(stack)` is the volume that has the same frame and channels, but reads them from `stack`.
    return MaskedVolume(
        volume=volume,
        mask=None if image.mask is None else volume.over(image.mask),
        opacity=None if image.opacity is None else volume.over(image.opacity),
        safe_unit=image.safe_unit,
    )
