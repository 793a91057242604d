"""Find pixels that no blurred scene explains: clipped highlights, constant margins, blank slices, hot and dead pixels.

A blurred scene changes gradually, so most of these tests look for a region of one value with a rim that is too steep.
The "ceiling" is the value at which highlights are clipped. A "margin" is a constant band along the frame's edge, such
as a black bar, and a "faded edge" is one at which the sky fades to black. A "border" is either of those two.

Images, crops and masks have the axes (channel, depth, row, column), and a pixel that is left out is NaN.

The constants are heuristics.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Window, strips
from restore_cli.data.views import Box
from restore_cli.kernels import Array
from restore_cli.model.observation import inpainted
from restore_cli.stages.inspect.faded_edges import NO_EDGES, Edges
from restore_cli.stages.inspect.outliers import find_outliers

Mask = NDArray[np.bool_]

_STEEP_SIGMAS = 3  # of the noise: the least step from a clipped highlight or a margin to the pixels around it

# Clipped highlights.
MOST_CLIPPED = 0.12  # of the pixels; a larger share at the greatest value is white paper or a white background
# More than this share of the pixels at the greatest value must lie in plateaus. Otherwise they are salt noise.
_MIN_PLATEAU_SHARE = 0.08
_MIN_PILE_UP = 2  # the least (count of pixels at the greatest value) / (count at the next value down)
_RIM_WIDTH = 2  # pixels

# Constant margins.
_MIN_OUTERMOST_SHARE = 0.03  # a margin takes up at least this share of the frame's outermost pixels
_CORNER_REACH = 3  # pixels; a pixel with the margin's value belongs to the margin if it is this near its interior
_RAMP_WIDTH = 3  # pixels; the full step from a margin to the scene is measured just beyond this distance
_MIN_FIRST_STEP = 0.5  # the first pixel beyond a margin makes more than this share of the full step
_MOST_VALUE_IN_RIM = 1 / 3  # at most this share of the pixels just outside a margin have the margin's value

# Blank slices.
_PATCH_RADIUS = 16  # pixels; a slice is first judged by a patch that reaches this far from its centre
# A constant slice was lost, unless this share of the nearest varying slice has the same value, as in an empty scene.
_EMPTY_SHARE = 0.5


@dataclass(frozen=True)
class Flaws:
    """What was found to be wrong with an image, from which the flawed pixels of any window can be marked."""

    ceiling: float | None = None  # the value of clipped pixels, if there are any
    margin: float | None = None  # the value of a constant margin, if there is one
    faded: Edges = NO_EDGES  # the numbers of faded lines at the top, the bottom, the left and the right
    has_outliers: bool = False  # whether hot and dead pixels are to be looked for
    lost: frozenset[int] = frozenset()  # the indices, in the file's stack of planes, of the blank slices
    lines: tuple[Box, ...] = ()  # bad columns and rows

    def in_units(self, convert: Callable[[float], float]) -> "Flaws":
        """Return the same flaws, with the values of the ceiling and the margin converted by `convert`."""
        ceiling = None if self.ceiling is None else convert(self.ceiling)
        margin = None if self.margin is None else convert(self.margin)
        return replace(self, ceiling=ceiling, margin=margin)

    def within(self, box: Box, shape: tuple[int, ...]) -> "Flaws":
        """Return the flaws of a box of an image that has this shape."""
        height, width = shape[-2:]
        cut_off = box.rows.start, height - box.rows.stop, box.columns.start, width - box.columns.stop
        top, bottom, left, right = (max(count - cut, 0) for count, cut in zip(self.faded, cut_off, strict=True))
        lines = tuple(line.within(box).seen_from(box.corner) for line in self.lines)
        return replace(self, faded=(top, bottom, left, right), lines=lines)

    @property
    def has_border(self) -> bool:
        """Whether the image has a constant margin or a faded edge."""
        return self.margin is not None or any(self.faded)

    def margins(self, values: Array) -> Mask:
        """Mark the constant margin: solid regions, and not stray pixels, that have its value in every channel."""
        if self.margin is None:
            return np.zeros(values.shape, bool)
        has_value = np.broadcast_to((values == self.margin).all(axis=0), values.shape)
        in_margin: Mask = has_value & dilated(_eroded(has_value), _CORNER_REACH)
        return in_margin


def dilated(mask: Mask, pixels: int = 1) -> Mask:
    """Return a mask dilated within each slice by a square that reaches this many pixels to each side."""
    result = np.array(mask)
    for _ in range(pixels):
        for lines in (result, result.swapaxes(-1, -2)):
            # The two slices overlap, so one is copied. "K" keeps the memory order, which is quicker for the transpose.
            lines[..., 1:] |= lines[..., :-1].copy("K")
            lines[..., :-1] |= lines[..., 1:].copy("K")
    return result


def outliers_in(values: Array, psf: Array, least_noise: float = 0.0) -> Mask:
    """Mark the hot and dead pixels of an image that may have missing pixels, and whose noise is about uniform.

    Missing pixels and their neighbours are never marked. `least_noise` is a lower bound on the noise's standard
    deviation, in the units of `values`.
    """
    known = np.isfinite(values)
    low = values.min(where=known, initial=np.inf)
    high = values.max(where=known, initial=-np.inf)
    if not high > low:
        return np.zeros_like(known)
    normalised = inpainted(((values - low) / (high - low)).astype(np.float32))
    is_outlier = find_outliers(normalised, psf, float(least_noise / (high - low))).where
    return is_outlier if known.all() else is_outlier & ~dilated(~known)


def lost_slices(read: Callable[[Window], Array], shape: tuple[int, ...]) -> list[int]:
    """List the slices of a volume that were never recorded. `read` returns a window of the volume.

    Such a slice has one value throughout, while the nearest slice that is not constant mostly has other values.
    """
    depths = range(shape[1])
    middle = [slice(max(0, side // 2 - _PATCH_RADIUS), side // 2 + _PATCH_RADIUS) for side in shape[2:]]
    patches = [read((slice(z, z + 1), *middle)).copy() for z in depths]

    def is_constant(z: int) -> bool:
        """Tell whether the slice at depth z has one value throughout."""
        if np.ptp(patches[z]):  # testing the patch first spares reading most slices whole
            return False
        value = patches[z].flat[0]
        return all((read((slice(z, z + 1), *strip)) == value).all() for strip in strips(shape))

    constant = {z for z in depths if is_constant(z)}
    varied = [z for z in depths if z not in constant]
    if not varied:
        return []

    def is_lost(z: int) -> bool:
        """Tell whether the constant slice at depth z is unlike the nearest slice that varies."""
        nearest = min(varied, key=lambda other: abs(other - z))
        return bool(np.mean(patches[nearest] == patches[z].flat[0]) < _EMPTY_SHARE)

    return [z for z in sorted(constant) if is_lost(z)]


def is_ceiling(crops: Sequence[Array], top: float, noise: float) -> bool:
    """Tell whether an image is clipped at its greatest value, `top`. `noise` is a standard deviation.

    Clipped highlights are a few plateaus with steep rims. Noise that just touches the greatest value forms no plateau.
    """
    at_top = [crop >= top for crop in crops]
    top_share = _marked_share(at_top)
    if top_share > MOST_CLIPPED:
        return False
    if _marked_share([_plateaus(mask) for mask in at_top]) <= _MIN_PLATEAU_SHARE * top_share:
        return False

    # A rounded peak has no more pixels at its top value than at the next value down. A clipped peak has far more.
    next_level = max(float(np.max(crop, where=crop < top, initial=-np.inf)) for crop in crops)
    if top_share < _MIN_PILE_UP * _marked_share([crop == next_level for crop in crops]):
        return False

    rim = np.concatenate(
        [crop[dilated(_plateaus(mask), _RIM_WIDTH) & ~mask] for crop, mask in zip(crops, at_top, strict=True)]
    )
    return bool(np.isfinite(rim).any() and top - np.nanmedian(rim) > _STEEP_SIGMAS * noise)


def find_margin(edges: Sequence[Array], crops: Sequence[Array], noise: float) -> float | None:
    """Return the value of an image's constant margin, such as black bars, or None if it has none.

    A margin's value fills part of the frame's outermost lines, `edges`, and the step from the margin to the scene is
    more abrupt than a blur allows. That step is measured in the `crops`. `noise` is a standard deviation.

    A region that counted no photons is constant too. It differs from a margin in that many of the pixels just outside
    it also have its value.
    """
    outermost = np.concatenate([edge.ravel() for edge in edges])
    values, counts = np.unique(outermost[np.isfinite(outermost)], return_counts=True)
    if not counts.size or counts.max() < _MIN_OUTERMOST_SHARE * outermost.size:
        return None
    candidate = float(values[counts.argmax()])

    first_steps = []  # the differences from the margin's value, in the first pixel beyond the margin
    full_steps = []  # the differences a few pixels further out, where a blurred edge has risen in full
    rims = []  # the values just outside the margin's solid part
    for crop in crops:
        has_value = np.broadcast_to((crop == candidate).all(axis=0), crop.shape)
        solid = dilated(_eroded(has_value))  # a morphological opening, which removes stray pixels
        rims.append(crop[dilated(solid) & ~solid])
        in_margin = Flaws(margin=candidate).margins(crop)
        step = np.abs(crop - candidate)
        with_ramp = dilated(in_margin, _RAMP_WIDTH)
        first_steps.append(step[dilated(in_margin) & ~in_margin])
        full_steps.append(step[dilated(with_ramp) & ~with_ramp])
    first = np.concatenate(first_steps)
    full = np.concatenate(full_steps)
    if not (np.isfinite(first).any() and np.isfinite(full).any()):
        return None
    if np.mean(np.concatenate(rims) == candidate) > _MOST_VALUE_IN_RIM:
        return None
    is_abrupt = np.nanmedian(first) > max(_MIN_FIRST_STEP * np.nanmedian(full), _STEEP_SIGMAS * noise)
    return candidate if is_abrupt else None


def _plateaus(mask: Mask) -> Mask:
    """Keep the marked pixels whose neighbours below and to the right are both marked too."""
    plateaus = np.zeros_like(mask)
    plateaus[..., :-1, :-1] = mask[..., :-1, :-1] & mask[..., 1:, :-1] & mask[..., :-1, 1:]
    return plateaus


def _eroded(mask: Mask) -> Mask:
    """Keep the marked pixels whose eight neighbours are all marked too."""
    return ~dilated(~mask)


def _marked_share(masks: Sequence[Mask]) -> float:
    """Return the share of marked pixels in all the masks together."""
    return sum(int(np.count_nonzero(mask)) for mask in masks) / sum(mask.size for mask in masks)
