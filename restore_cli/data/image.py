"""A picture's planes, with what they stand for and how they were recorded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Stack
from restore_cli.data.units import Units
from restore_cli.data.volume import Volume
from restore_cli.model.camera import CameraHints
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel

Instrument = Literal["camera", "microscope", "telescope"]


@dataclass(frozen=True, kw_only=True)
class Image:
    stack: Stack
    planes: NDArray[np.intp]  # by frame, channel and depth
    has_colours: bool = False  # the channels are one picture's colours, and not bands or dyes
    units: Units = field(default_factory=Units)
    no_data: float | None = None
    opacity: Stack | None = None  # a plane for each plane
    # These three have one plane, or as many.
    mask: Stack | None = None
    variance: Stack | None = None
    background: Stack | None = None
    voxel: Voxel | None = None
    recorded: Sequence[Channel] = ()  # what a microscope says of each channel
    instrument: Instrument | None = None  # as far as the file tells
    header: CameraHints = field(default_factory=CameraHints)

    @property
    def channels(self) -> int:
        return int(self.planes.shape[1])

    @property
    def depth(self) -> int:
        return int(self.planes.shape[2])

    def flattened(self) -> Self:
        """With each slice as a frame of its own."""
        planes = self.planes.swapaxes(1, 2).reshape(-1, self.channels, 1)
        return replace(self, planes=planes[np.argsort(planes[:, 0, 0])])

    def only(self, channels: list[int]) -> Self:
        return replace(self, planes=self.planes[:, channels], recorded=[self.recorded[at] for at in channels])

    def volume(self, frame: int, channels: slice = slice(None)) -> Volume:
        return Volume(self.stack, self.planes[frame, channels], self.units, self.no_data)
