"""Give an image the mask and the variance that its own file holds, such as the DQ and ERR extensions of FITS.

The functions of `own_parts` call any extension of the file a "part". A "partner" is an extension that belongs to
the image and has its shape. The request holds the user's options.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.files import ImageFile, own_parts
from restore_cli.options import parts
from restore_cli.options.request import Request

# These are the conventional names of FITS extensions.
_FLAGS = "DQ"  # data quality, which is non-zero at a bad pixel
_VARIANCES = ("VAR", "ERR", "WHT")  # variance, standard deviation and inverse variance, in `auto`'s order of preference


def with_extensions(
    image: Image, path: Path, image_file: ImageFile, request: Request, memory: int, warn: files.Warn
) -> Image:
    """Return the image with the extensions that the request names, as in `--mask '[DQ]'`.

    `auto` also takes the file's data-quality flags if no mask was given. It takes the file's variance unless a
    variance, Poisson noise, or a camera's gain, read noise or offset was given.
    """
    mask_name = _named_extension(request, "mask", image_file, warn)
    if mask_name:
        mask = files.read_mask(own_parts.path_of_part(path, image_file, mask_name), image_file, memory, warn)
        image = replace(image, mask=mask)
    variance_name = _named_extension(request, "variance", image_file, warn)
    if variance_name:
        image = replace(image, variance=own_parts.read_own_variance(path, image_file, variance_name, memory, warn))

    if request.is_auto and request.mask is None and own_parts.has_partner(image_file, _FLAGS):
        image = _with_flags(image, path, image_file, memory, warn)
    camera = request.gain, request.read_noise, request.offset
    is_noise_unspecified = request.noise_model != "poisson" and camera == (None, None, None)
    if request.is_auto and request.variance is None and is_noise_unspecified:
        image = _with_first_variance(image, path, image_file, memory, warn)
    return image


def _named_extension(request: Request, option: str, image_file: ImageFile, warn: files.Warn) -> str | None:
    """Return the name of the extension that the option "mask" or "variance" gives, or None.

    An extension that `auto` chose for a whole batch may be missing from this file, which is then restored without it.
    """
    value = getattr(request, option)
    name = parts.name_in(value)
    was_chosen_by_auto = any((choice.topic, choice.value) == (option, value) for choice in request.choices)
    if name and was_chosen_by_auto and not own_parts.has_partner(image_file, name):
        warn(f"The batch shares --{option} '{value}', but this file has no [{name}], and is restored without it.")
        return None
    return name


def _with_flags(image: Image, path: Path, image_file: ImageFile, memory: int, warn: files.Warn) -> Image:
    """Return the image with its file's data-quality flags as the mask, unless they flag every pixel."""
    mask = files.read_mask(own_parts.path_of_part(path, image_file, _FLAGS), image_file, memory, warn)
    strips = (mask[planes.start, rows, columns] for planes, rows, columns in slabs(mask.shape))
    if all(strip.all() for strip in strips):
        warn(f"The file's [{_FLAGS}] flags every pixel, so it is not used.")
        return image
    return replace(image, mask=mask, own_mask=f"[{_FLAGS}]")


def _with_first_variance(image: Image, path: Path, image_file: ImageFile, memory: int, warn: files.Warn) -> Image:
    """Return the image with the first of its file's variance extensions that is usable in every plane."""
    for name in _VARIANCES:
        if not own_parts.has_partner(image_file, name):
            continue
        variance = own_parts.read_own_variance(path, image_file, name, memory, warn)
        if all(_has_usable_values(variance, plane) for plane in range(len(variance))):
            return replace(image, variance=variance, own_variance=f"[{name}]")
        warn(f"The file's [{name}] has a plane with no positive value, so it is not used.")
    return image


def _has_usable_values(variance: files.Planes, plane: int) -> bool:
    """Tell whether a plane has any finite, positive variance. The plane is read a strip at a time."""
    strips = (variance[plane, rows, columns] for _, rows, columns in slabs((1, *variance.shape[1:])))
    return any(np.any((strip > 0) & np.isfinite(strip)) for strip in strips)
