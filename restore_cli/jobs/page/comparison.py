"""An input and its restored versions, lined up so that the same window can be read from each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.pipeline.records import Result

Planes = NDArray[np.intp]  # indices into a stack: one for a grey image, or those of red, green and blue

_RGB = 3


@dataclass(frozen=True)
class Version:
    """The input's planes or a result's. Its values are `scale` times those in the input's units, plus `offset`."""

    stack: Stack
    corner: tuple[int, int] = (0, 0)  # the row and column at which the compared part begins
    no_data: float | None = None
    fill_from: float = math.inf
    scale: float = 1.0
    offset: float = 0.0

    def read(self, planes: Planes, rows: slice, columns: slice) -> Array:
        """Read a window of the compared part as (planes, rows, columns), with NaN where there are no data."""
        top, left = self.corner
        window = slice(None), slice(top + rows.start, top + rows.stop), slice(left + columns.start, left + columns.stop)
        values: Array = Volume(self.stack, planes[None], no_data=self.no_data, fill_from=self.fill_from)[window][0]
        values -= self.offset
        values /= self.scale
        return values


@dataclass(frozen=True)
class Comparison:
    """The first of the `versions` is the input. `image` says what the planes stand for."""

    image: Image
    versions: Sequence[Version]
    shape: tuple[int, int]  # the rows and columns of the compared part
    scene: str | None = None

    @property
    def is_rgb(self) -> bool:
        return self.image.has_colours and self.image.channels == _RGB

    @property
    def channels(self) -> int:
        """How many there are to choose from. Red, green and blue are shown together, and count as one."""
        return 1 if self.is_rgb else self.image.channels

    @property
    def frames(self) -> int:
        return len(self.image.planes)

    @property
    def aspect(self) -> float:
        """A voxel's depth over its width."""
        voxel = self.image.voxel
        return voxel[0] / voxel[2] if voxel else 1.0

    def planes(self, channel: int, frame: int, z: int) -> Planes:
        return self.image.planes[frame, :, z] if self.is_rgb else self.image.planes[frame, channel : channel + 1, z]


def compare_results(results: Sequence[Result], boxes: Sequence[tuple[slice, slice] | None]) -> Comparison:
    """Line up results of one image with its input. Each box is the part of a result's planes to compare, or None."""
    versions, shapes = [], []
    for result, box in zip(results, boxes, strict=True):
        rows, columns = box or (slice(None), slice(None))
        top, bottom, _ = rows.indices(result.pixels.shape[1])
        left, right, _ = columns.indices(result.pixels.shape[2])
        versions.append(Version(result.pixels, (top, left)))
        shapes.append((bottom - top, right - left))

    prepared = results[0].prepared
    # Under a 2-D PSF the recordings have each slice as a frame, whereas the inspection keeps the z-stack.
    image = replace(prepared.calibration.recordings.image, planes=prepared.inspection.image.planes)
    original = Version(image.stack, versions[0].corner, image.no_data, image.fill_from)
    height, width = np.min(shapes, axis=0).tolist()
    return Comparison(image, [original, *versions], (height, width), results[0].request.scene)


def spread(count: int, most: int, favourite: int) -> list[int]:
    """Choose at most `most` evenly spaced indices below `count`, of which one is the favourite."""
    stride = math.ceil(count / most)
    return list(range(favourite % stride, count, stride))
