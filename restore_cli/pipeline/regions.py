"""`--region` and `--crop`: cuts the work down to a part of the frame, and puts the result back.

Three boxes are involved, each inside the one before:

- The *inspected* part is the region with a wide margin, so that the rest of a huge file is never read. It is the whole
  frame instead if that is needed to find the kind of scene, a camera, a background or a PSF.
- The *solved* part is the region with the margin that the PSF needs. Every stage after the calibration sees only this,
  and a result's pixels have its shape.
- The region's own box is the smallest. Outside it, the result's pixels are the input's.

A "recording" is one channel of one frame, or a frame's jointly solved colours, with its PSF and noise. To find a
"camera" is to measure its gain, read noise and offset. "Findings" are a channel's noise and its flawed pixels.

An image's `origin` is the position of its first pixel in the whole frame, but a PSF's `origin` says how it was found.
A PSF that varies over the frame is a `field`: a grid of kernels. `box.seen_from(corner)` counts a box's coordinates
from that corner, and `within` crops to a box.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.region import Region
from restore_cli.data.stack import Stack, Stored, strips
from restore_cli.data.tiles import overlap_for
from restore_cli.data.views import Box, Cropped, Pasted
from restore_cli.model.blur import as_image
from restore_cli.model.psf import Psf, derived_spec
from restore_cli.model.psf.field import PsfField
from restore_cli.options.request import Request
from restore_cli.stages.inspect.calibration import Calibration
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.recording import Recording

# Pixels around a region that are inspected with it. It is about the margin that a PSF 100 pixels wide needs.
_INSPECTED_MARGIN = 256


def part_to_inspect(image: Image, request: Request, given_psf: Psf | None) -> Image:
    """Return the part of an image that must be inspected."""
    if image.region is None or _needs_whole_frame(request, given_psf):
        return image
    return image.within(image.region.box.widened(_INSPECTED_MARGIN, _INSPECTED_MARGIN).within(image.region.frame))


def part_that_shows_blur(
    image: Image, findings: Sequence[Findings], request: Request
) -> tuple[Image, Sequence[Findings]]:
    """Return the image from which the PSF is derived, and its findings. A blind estimate uses only the region."""
    spec = derived_spec(request.psf)
    if image.region is None or spec is None or spec.name != "blind":
        return image, findings
    box = image.region.box.seen_from(image.origin)
    shape = image.stack.shape
    if image.region.mask is not None:
        image = replace(image, mask=_OutsideRegion(image, image.region))
    return image.within(box), [found._replace(flaws=found.flaws.within(box, shape)) for found in findings]


def part_to_solve(image: Image, psf: Psf) -> Box:
    """Return the box of an inspected image that is solved."""
    whole = Box.of(image.stack.shape)
    if image.region is None:
        return whole
    box = image.region.box.seen_from(image.origin)
    if psf.origin == "blind":  # the pixels around the region may have another blur, or none
        return box
    # The margin is the overlap that a tile would need along the rows and the columns, under the widest kernel.
    margins = [overlap_for(as_image(kernel))[1:] for kernel in psf.every_kernel]
    down, across = np.max(margins, axis=0).tolist()
    return box.widened(down, across).within(whole)


def cut_down(calibration: Calibration, psf: Psf) -> Calibration:
    """Cut the recordings down to the part that is solved. Their cameras and backgrounds do not change."""
    recordings = calibration.recordings
    if recordings.image.region is None:
        return calibration
    box = part_to_solve(recordings.image, psf)
    items = [item.within(box) for item in recordings.items]
    if psf.origin == "blind" and psf.field:  # a blind grid of PSFs spans the region, and not the frame
        items = [_with_own_grid(item) for item in items]
    return replace(calibration, recordings=replace(recordings, image=recordings.image.within(box), items=items))


def confine(solved: Image, request: Request, pixels: Stack) -> None:
    """Put the input back outside the region, and fade from the input to the result just inside the region's edge.

    `solved` is the solved part of the input. `pixels` hold the result for that part, and are changed in place.
    """
    region = solved.region
    if region is None:
        return
    shown = region.box if request.crop else region.frame  # the part of the frame that the output holds
    original = Pasted(solved.stack, solved.no_data, pixels.dtype)  # the input as floats, with NaN for no data
    for plane in range(len(pixels)):
        for rows, columns in strips(pixels.shape):
            # The share of the change that each pixel keeps: 0 outside the region, and 1 well inside it.
            amounts = region.amounts(plane, Box(rows, columns).moved(*solved.origin), shown)
            before = original[plane, rows, columns]
            after = pixels[plane, rows, columns]
            with np.errstate(invalid="ignore"):  # an infinite input has no data, and its result is NaN
                faded = np.where(amounts == 1, after, before + amounts * (after - before))
            pixels[plane, rows, columns] = np.where(amounts == 0, before, faded)


def output_pixels(image: Image, request: Request, solved: Image, pixels: Stack | None, dtype: np.dtype[Any]) -> Stack:
    """Return what is to be saved of an image: its whole frame, or under `--crop` the region's box.

    `pixels` are the result for the image's `solved` part, or None if the input is to be kept.
    """
    if pixels is not None and image.region is None:
        return pixels
    # The input, with the result pasted over the solved part.
    whole = Pasted(image.stack, image.no_data, dtype, patch=pixels, corner=solved.origin)
    return Cropped(whole, image.region.box) if image.region and request.crop else whole


def _needs_whole_frame(request: Request, given_psf: Psf | None) -> bool:
    """Tell whether a scene, a PSF, a camera or a background has to be measured on the whole frame."""
    if request.is_auto and request.scene != "photo":  # the scene is unknown, or may need a camera and a background
        return True
    if given_psf:
        psf_needs_frame = given_psf.field is not None  # a grid of PSFs is laid out over the whole frame
    else:
        spec = derived_spec(request.psf)
        psf_needs_frame = spec is not None and spec.name != "blind"
    needs_camera = "poisson" in (request.noise_model, request.settings.noise_model)
    return psf_needs_frame or needs_camera or request.background == "auto"


def _with_own_grid(recording: Recording) -> Recording:
    """Lay out a recording's grid of PSFs afresh, so that it spans the cropped recording."""
    assert recording.psf_field is not None
    unplaced = PsfField(recording.psf_field.kernels, recording.psf_field.grid)
    return replace(recording, psf_field=unplaced.placed(recording.shape[1:]))


@dataclass(frozen=True)
class _OutsideRegion:
    """A read-only mask that marks the pixels outside the region, and also those that `image.mask` marks."""

    image: Image
    region: Region

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.stack.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool)

    def __len__(self) -> int:
        return len(self.image.stack)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        plane, rows, columns = key
        window = Box.of(self.shape).part(rows, columns)
        marks = np.logical_not(self.region.contains(plane, window.moved(*self.image.origin)))
        if self.image.mask is not None:
            mask_plane = plane % len(self.image.mask)  # 0 if one plane of the mask serves for all
            marks |= self.image.mask[mask_plane, window.rows, window.columns] != 0
        return np.asarray(marks[:: rows.step, :: columns.step])

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        raise TypeError("This mask is read-only.")
