"""Line up an input with its results, so that the same window can be read from each.

A stack is an array of planes, of the shape (planes, rows, columns). A frame is one time point. The compared part
is the rectangle of the image that the page shows. Stored values are the numbers in the input's file.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack
from restore_cli.data.views import Box, Pasted
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.pipeline.records import Result

Planes = NDArray[np.intp]  # indices into a stack: one for a grey image, or those of red, green and blue

_RGB = 3


@dataclass(frozen=True)
class Version:
    """The input's planes or a result's, in stored values."""

    stack: Stack
    corner: tuple[int, int] = (0, 0)  # the row and column at which the compared part begins
    no_data: float | None = None  # the stored value that marks a missing pixel
    fill_from: float = math.inf  # stored values of this magnitude or more also mark missing pixels

    def read(self, planes: Planes, rows: slice, columns: slice) -> Array:
        """Read a window of the compared part as (planes, rows, columns), with NaN where there are no data."""
        top, left = self.corner
        window = slice(None), slice(top + rows.start, top + rows.stop), slice(left + columns.start, left + columns.stop)
        volume = Volume(self.stack, planes[None], no_data=self.no_data, fill_from=self.fill_from)
        values: Array = volume[window][0]
        return values


@dataclass(frozen=True)
class Comparison:
    """An input and one or more results, over the part of the image that is compared."""

    image: Image  # says which frame, channel and slice each plane belongs to
    versions: Sequence[Version]  # the input, and then each result
    shape: tuple[int, int]  # the rows and columns of the compared part
    scene: str | None = None  # the kind of image, such as "photo" or "sky", if that is known
    corner: tuple[int, int] = (0, 0)  # the row and column in the input at which the compared part begins
    restored: Box | None = None  # the box of --region within the compared part, or None if all was restored

    @property
    def is_rgb(self) -> bool:
        """Whether the channels are red, green and blue, which are shown together."""
        return self.image.has_colours and self.image.channels == _RGB

    @property
    def channels(self) -> int:
        """The number of channels to choose from. Red, green and blue count as one."""
        return 1 if self.is_rgb else self.image.channels

    @property
    def frames(self) -> int:
        """The number of time points."""
        return len(self.image.planes)

    @property
    def aspect(self) -> float:
        """A voxel's depth over its width."""
        voxel = self.image.voxel  # its sizes along z, y and x
        return voxel[0] / voxel[2] if voxel else 1.0

    def planes(self, channel: int, frame: int, z: int) -> Planes:
        """Return the index of one slice's plane, or for an RGB image the indices of its three planes."""
        return self.image.planes[frame, :, z] if self.is_rgb else self.image.planes[frame, channel : channel + 1, z]


def compare_output(image: Image, result: Result) -> Comparison:
    """Line up an input with its result, over as much of the image as the output holds.

    The result is shown even if `--if-doubtful` kept it from being saved, so that the user can judge the verdict.
    """
    whole = result.pixels
    shown = Box.of(image.stack.shape)
    restored = None
    if image.region:  # only a region was solved; --crop saves that region alone
        # The result covers only the solved part, so it is pasted over the input to fill the rest.
        solved_corner = result.prepared.image.origin
        whole = Pasted(image.stack, image.no_data, whole.dtype, result.pixels, solved_corner)
        if result.request.crop:
            shown = image.region.box
        else:
            restored = image.region.box
    versions = [
        Version(image.stack, shown.corner, image.no_data, image.fill_from),
        Version(whole, shown.corner, fill_from=image.fill_from),
    ]
    return Comparison(
        _with_z_stacks(result),
        versions,
        shown.shape,
        scene=result.request.scene,
        corner=shown.corner,
        restored=restored,
    )


def compare_results(results: Sequence[Result], boxes: Sequence[tuple[slice, slice] | None]) -> Comparison:
    """Line up several results of one image with its input.

    Each result has a box, which gives the rows and columns to compare, or is None for all of them.
    """
    versions = []
    shapes = []
    for result, box in zip(results, boxes, strict=True):
        part = Box.of(result.pixels.shape)
        if box:
            part = part.part(*box)
        versions.append(Version(result.pixels, part.corner))
        shapes.append(part.shape)

    image = _with_z_stacks(results[0])
    original = Version(image.stack, versions[0].corner, image.no_data, image.fill_from)
    height, width = np.min(shapes, axis=0).tolist()
    scene = next((result.request.scene for result in results if result.request.scene), None)
    return Comparison(image, [original, *versions], (height, width), scene)


def _with_z_stacks(result: Result) -> Image:
    """Return the input image with its planes grouped into z-stacks again. A solve with a 2-D PSF ungroups them."""
    return replace(result.prepared.image, planes=result.prepared.inspection.image.planes)


def evenly_spaced(count: int, most: int, included: int) -> list[int]:
    """Choose at most `most` evenly spaced indices below `count`, one of which is `included`."""
    stride = math.ceil(count / most)
    return list(range(included % stride, count, stride))
