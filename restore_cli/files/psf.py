"""What --psf names: a shape, an image, a text table, or a way to find the PSF from each picture."""

import dataclasses
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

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

_LARGEST_TABLE = 2**26  # bytes
_MEMORY = 128 * LONGEST_SIDE**2  # enough to decode the largest PSF in any format
_SAME_SIZE = 0.02


@dataclass(frozen=True)
class LoadedPsf:
    """One kernel, or one for each channel; or none, if it is `derived` from each picture.

    An array of three axes that are not named may be a volume or a PSF for each channel. `other` is the second reading.
    """

    spec: str
    kernels: list[Array]
    warnings: list[str] = dataclasses.field(default_factory=list)
    adjustments: Adjustments = dataclasses.field(default_factory=Adjustments)
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    derived: Derived | None = None
    other: "LoadedPsf | None" = None
    field: PsfField | None = None

    @property
    def is_volume(self) -> bool:
        return any(kernel.ndim == 3 for kernel in self.kernels)

    def deriving(self, spec: str) -> "LoadedPsf":
        return LoadedPsf(spec, [], adjustments=self.adjustments, derived=derived_spec(spec))

    def suited_to(self, image_file: ImageFile) -> "LoadedPsf":
        return self.reading_for(image_file.channels, is_stack="Z" in image_file.axes and image_file.colours == 1)

    def reading_for(self, channels: int, *, is_stack: bool) -> "LoadedPsf":
        if self.other is None:
            return self
        flat, deep = (self.other, self) if self.is_volume else (self, self.other)
        return flat if len(flat.kernels) == channels and not is_stack else deep

    def warnings_for(self, image_file: ImageFile) -> list[str]:
        warnings = self._about_sampling(image_file)
        if (np.max(self.metadata.psf_places or [(0, 0)], axis=0) > image_file.planes.shape[1:]).any():
            warnings.append(
                "The PSFs' places (DET_YXn) reach beyond the picture, whose first pixel is taken for the detector's. "
                "If it is a cut-out, make the PSFs for its own pixels."
            )
        is_cube = image_file.metadata.native_to("FITS") and image_file.size_of("Z") == 3 and image_file.colours == 1
        if self.is_volume and is_cube and not image_file.metadata.slice_spacing:
            warnings.append("The cube's three planes are taken as depths. If they are colours, give --axes SYX.")
        return warnings

    def _about_sampling(self, image_file: ImageFile) -> list[str]:
        factors, warnings = self.adjustments.scale or (1.0,), []
        if (oversampling := self.metadata.oversampling) and abs(oversampling * factors[-1] - 1) > _SAME_SIZE:
            warnings.append(
                f"The PSF's header says that it is sampled {oversampling:g} times as finely as the detector. "
                f"If the image is not, add --psf-scale {1 / oversampling:.4g}."
            )
        names = ("slice_spacing", "pixel_size", "pixel_size") if self.is_volume else ("pixel_size",)
        sizes = [(getattr(self.metadata, name), getattr(image_file.metadata, name)) for name in names]
        if warnings or not all(own and other and own.unit == other.unit for own, other in sizes[-1:]):
            return warnings
        ratios = [own.width / other.width if own and other else None for own, other in sizes]
        wanted, given = [ratio or ratios[-1] or 1 for ratio in ratios], np.broadcast_to(factors, len(ratios))
        if np.allclose(given, wanted, _SAME_SIZE):
            return []
        own, other = sizes[-1] if not np.isclose(given[-1], wanted[-1], _SAME_SIZE) else sizes[0]
        scale = ",".join(f"{ratio:.3g}" for ratio in (wanted[:1] if np.allclose(wanted, wanted[0], 1e-3) else wanted))
        return [
            f"The PSF's pixels measure {own} and the image's {other}. If both are right, resample the PSF with "
            f"--psf-scale {scale}."
        ]


def load_psf(
    spec: str, adjustments: Adjustments | None = None, frames: Iterable[tuple[int, ...]] = (), grid: AskedGrid = None
) -> LoadedPsf:
    """A named shape that is out of proportion to all the `frames` is refused before it is built."""
    path, adjustments = Path(spec), adjustments or Adjustments()
    is_file = os.path.isfile(file_of(path))  # noqa: PTH113 (it does not raise on a text that cannot be a path)
    if not (is_file or is_store(file_of(path))) and (
        is_named(spec) or not (os.sep in spec or path.suffix[1:2].isalpha())
    ):
        if derived := derived_spec(spec):
            return LoadedPsf(spec, [], adjustments=adjustments, derived=derived)
        if isinstance(grid, tuple):
            raise UsageError(
                f"The PSF {spec} is the same everywhere. For --psf-grid, give a file of PSFs or an estimate."
            )
        _require_a_frame(least_spread_of(spec) * min(adjustments.scale or [1]), frames)
        return _prepared(LoadedPsf(spec, [], adjustments=adjustments), [parse_spec(spec)])
    try:
        image_file = _read(path)
        require_developed(image_file, path)
        is_field = has_field(image_file.metadata, grid)
        readings = [] if is_field else [_channels(each, path) for each in _readings(image_file, path)]
    except DataError as error:
        raise DataError(f"The PSF {error}") from error
    blank = LoadedPsf(spec, [], remarks_on(image_file, "PSF", path), adjustments, image_file.metadata)
    if is_field:
        psf = field_of(
            unchunked(image_file, _MEMORY).pixels,
            image_file.axes * image_file.names_axes,
            image_file.metadata,
            grid,
            adjustments,
        )
        return replace(blank, kernels=psf.kernels, warnings=blank.warnings + psf.warnings, field=psf.field)
    if len(readings) == 1 or (len(readings[0]) == 1 and readings[0][0].ndim == 2):  # grey, saved as colour
        return _prepared(blank, readings[0])
    usable = []
    for arrays in readings:
        with suppress(RestoreError):
            usable.append(_prepared(blank, arrays))
    if not usable:
        return _prepared(blank, readings[0])  # which says what is wrong
    return replace(usable[0], other=usable[1]) if len(usable) == 2 else usable[0]


def _prepared(blank: LoadedPsf, arrays: list[Pixels]) -> LoadedPsf:
    try:
        channels = [prepare_psf(array, *blank.adjustments) for array in arrays]
    except DataError as error:
        raise DataError(f"{blank.spec}: {error}") from error
    warnings = dict.fromkeys(warning for channel in channels for warning in channel.warnings)
    return replace(blank, kernels=[channel.array for channel in channels], warnings=[*blank.warnings, *warnings])


def _require_a_frame(spread: float, frames: Iterable[tuple[int, ...]]) -> None:
    """Learning a frame may mean reading a file, so no more are asked for than need be."""
    if spread <= HARMLESS_SPREAD:
        return
    frame = None
    for frame in frames:
        if max(frame) >= spread:
            return
    if frame:
        require_proportion(spread, frame)


def _read(path: Path) -> ImageFile:
    if format_of(path) or file_of(path) != path:
        with sides_up_to(LONGEST_SIDE):
            return read_image_file(path, _MEMORY)
    try:
        if path.stat().st_size > _LARGEST_TABLE:
            raise DataError("is no image, and too large for a text table. Save it as TIFF or .npy.")
        table, warnings = parse_table(path.read_bytes())
    except DataError as error:
        raise DataError(f"{path} {error}") from error
    return ImageFile(
        pixels=table, warnings=tuple(f"It {text} If that is wrong, give --psf an image." for text in warnings)
    )


def _readings(image_file: ImageFile, path: Path) -> list[ImageFile]:
    """The likelier first."""
    shape = image_file.pixels.shape
    if image_file.names_axes or len(shape) not in (3, 4):
        return [image_file]
    if len(shape) == 4:
        return [image_file if image_file.colours > 1 else with_axes(image_file, "CZYX", path)]
    if image_file.alpha is not None and np.ptp(
        image_file.pixels[..., image_file.alpha]
    ):  # a fourth band, and no opacity
        image_file = with_axes(image_file, "YXC", path)
    if image_file.channels > 1:
        return [image_file, with_axes(image_file, "ZYX", path)]
    return [with_axes(image_file, axes, path) for axes in ("ZYX", "CYX")[: 2 if 1 < shape[0] <= 4 else 1]]


def _channels(image_file: ImageFile, path: Path) -> list[Pixels]:
    if max(image_file.planes.shape[1:]) > LONGEST_SIDE:
        raise DataError(f"{path} has {image_file.summary}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    series = image_file.to_image()
    # Programs that save a stack with no word on its axes call them times, or pages.
    planes = series.planes.swapaxes(0, 2) if series.depth == 1 else series.planes
    if len(planes) > 1:
        raise DataError(f"{path} holds several volumes ({image_file.summary}). Give one, or one for each channel.")
    volume = replace(series, planes=planes).volume(0)
    stored = volume.stored((slice(None),) * 3)
    if image_file.no_data is not None:
        stored = np.where(stored == image_file.no_data, 0, stored)
    if series.opacity is not None:  # drawn on a transparent ground
        stored = stored * (volume.over(series.opacity).stored((slice(None),) * 3) / image_file.full_scale)
    arrays = list(stored if stored.shape[1] > 1 else stored[:, 0])
    return arrays[:1] if all(np.array_equal(array, arrays[0]) for array in arrays) else arrays
