"""A PSF may be larger than the image, but one that spreads each point far beyond it is a slip of the units."""

import math

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import moments
from restore_cli.model.psf.spec import read_spec

HARMLESS_SPREAD = 32
_MINIATURE_LENGTH, _MINIATURE_ERROR = 16, 0.1


def spread_of(kernel: Array) -> float:
    """The root-mean-square width within a slice, along the narrower axis."""
    return min(moments(kernel)[1][-2:])


def least_spread_of(spec: str) -> float:
    """Just under the spread of a named shape, from a miniature of it, so that a huge one need never be built."""
    shape, values = read_spec(spec)
    values.pop("sigmaz", None)
    lengths = {key: value for key, value in values.items() if key not in ("angle", "beta")}
    zoom = max(lengths.values(), default=0) / _MINIATURE_LENGTH
    if zoom <= 1:
        return 0.0
    small = {key: math.ceil(value / zoom) if key == "size" else value / zoom for key, value in lengths.items()}
    return (1 - _MINIATURE_ERROR) * zoom * spread_of(shape(**(values | small)))


def require_proportion(spread: float, shape: tuple[int, ...]) -> None:
    if spread > max(*shape[-2:], HARMLESS_SPREAD):
        raise DataError(
            f"The PSF spreads light over {spread:.0f} pixels or more (root mean square), beyond the whole "
            f"{shape[-1]}x{shape[-2]} image. Give its lengths in pixels."
        )
