"""Check the keywords of `restore`, `auto` and `estimate_psf`, and convert them for the pipeline.

Keywords that are arrays go into an `Image`. The others go into a `Request`, which holds a run's options.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from restore_cli.api.layout import ArrayLayout, array_of
from restore_cli.data.image import Image
from restore_cli.data.region import Region
from restore_cli.errors import UsageError
from restore_cli.files.psf_grids import AskedGrid
from restore_cli.model.psf.optics import Voxel
from restore_cli.options.request import Request, TileChoice
from restore_cli.pipeline.machine import usable_cores
from restore_cli.settings import Settings, require_grid

# The largest factor by which a PSF may be enlarged or shrunk; a heuristic limit.
_WIDEST_SCALE = 1e3


def image_and_request(
    layout: ArrayLayout, method: Settings | None, options: Mapping[str, Any]
) -> tuple[Image, Request]:
    """Build the pipeline's image and request from a caller's array and keywords. `method` is None under `auto`.

    Only some options need converting, such as from a list to a tuple. The rest go straight to `Request` to be checked.
    """
    fields = dict(options)  # converted below, one by one, into the fields of a `Request`
    # These two calls remove from `fields` whatever they attach to the image.
    image = _take_pixel_maps(fields, layout.image(), layout)
    image = _take_region(fields, image, layout)
    if fields.get("saturation") is not None:
        fields["saturation"] = _finite_float("saturation", fields["saturation"])
    fields["psf_scale"] = scale_of(fields.get("psf_scale"))
    fields["psf_grid"] = grid_of(fields.get("psf_grid"))
    fields["voxel_size"] = _voxel_of(fields.get("voxel_size"))
    fields["only_channels"] = _channels_of(fields.get("only_channels"))
    fields["tile"] = _tile_of(fields.get("tile", "auto"))
    # All of an array's planes share one weight on the penalty, so that `Restoration.method` can report a single value.
    request = Request(method=method, shared_weight=True, **fields)
    if isinstance(request.region, tuple):  # a box, which the request has now checked
        image = replace(image, region=Region.of_box(request.region, image.stack.shape))
    return replace(image, voxel=request.voxel_size), request


def _take_pixel_maps(fields: dict[str, Any], image: Image, layout: ArrayLayout) -> Image:
    """Move a mask, variance or background that is an array out of `fields`, and return the image with it attached.

    A word such as "auto", or a constant background, is checked and stays in `fields`.
    """
    for name in ("mask", "variance", "background"):
        value = fields.pop(name, None)
        if value is None:
            continue
        if isinstance(value, str) and name != "variance":
            if value not in ("auto", "none"):
                raise UsageError(f'{name} must be an array or "auto" or "none", not {value!r}.')
            fields[name] = value
        elif name == "background" and array_of(value, name).ndim == 0:
            fields[name] = _finite_float(name, array_of(value, name).item())
        else:
            attached: dict[str, Any] = {name: layout.stack_of(value, name)}
            image = replace(image, **attached)
    return image


def _take_region(fields: dict[str, Any], image: Image, layout: ArrayLayout) -> Image:
    """Move a region that is a mask out of `fields`, and return the image with it attached. A box stays in `fields`."""
    region = fields.pop("region", None)
    if region is None:
        if fields.get("crop"):
            raise UsageError("crop needs a box to crop to. Pass region=(x, y, width, height).")
        return image
    axis_count = array_of(region, "region").ndim
    if axis_count > 1:
        return replace(image, region=Region.of_mask(layout.stack_of(region, "region")))
    fields["region"] = tuple(region) if axis_count == 1 else region  # the request refuses a scalar
    return image


def cores_of(jobs: int | None) -> int:
    """Return how many cores `jobs` asks for."""
    if jobs is None:
        return usable_cores()
    if not _is_count(jobs):
        raise UsageError(f"jobs must be 1 or more, or None, not {jobs!r}.")
    return int(jobs)


def grid_of(grid: Any) -> AskedGrid:
    """Check `psf_grid`, the numbers of PSFs along each axis. Return None, "auto" or a tuple of those numbers."""
    if isinstance(grid, list | np.ndarray):
        grid = tuple(grid)
    require_grid(grid)
    if grid is None:
        return None
    if isinstance(grid, tuple):
        return tuple(int(count) for count in grid)
    return "auto"


def scale_of(scale: Any) -> tuple[float, ...] | None:
    """Check `psf_scale`, which may be one number or several, and return it as a tuple."""
    if scale is None:
        return None
    try:
        factors = tuple(float(factor) for factor in np.atleast_1d(scale).tolist())
    except (TypeError, ValueError):
        factors = ()
    are_in_range = all(1 / _WIDEST_SCALE <= factor <= _WIDEST_SCALE for factor in factors)
    if not (1 <= len(factors) <= 3 and are_in_range):
        raise UsageError(f"psf_scale must be a factor from 0.001 to 1000, or one for each axis, not {scale!r}.")
    return factors


def _voxel_of(sizes: Any) -> Voxel | None:
    """Check `voxel_size`, and return it as three floats in micrometres."""
    if sizes is None:
        return None
    has_three = np.shape(np.asarray(sizes, object)) == (3,)
    if not (has_three and all(isinstance(size, Real) and 0 < float(size) < math.inf for size in sizes)):
        raise UsageError(f"voxel_size must be three positive numbers, Z, Y and X in micrometres, not {sizes!r}.")
    return float(sizes[0]), float(sizes[1]), float(sizes[2])


def _channels_of(channels: Any) -> tuple[int, ...] | None:
    """Check `only_channels`, which may be one number or several, and return the distinct numbers in order."""
    if channels is None:
        return None
    numbers = np.asarray(channels, object).ravel().tolist()
    are_whole = all(isinstance(number, Integral) and not isinstance(number, bool) for number in numbers)
    if not (numbers and are_whole):
        raise UsageError(f"only_channels must list channels by their numbers, such as (0, 2), not {channels!r}.")
    if min(numbers) < 0:
        raise UsageError(f"only_channels counts from 0, so it cannot have {min(numbers)}.")
    return tuple(sorted(set(map(int, numbers))))


def _tile_of(tile: Any) -> TileChoice:
    """Check `tile`, and return "auto", "off" or a side in pixels."""
    if isinstance(tile, str) and tile in ("auto", "off"):
        return "auto" if tile == "auto" else "off"  # literals, for the type checker
    if not _is_count(tile):
        raise UsageError(f'tile must be "auto", "off" or a side in pixels, not {tile!r}.')
    return int(tile)


def _is_count(value: object) -> bool:
    """Tell whether a value is a whole number above zero. True is accepted, and counts as 1."""
    return isinstance(value, Integral) and int(value) > 0


def _finite_float(name: str, value: object) -> float:
    """Check that the argument with this name is a finite number, and return it as a float."""
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise UsageError(f"{name} must be a finite number, not {value!r}.")
    return float(value)
