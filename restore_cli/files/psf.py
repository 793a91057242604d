"""What --psf names: a shape, an image or a text table."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files.metadata import PixelSize
from restore_cli.files.picture import Picture
from restore_cli.files.reading import format_of, read_picture
from restore_cli.files.storage import Pixels
from restore_cli.files.table import parse_table
from restore_cli.kernels import Array
from restore_cli.model.psf import (
    HARMLESS_SPREAD,
    LONGEST_SIDE,
    is_named,
    least_spread_of,
    parse_spec,
    prepare_psf,
    require_proportion,
)

_LARGEST_TABLE = 2**26  # bytes
_MEMORY = 128 * LONGEST_SIDE**2  # enough to decode the largest PSF in any format
_SAME_SIZE = 0.02


@dataclass(frozen=True)
class Psf:
    """One kernel, or one for each channel."""

    spec: str
    kernels: list[Array]
    warnings: list[str]
    pixel_size: PixelSize | None = None

    def for_each_plane(self, picture: Picture) -> list[Array]:
        if len(self.kernels) == 1:
            return self.kernels * len(picture.planes)
        channels = picture.channels
        if max(channels) + 1 != len(self.kernels):
            raise DataError(
                f"The PSF {self.spec} has {len(self.kernels)} channels and the image has {max(channels) + 1}. "
                "Give a grey PSF, or one with a channel for each of the image's."
            )
        return [self.kernels[channel] for channel in channels]

    def warnings_for(self, picture: Picture) -> list[str]:
        own, other = self.pixel_size, picture.metadata.pixel_size
        if not (own and other and own.unit == other.unit) or abs(own.width / other.width - 1) <= _SAME_SIZE:
            return []
        return [
            f"The PSF's pixels measure {own} and the image's {other}. If both are right, resample the PSF "
            f"by a factor of {own.width / other.width:.3g} and give that to --psf."
        ]


def load_psf(
    spec: str, center: str | None = None, background: str | None = None, frames: Iterable[tuple[int, ...]] = ()
) -> Psf:
    """A named shape that is out of proportion to all the `frames` is refused before it is built."""
    path, pixel_size = Path(spec), None
    warnings: list[str] = []
    is_file = os.path.isfile(spec)  # noqa: PTH113 (it does not raise on a text that cannot be a path)
    if not is_file and (is_named(spec) or not (os.sep in spec or path.suffix[1:2].isalpha())):
        _require_a_frame(least_spread_of(spec), frames)
        arrays = [parse_spec(spec)]
    else:
        try:
            arrays, warnings, pixel_size = _read(path)
        except DataError as error:
            raise DataError(f"The PSF {error}") from error
    try:
        channels = [prepare_psf(array, center, background) for array in arrays]
    except DataError as error:
        raise DataError(f"{spec}: {error}") from error
    warnings += dict.fromkeys(warning for channel in channels for warning in channel.warnings)
    return Psf(spec, [channel.kernel for channel in channels], warnings, pixel_size)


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


def _read(path: Path) -> tuple[list[Pixels], list[str], PixelSize | None]:
    if format_of(path):
        picture = read_picture(path, _MEMORY)
        return _channels(picture, path), [], picture.metadata.pixel_size
    try:
        if path.stat().st_size > _LARGEST_TABLE:
            raise DataError("is no image, and too large for a text table. Save it as TIFF or .npy.")
        table, warnings = parse_table(path.read_bytes())
    except DataError as error:
        raise DataError(f"{path} {error}") from error
    return [table], [f"The PSF {path} {warning} If that is wrong, give --psf an image." for warning in warnings], None


def _channels(picture: Picture, path: Path) -> list[Pixels]:
    count, *size = picture.planes.shape
    if max(size) > LONGEST_SIDE:
        raise DataError(f"{path} has {picture.summary}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    if count != max(picture.channels) + 1:
        raise DataError(
            f"{path} is 3-D ({picture.summary}), but planes are restored one by one. "
            "Give its focal plane, or its sum over z for a projected image."
        )
    whole = (slice(None), slice(None))
    arrays = [picture.planes[index, *whole] for index in range(count)]
    if picture.no_data is not None:
        arrays = [np.where(array == picture.no_data, 0, array) for array in arrays]
    if picture.alpha_planes:  # drawn on a transparent ground
        arrays = [array * (picture.alpha_planes[0, *whole] / picture.full_scale) for array in arrays]
    return arrays[:1] if all(np.array_equal(array, arrays[0]) for array in arrays) else arrays
