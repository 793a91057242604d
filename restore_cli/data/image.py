"""An image as the pipeline takes it: its planes, what they stand for, and how they were recorded.

A "plane" is one 2-D array of pixels, and the "stack" is the list of all of a file's planes. Each plane is one slice of
one channel of one frame (such as a time point). "Stored" values are in the file's own type and units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.region import Region
from restore_cli.data.stack import Stack
from restore_cli.data.units import Units
from restore_cli.data.views import Box, Cropped
from restore_cli.data.volume import Volume
from restore_cli.model.camera import CameraHints
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel
from restore_cli.settings import Gamma

Instrument = Literal["camera", "microscope", "telescope"]


@dataclass(frozen=True, kw_only=True)
class Image:
    """All the planes of one file or array, whatever its format. It may be far larger than memory."""

    stack: Stack
    planes: NDArray[np.intp]  # indices into the stack, by frame, channel and depth
    has_colours: bool = False  # the channels are the colours of one scene, and not bands or dyes
    units: Units = field(default_factory=Units)
    is_srgb: bool = False  # the values are known to be under the sRGB curve, as those of a developed raw file are
    no_data: float | None = None  # the stored value that the file declares to mean no data
    fill_from: float = math.inf  # stored values of this magnitude or more also mean no data
    safe_unit: float = 1.0  # a power of two; dividing the values by it keeps them within the range of float32
    opacity: Stack | None = None  # an alpha plane for each plane of the stack; zero marks a pixel with no data
    # Each of the next three has one plane for the whole stack, or one for each of its planes.
    mask: Stack | None = None  # non-zero where a pixel is left out of the fit
    variance: Stack | None = None
    background: Stack | None = None
    region: Region | None = None  # the only part that is to be restored
    origin: tuple[int, int] = (0, 0)  # the row and column in the whole frame at which these planes begin
    # If `auto` took the mask or the variance from the input's own file, these name that part of the file.
    own_mask: str | None = None  # such as the FITS extension [DQ]
    own_variance: str | None = None  # such as [ERR]
    voxel: Voxel | None = None  # Z, Y and X in micrometres
    recorded: Sequence[Channel] = ()  # each channel's optics, from a microscope's metadata
    selected: Sequence[bool] = ()  # for each channel of the input, whether it is still here; empty means that all are
    instrument: Instrument | None = None  # as far as the file tells
    header: CameraHints = field(default_factory=CameraHints)  # what the file's header says of the camera

    @property
    def channels(self) -> int:
        """The number of channels in each frame."""
        return int(self.planes.shape[1])

    @property
    def depth(self) -> int:
        """The number of slices in each volume, which is 1 unless the image is a z-stack."""
        return int(self.planes.shape[2])

    @property
    def box(self) -> Box:
        """Where these planes lie in the whole frame."""
        return Box.of(self.stack.shape).moved(*self.origin)

    @property
    def channel_numbers(self) -> list[int]:
        """The index that each channel had in the input, before `only` dropped any."""
        return [number for number, is_here in enumerate(self.selected or [True] * self.channels) if is_here]

    @property
    def single_channels(self) -> list[slice]:
        """The slices 0:1, 1:2 and so on. Passed to `volume`, each slice picks one channel."""
        return [slice(channel, channel + 1) for channel in range(self.channels)]

    def flattened(self) -> Self:
        """Return this image with each slice of a z-stack as a frame of its own."""
        planes = self.planes.swapaxes(1, 2).reshape(-1, self.channels, 1)
        return replace(self, planes=planes[np.argsort(planes[:, 0, 0])])  # the frames keep the stack's order

    def only(self, channels: list[int]) -> Self:
        """Return this image with only these channels, which must be sorted. They no longer count as colours."""
        return replace(
            self,
            planes=self.planes[:, channels],
            has_colours=False,
            recorded=[channel for index, channel in enumerate(self.recorded) if index in channels],
            selected=[index in channels for index in range(self.channels)],
        )

    def within(self, box: Box) -> Self:
        """Crop this image, with its opacity, mask, variance and background, to a box."""
        companions = {name: getattr(self, name) for name in ("opacity", "mask", "variance", "background")}
        cropped: dict[str, Any] = {name: Cropped(each, box) for name, each in companions.items() if each is not None}
        return replace(self, stack=Cropped(self.stack, box), origin=box.moved(*self.origin).corner, **cropped)

    def under_gamma(self, gamma: Gamma | None) -> Self:
        """Return this image with the gamma curve by which its stored values are to be decoded. None means linear."""
        return replace(self, units=replace(self.units, gamma=gamma or "linear"))

    def volume(self, frame: int, channels: slice = slice(None)) -> Volume:
        """Return some channels of one frame."""
        return Volume(self.stack, self.planes[frame, channels], self.units, self.no_data, self.fill_from)
