"""Between the file layer and the arrays: a picture's planes as the engine takes them, and their PSFs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.api.planes import DataPlane, Gamma, Stored, Units, windows
from restore_cli.api.quality import Reference
from restore_cli.errors import DataError
from restore_cli.files import Picture
from restore_cli.kernels import Array

_PIXELS_SHARE = 4  # a picture's pixels, and its result, each stay in memory if they take no more than a quarter of it


@dataclass(frozen=True)
class Psf:
    """One kernel, or one for each colour channel."""

    spec: str
    kernels: Sequence[Array]
    warnings: Sequence[str] = ()

    @classmethod
    def load(cls, spec: str, center: str | None, background: str | None) -> "Psf":
        channels = files.load_psf(spec, center, background)
        warnings = dict.fromkeys(warning for channel in channels for warning in channel.warnings)
        return cls(spec, [channel.kernel for channel in channels], list(warnings))

    def for_each_plane(self, picture: Picture) -> list[Array]:
        if len(self.kernels) == 1:
            return [self.kernels[0]] * len(picture.planes)
        if any(len(group) != len(self.kernels) for group in picture.groups):
            raise DataError(
                f"The PSF {self.spec} has {len(self.kernels)} channels and the image has {len(picture.groups[0])}. "
                "Give a grey PSF, or one with a channel for each of the image's."
            )
        by_plane = {
            plane: kernel for group in picture.groups for plane, kernel in zip(group, self.kernels, strict=True)
        }
        return [by_plane[plane] for plane in range(len(picture.planes))]


def read(path: Path, axes: str | None, memory: int) -> Picture:
    return files.read_picture(path, axes=axes, memory=memory // _PIXELS_SHARE)


def blank_result(picture: Picture, dtype: str | None, memory: int) -> Stored:
    """Zeros, precise enough for both the input and the output."""
    precision = np.result_type(picture.planes.dtype, dtype or np.float32, np.float32)
    return files.new_planes(picture.planes.shape, precision, memory=memory // _PIXELS_SHARE)


def memory_left(memory: int, *held: Stored | None) -> int:
    return memory - sum(min(planes.nbytes, memory // _PIXELS_SHARE) for planes in held if planes is not None)


def planes_of(
    picture: Picture, gamma: Gamma = "linear", mask: Stored | None = None, saturation: float | None = None
) -> list[DataPlane]:
    units = Units(picture.full_scale, gamma)
    return [
        DataPlane(picture.planes, index, units, picture.no_data, mask, saturation)
        for index in range(len(picture.planes))
    ]


def reference_for(picture: Picture, path: Path, axes: str | None, memory: int) -> Reference:
    """The sharp picture at `path`, in the units of `picture`."""
    sharp = read(path, axes, memory)
    if sharp.planes.shape != picture.planes.shape:
        raise DataError(
            f"The reference {path} has {_size(sharp)}, but the image has {_size(picture)}. They must match."
        )
    full_scale, peak = sharp.full_scale, 1.0
    if picture.full_scale == sharp.full_scale == 1:
        peak = white_of(sharp)
    elif sharp.full_scale == 1 and _holds_counts_of(sharp, picture):
        full_scale = picture.full_scale
    elif picture.full_scale == 1 and _holds_counts_of(picture, sharp):
        full_scale, peak = 1.0, sharp.full_scale
    units = Units(full_scale)
    return Reference([DataPlane(sharp.planes, index, units, sharp.no_data) for index in range(len(sharp.planes))], peak)


def white_of(picture: Picture) -> float:
    """In the picture's units: 1, unless floats go beyond it."""
    return max(1.0, _magnitudes(picture)[1]) if picture.full_scale == 1 else 1.0


def _holds_counts_of(floats: Picture, integers: Picture) -> bool:
    """Floats may run from 0 to 1, or be the integers' own numbers, as --dtype float32 leaves them."""
    return bool(_magnitudes(floats)[0] > _magnitudes(integers)[0] * integers.full_scale**0.5)


def _magnitudes(picture: Picture) -> tuple[float, float]:
    """Their sum and their greatest, in the picture's units."""
    total = greatest = 0.0
    for plane in planes_of(picture):
        for window in windows(plane.shape):
            sizes = np.nan_to_num(np.abs(plane[window]))
            total, greatest = total + float(sizes.sum()), max(greatest, float(sizes.max()))
    return total, greatest


def _size(picture: Picture) -> str:
    count, rows, cols = picture.planes.shape
    return f"{cols}x{rows} pixels" + (f" in {count} planes" if count > 1 else "")
