"""Load what --psf names: a shape such as `gaussian:sigma=2`, an image, a text table, or a way to derive the PSF.

A derived PSF, such as a blind estimate or that of a microscope's optics, is only parsed here. It is computed later, for
each image. The other terms are:

    kernel    the PSF of one channel as a 2-D or 3-D array, after the adjustments, such as --psf-scale
    reading   one interpretation of a file whose axes are not named: as a volume, or as a 2-D PSF for each channel
    field     a PSF that varies over the image, given as a grid of kernels
"""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restore_cli.data.stack import WHOLE
from restore_cli.errors import DataError, RestoreError, UsageError
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.files.names import file_of, is_store
from restore_cli.files.psf_grids import AskedGrid, field_of, has_field
from restore_cli.files.reading import format_of, read_image_file, remarks_on, require_developed, unchunked, with_axes
from restore_cli.files.storage import Pixels, sides_up_to
from restore_cli.files.table import parse_table
from restore_cli.kernels import Array
from restore_cli.model.psf import (
    HARMLESS_SPREAD,
    LONGEST_SIDE,
    Adjustments,
    Derived,
    derived_spec,
    is_named,
    least_spread_of,
    parse_spec,
    prepare_psf,
    require_proportion,
)
from restore_cli.model.psf.field import PsfField

_LARGEST_TABLE = 2**26  # bytes; a larger file is not parsed as text
_READING_MEMORY = 128 * LONGEST_SIDE**2  # bytes, which are enough to decode the largest PSF in any format
_MOST_CHANNELS = 4  # an unnamed first axis up to this length may be channels

# Relative tolerances, both heuristics.
_SIZE_TOLERANCE = 0.02  # the PSF's pixels and the image's count as equal in size if they differ by less
_FACTOR_TOLERANCE = 1e-3  # a warning suggests one --psf-scale for all axes if their factors differ by less


@dataclass(frozen=True)
class LoadedPsf:
    """A PSF as --psf gives it, before it has been matched with an image.

    An array with three unnamed axes may be either a volume or a 2-D PSF for each channel. The record then holds the
    likelier reading, `other` holds the second, and `suited_to` chooses between them.
    """

    spec: str  # as it was typed
    kernels: list[Array]  # one kernel for all channels, or one for each channel; empty if the PSF is `derived`
    warnings: list[str] = dataclasses.field(default_factory=list)
    adjustments: Adjustments = dataclasses.field(default_factory=Adjustments)  # such as --psf-scale
    metadata: Metadata = dataclasses.field(default_factory=Metadata)  # of the PSF's file
    derived: Derived | None = None  # how to find the PSF from each image
    other: "LoadedPsf | None" = None  # the less likely reading, if there are two
    field: PsfField | None = None  # set if the PSF varies over the frame

    @property
    def is_volume(self) -> bool:
        """Whether the PSF is three-dimensional."""
        return any(kernel.ndim == 3 for kernel in self.kernels)

    def deriving(self, spec: str) -> "LoadedPsf":
        """Return the derived PSF that `spec` names, with the same adjustments as this one."""
        return LoadedPsf(spec, [], adjustments=self.adjustments, derived=derived_spec(spec))

    def suited_to(self, image_file: ImageFile) -> "LoadedPsf":
        """Return the reading of this PSF that suits an image file."""
        return self.reading_for(image_file.channels, is_stack="Z" in image_file.axes and image_file.colours == 1)

    def reading_for(self, channels: int, *, is_stack: bool) -> "LoadedPsf":
        """Return the reading of this PSF for an image with this many channels. `is_stack` means a z-stack."""
        if self.other is None:
            return self
        volume = self if self.is_volume else self.other
        by_channel = self.other if self.is_volume else self
        return by_channel if len(by_channel.kernels) == channels and not is_stack else volume

    def warnings_for(self, image_file: ImageFile) -> list[str]:
        """Return warnings about the ways in which this PSF's metadata disagree with an image's."""
        warnings = self._about_oversampling() or self._about_pixel_sizes(image_file.metadata)
        # For a grid of PSFs, `psf_places` has each kernel's row and column on the detector. FITS files record these
        # places in the cards DET_YX0, DET_YX1 and so on.
        greatest_row_and_column = np.max(self.metadata.psf_places or [(0, 0)], axis=0)
        if (greatest_row_and_column > image_file.planes.shape[1:]).any():
            warnings.append(
                "The PSFs' places (DET_YXn) reach beyond the image, whose first pixel is taken for the detector's. "
                "If it is a cut-out, make the PSFs for its own pixels."
            )
        is_fits = image_file.metadata.native_to("FITS")  # the FITS headers, or None for another format
        may_be_rgb = is_fits and image_file.size_of("Z") == 3 and image_file.colours == 1
        if self.is_volume and may_be_rgb and not image_file.metadata.slice_spacing:
            warnings.append("The cube's three planes are taken as depths. If they are colours, give --axes SYX.")
        return warnings

    @property
    def _scale(self) -> Sequence[float]:
        """The factors of --psf-scale. The last one is for the columns."""
        return self.adjustments.scale or (1.0,)

    def _about_oversampling(self) -> list[str]:
        """Return a warning if the PSF's header declares an oversampling that --psf-scale does not undo."""
        oversampling = self.metadata.oversampling
        if oversampling and abs(oversampling * self._scale[-1] - 1) > _SIZE_TOLERANCE:
            return [
                f"The PSF's header says that it is sampled {oversampling:g} times as finely as the detector. "
                f"If the image is not, add --psf-scale {1 / oversampling:.4g}."
            ]
        return []

    def _about_pixel_sizes(self, image: Metadata) -> list[str]:
        """Return a warning if the PSF's pixels, after --psf-scale, differ in size from the image's."""
        psf = self.metadata
        if not (psf.pixel_size and image.pixel_size and psf.pixel_size.unit == image.pixel_size.unit):
            return []
        # `wanted` is the --psf-scale that would make the sizes agree, for each axis. Each `or` replaces a ratio that
        # has underflowed to zero.
        lateral = psf.pixel_size.width / image.pixel_size.width or 1
        wanted = [lateral, lateral]
        if self.is_volume:
            axial = lateral
            if psf.slice_spacing and image.slice_spacing:
                axial = psf.slice_spacing.width / image.slice_spacing.width or lateral
            wanted = [axial, lateral, lateral]
        given = np.broadcast_to(self._scale, len(wanted))
        if np.allclose(given, wanted, rtol=_SIZE_TOLERANCE):
            return []

        sizes = f"{psf.pixel_size} and the image's {image.pixel_size}"
        if self.is_volume and np.isclose(given[-1], lateral, rtol=_SIZE_TOLERANCE):
            # Only the depths disagree.
            sizes = f"{psf.slice_spacing} and the image's {image.slice_spacing}"
        if np.allclose(wanted, wanted[0], rtol=_FACTOR_TOLERANCE):
            wanted = wanted[:1]
        scale = ",".join(f"{ratio:.3g}" for ratio in wanted)
        return [f"The PSF's pixels measure {sizes}. If both are right, resample the PSF with --psf-scale {scale}."]


def load_psf(
    spec: str, adjustments: Adjustments | None = None, frames: Iterable[tuple[int, ...]] = (), grid: AskedGrid = None
) -> LoadedPsf:
    """Load the PSF that `spec`, the text of --psf, names. `grid` is the value of --psf-grid.

    `frames` are the (rows, columns) of the images to be restored. A PSF such as `gaussian:sigma=5000`, which is wider
    than all of them, is refused before its array is built.
    """
    adjustments = adjustments or Adjustments()
    if _means_a_file(spec):
        return _from_file(spec, adjustments, grid)
    derived = derived_spec(spec)
    if derived:
        return LoadedPsf(spec, [], adjustments=adjustments, derived=derived)
    if isinstance(grid, tuple):
        raise UsageError(f"The PSF {spec} is the same everywhere. For --psf-grid, give a file of PSFs or an estimate.")
    least_spread = least_spread_of(spec) * min(adjustments.scale or [1])  # a lower bound on the PSF's rms width
    _require_large_enough_frame(least_spread, frames)
    return _with_kernels(LoadedPsf(spec, [], adjustments=adjustments), [parse_spec(spec)])


def _means_a_file(spec: str) -> bool:
    """Tell whether `spec` means a file.

    An existing file or OME-Zarr store always counts. So does any text that looks like a path, unless it starts with a
    PSF's name, such as gaussian.
    """
    path = Path(spec)
    file = file_of(path)  # without any brackets, as in psf.fits[SCI]
    if os.path.isfile(file) or is_store(file):  # noqa: PTH113 (Path.is_file can raise on a text that is no path)
        return True
    looks_like_path = os.sep in spec or path.suffix[1:2].isalpha()  # ".tif" is a suffix, but the ".5" of 1.5 is not
    return looks_like_path and not is_named(spec)


def _from_file(spec: str, adjustments: Adjustments, grid: AskedGrid) -> LoadedPsf:
    """Load a PSF, or a grid of PSFs, from an image or a text table."""
    path = Path(spec)
    try:
        image_file = _read(path)
        require_developed(image_file, path)  # refuses a raw Bayer mosaic
        is_field = has_field(image_file.metadata, grid)
        readings = [] if is_field else [_channel_arrays(each, path) for each in _possible_axes(image_file, path)]
    except DataError as error:
        raise DataError(f"The PSF {error}") from error
    file_warnings = remarks_on(image_file, "PSF", path)
    without_kernels = LoadedPsf(spec, [], warnings=file_warnings, adjustments=adjustments, metadata=image_file.metadata)
    if not is_field:
        return _with_usable_readings(without_kernels, readings)
    named_axes = image_file.axes if image_file.names_axes else ""
    pixels = unchunked(image_file, _READING_MEMORY).pixels  # an OME-Zarr store is read into one array
    psf = field_of(pixels, named_axes, image_file.metadata, grid, adjustments)
    return replace(
        without_kernels, kernels=psf.kernels, warnings=without_kernels.warnings + psf.warnings, field=psf.field
    )


def _with_usable_readings(without_kernels: LoadedPsf, readings: list[list[Pixels]]) -> LoadedPsf:
    """Add kernels from one or two readings, each with an array per channel. An invalid reading is dropped."""
    likelier = readings[0]
    is_single_plane = len(likelier) == 1 and likelier[0].ndim == 2  # as when a grey PSF was saved in colour
    if len(readings) == 1 or is_single_plane:
        return _with_kernels(without_kernels, likelier)
    usable = []
    for arrays in readings:
        with suppress(RestoreError):
            usable.append(_with_kernels(without_kernels, arrays))
    if not usable:
        return _with_kernels(without_kernels, likelier)  # this fails again, and now the error reaches the user
    return replace(usable[0], other=usable[1]) if len(usable) == 2 else usable[0]


def _with_kernels(without_kernels: LoadedPsf, arrays: list[Pixels]) -> LoadedPsf:
    """Add the kernels that `prepare_psf` makes of these arrays, and their warnings."""
    try:
        channels = [prepare_psf(array, *without_kernels.adjustments) for array in arrays]
    except DataError as error:
        raise DataError(f"{without_kernels.spec}: {error}") from error
    warnings = dict.fromkeys(warning for channel in channels for warning in channel.warnings)  # without duplicates
    return replace(
        without_kernels,
        kernels=[channel.array for channel in channels],
        warnings=[*without_kernels.warnings, *warnings],
    )


def _require_large_enough_frame(spread: float, frames: Iterable[tuple[int, ...]]) -> None:
    """Refuse a PSF whose root-mean-square `spread`, in pixels, exceeds the longer side of every shape in `frames`.

    Getting a shape may mean reading a file, so the search stops at the first image that is large enough.
    """
    if spread <= HARMLESS_SPREAD:  # a PSF this small is accepted for any image
        return
    frame = None
    for frame in frames:
        if max(frame) >= spread:
            return
    if frame:
        require_proportion(spread, frame)  # raises the error, which quotes the last image's size


def _read(path: Path) -> ImageFile:
    """Read a PSF's file as an image or, if it is in no image format, as a text table."""
    names_a_part = file_of(path) != path  # as in psf.fits[SCI]
    if format_of(path) or names_a_part:
        with sides_up_to(LONGEST_SIDE):
            return read_image_file(path, _READING_MEMORY)
    try:
        if path.stat().st_size > _LARGEST_TABLE:
            raise DataError("is no image, and too large for a text table. Save it as TIFF or .npy.")
        table, remarks = parse_table(path.read_bytes())
    except DataError as error:
        raise DataError(f"{path} {error}") from error
    warnings = tuple(f"It {remark} If that is wrong, give --psf an image." for remark in remarks)
    return ImageFile(pixels=table, warnings=warnings)


def _possible_axes(image_file: ImageFile, path: Path) -> list[ImageFile]:
    """Return the one or two readings of a PSF's file, each with its axes labelled. The likelier reading comes first."""
    shape = image_file.pixels.shape
    if image_file.names_axes or len(shape) not in (3, 4):
        return [image_file]
    if len(shape) == 4:
        return [image_file if image_file.colours > 1 else with_axes(image_file, "CZYX", path)]
    if image_file.alpha is not None and np.ptp(image_file.pixels[..., image_file.alpha]):
        # The reader took the last channel for alpha. But that channel varies, so it is a PSF like the others.
        image_file = with_axes(image_file, "YXC", path)
    as_volume = with_axes(image_file, "ZYX", path)
    if image_file.channels > 1:
        return [image_file, as_volume]
    if 1 < shape[0] <= _MOST_CHANNELS:
        return [as_volume, with_axes(image_file, "CYX", path)]
    return [as_volume]


def _channel_arrays(image_file: ImageFile, path: Path) -> list[Pixels]:
    """Return a 2-D or 3-D array for each channel of a PSF's file, or a single array if all the channels are equal."""
    if max(image_file.planes.shape[1:]) > LONGEST_SIDE:
        raise DataError(f"{path} has {image_file.summary}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    image = image_file.to_image()
    # `image.planes` has the axes (frames, channels, depth). Many programs save the slices of a z-stack as time points
    # or pages, so the frames are taken as the depth if there is no other depth.
    planes = image.planes.swapaxes(0, 2) if image.depth == 1 else image.planes
    if len(planes) > 1:
        raise DataError(f"{path} holds several volumes ({image_file.summary}). Give one, or one for each channel.")
    volume = replace(image, planes=planes).volume(0)
    stored = volume.stored(WHOLE)  # (channels, depth, rows, columns)
    if image_file.no_data is not None:
        stored = np.where(stored == image_file.no_data, 0, stored)
    if image.opacity is not None:  # the PSF may be drawn on a transparent background, so multiply it by its alpha
        alpha = volume.over(image.opacity).stored(WHOLE)  # `over` takes the same planes from another stack
        stored = stored * (alpha / image_file.full_scale)
    has_depth = stored.shape[1] > 1
    arrays = list(stored if has_depth else stored[:, 0])
    return arrays[:1] if all(np.array_equal(array, arrays[0]) for array in arrays) else arrays
