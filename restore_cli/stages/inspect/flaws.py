"""Pixels that no blurred scene explains: clipped highlights, constant margins, blank slices, and hot or dead pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Window, strips
from restore_cli.kernels import Array
from restore_cli.model.observation import filled
from restore_cli.stages.inspect.faded_edges import NO_EDGES, Edges
from restore_cli.stages.inspect.outliers import find_outliers

Mask = NDArray[np.bool_]

MOST_CLIPPED = 0.12  # a larger share at the ceiling is white paper or a white ground
_IN_PLATEAUS = 0.08  # the least share of clipped pixels that have clipped neighbours; salt has fewer
_PATCH = 16  # pixels to each side of the middle, by which a slice is first judged
_STEEP = 3  # sigmas of the noise, by which the rim of a flaw differs from it
_LEAST_BORDER = 0.03  # the share of the frame's edge that a margin takes up
_ABRUPT = 0.5  # the share of its step that a margin's edge has left after one pixel, at most


@dataclass(frozen=True)
class Flaws:
    """The values of any clipped pixels and margins, any faded edges, and whether outliers are to be looked for."""

    ceiling: float | None = None
    margin: float | None = None
    faded: Edges = NO_EDGES
    has_outliers: bool = False
    lost: frozenset[int] = frozenset()  # the planes of the stack that were never recorded

    def in_units(self, level: Callable[[float], float]) -> "Flaws":
        ceiling, margin = (None if value is None else level(value) for value in (self.ceiling, self.margin))
        return replace(self, ceiling=ceiling, margin=margin)

    @property
    def has_border(self) -> bool:
        return self.margin is not None or any(self.faded)

    def margins(self, values: Array) -> Mask:
        if self.margin is None:
            return np.zeros(values.shape, bool)
        equal = np.broadcast_to((values == self.margin).all(axis=0), values.shape)
        margins: Mask = equal & grown(_solid(equal), 3)
        return margins


def grown(mask: Mask, pixels: int = 1) -> Mask:
    marks = np.array(mask)
    for _ in range(pixels):
        for lines in (marks, marks.swapaxes(-1, -2)):
            lines[..., 1:] |= lines[..., :-1].copy("K")
            lines[..., :-1] |= lines[..., 1:].copy("K")
    return marks


def outliers_in(values: Array, psf: Array) -> Mask:
    """The noise in `values` has about one strength. Pixels that are left out already, or lie next to such, are not."""
    known = np.isfinite(values)
    low, high = values.min(where=known, initial=np.inf), values.max(where=known, initial=-np.inf)
    if not high > low:
        return np.zeros_like(known)
    single = filled(((values - low) / (high - low)).astype(np.float32))
    where = find_outliers(single, psf).where
    return where if known.all() else where & ~grown(~known)


def lost_slices(read: Callable[[Window], Array], shape: tuple[int, ...]) -> list[int]:
    """Those of one value throughout, where the nearest other slice mostly has other values."""
    middle = [slice(max(0, side // 2 - _PATCH), side // 2 + _PATCH) for side in shape[2:]]

    def is_constant(depth: int) -> bool:
        level, own = patches[depth].flat[0], slice(depth, depth + 1)
        return not np.ptp(patches[depth]) and all((read((own, *strip)) == level).all() for strip in strips(shape))

    patches = [read((slice(depth, depth + 1), *middle)).copy() for depth in range(shape[1])]
    constant = set(filter(is_constant, range(shape[1])))
    others = [depth for depth in range(shape[1]) if depth not in constant]
    nearest = {depth: min(others, key=lambda other: abs(other - depth)) for depth in constant if others}
    return sorted(depth for depth, other in nearest.items() if np.mean(patches[other] == patches[depth].flat[0]) < 0.5)


def is_ceiling(crops: Sequence[Array], top: float, noise: float) -> bool:
    """Whether the greatest value forms a few plateaus with steep rims. Noise that just touches it does not."""
    at_top = [crop >= top for crop in crops]
    share = _share(at_top)
    if share > MOST_CLIPPED or _share([_paired(marks) for marks in at_top]) <= _IN_PLATEAUS * share:
        return False
    # The flat top of a rounded peak is as large as the next level down, or smaller. A clipped one is far larger.
    below = max(float(np.max(crop, where=crop < top, initial=-np.inf)) for crop in crops)
    if _share(at_top) < 2 * _share([crop == below for crop in crops]):
        return False
    rim = np.concatenate([crop[grown(_paired(m), 2) & ~m] for crop, m in zip(crops, at_top, strict=True)])
    return bool(np.isfinite(rim).any() and top - np.nanmedian(rim) > _STEEP * noise)


def find_margin(edges: Sequence[Array], crops: Sequence[Array], noise: float) -> float | None:
    """A value that fills part of the frame's edge, and that the picture leaves more abruptly than a blur allows."""
    border = np.concatenate([edge.ravel() for edge in edges])
    levels, counts = np.unique(border[np.isfinite(border)], return_counts=True)
    if not counts.size or counts.max() < _LEAST_BORDER * border.size:
        return None
    level, firsts, thirds = float(levels[counts.argmax()]), [], []
    for crop in crops:
        margins, step = Flaws(margin=level).margins(crop), np.abs(crop - level)
        near, farther = grown(margins), grown(margins, 3)
        firsts.append(step[near & ~margins])
        thirds.append(step[grown(farther) & ~farther])
    first, third = (np.concatenate(steps) for steps in (firsts, thirds))
    if not (np.isfinite(first).any() and np.isfinite(third).any()):
        return None
    is_abrupt = np.nanmedian(first) > max(_ABRUPT * np.nanmedian(third), _STEEP * noise)
    return level if is_abrupt else None


def _paired(marks: Mask) -> Mask:
    """The marks that have another beside or below them, both."""
    pairs = np.zeros_like(marks)
    pairs[..., :-1, :-1] = marks[..., :-1, :-1] & marks[..., 1:, :-1] & marks[..., :-1, 1:]
    return pairs


def _solid(marks: Mask) -> Mask:
    return ~grown(~marks)


def _share(masks: Sequence[Mask]) -> float:
    return sum(int(np.count_nonzero(mask)) for mask in masks) / sum(mask.size for mask in masks)
