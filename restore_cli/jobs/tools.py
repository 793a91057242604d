"""The work of the helper commands: save a PSF, degrade a picture, score one."""

from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.api.degrade import Noise, blurred
from restore_cli.api.machine import usable_memory
from restore_cli.api.planes import Gamma
from restore_cli.errors import DataError, UsageError
from restore_cli.files import Picture, Psf
from restore_cli.jobs import pictures
from restore_cli.kernels import Array
from restore_cli.settings import Boundary

_PREVIEW_SIDE = 384
_MOST_PHOTONS = 1e15  # in one pixel


def save_psf(psf: Psf, path: Path, *, enlarged: bool) -> list[str]:
    """Floats that sum to 1 where the format has them; otherwise, or if `enlarged`, a white peak. Returns warnings."""
    shape = np.max([kernel.shape for kernel in psf.kernels], axis=0)
    image = np.dstack([_centred(kernel, shape.tolist()) for kernel in psf.kernels])
    if enlarged:
        zoom = max(1, _PREVIEW_SIDE // shape.max())
        image = image.repeat(zoom, 0).repeat(zoom, 1)
    if enlarged or not files.holds_floats(path):
        depth = np.uint16 if path.suffix.lower() == ".png" and not enlarged else np.uint8
        image = np.rint(image.clip(0) * (np.iinfo(depth).max / image.max())).astype(depth)
    picture = Picture(pixels=image[..., 0])
    if len(psf.kernels) > 1:
        picture = Picture.of_samples(image, "YXS" if len(psf.kernels) == 3 else "YXC")
    return files.write_picture(path, picture, np.moveaxis(image, 2, 0).astype(float), None, usable_memory()).warnings


def degrade_file(
    source: Path,
    output: Path,
    psf: Psf,
    noise: Noise,
    *,
    boundary: Boundary,
    gamma: Gamma,
    seed: int,
    axes: str | None,
    dtype: str | None,
) -> list[str]:
    """Returns warnings."""
    memory = usable_memory()
    picture = files.read_picture(source, memory, axes)
    files.check_output(output, picture, dtype, memory)
    white, random = pictures.white_of(picture), np.random.default_rng(seed)
    if (noise.photons or 0) * white > _MOST_PHOTONS:
        raise UsageError(f"--poisson {noise.photons:g} is more photons than can be counted in {source}. Give fewer.")
    result, whole = pictures.blank_result(picture, dtype, memory), (slice(None), slice(None))
    for plane, kernel in zip(pictures.planes_of(picture, gamma), psf.for_each_plane(picture), strict=True):
        degraded = noise.add_to(blurred(plane[whole], kernel, boundary), white, random)
        result[plane.index, *whole] = plane.as_result(degraded, whole)
    return [*picture.warnings, *files.write_picture(output, picture, result, dtype, memory).warnings]


def compare_file(path: Path, reference: Path, margin: int, axes: str | None) -> tuple[float, float]:
    """PSNR and SSIM."""
    memory = usable_memory()
    picture = files.read_picture(path, memory, axes)
    if 2 * margin >= min(picture.planes.shape[1:]):
        raise DataError(f"--margin {margin} leaves nothing of {path}. Give a smaller one.")
    sharp, planes = pictures.reference_for(picture, reference, axes, memory), pictures.planes_of(picture)
    return sharp.psnr(planes, margin), sharp.ssim(planes, margin)


def _centred(kernel: Array, shape: list[int]) -> Array:
    """Padded to `shape`, with its origin still at size // 2."""
    before = [size // 2 - own // 2 for size, own in zip(shape, kernel.shape, strict=True)]
    return np.pad(kernel, [(pad, size - own - pad) for pad, size, own in zip(before, shape, kernel.shape, strict=True)])
