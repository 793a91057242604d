"""A file or an array whose first axis runs over the nodes of a PSF that varies."""

import math
from typing import Literal

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels
from restore_cli.kernels import Array
from restore_cli.model.psf import Adjustments, Psf, prepare_psf
from restore_cli.model.psf.field import whole_grid
from restore_cli.settings import MOST_NODES

AskedGrid = tuple[int, ...] | Literal["auto"] | None

_MOST_COLOURS = 4


def has_field(metadata: Metadata, asked: AskedGrid) -> bool:
    return isinstance(asked, tuple) or bool(metadata.psf_grid) or len(metadata.psf_places) > 1


def field_of(pixels: Pixels, axes: str, metadata: Metadata, asked: AskedGrid, adjustments: Adjustments) -> Psf:
    """`axes` are empty if they are not named."""
    recorded, places, order = metadata.psf_grid, None, np.arange(len(pixels))
    if len(metadata.psf_places) > 1:
        (rows, down), (cols, across) = (np.unique(at, return_inverse=True) for at in np.transpose(metadata.psf_places))
        if not len(rows) * len(cols) == len(set(metadata.psf_places)) == len(pixels):
            raise DataError("The PSFs' places (DET_YXn) do not fill a grid. Make one for each row and column.")
        recorded, places, order = (len(rows), len(cols)), (np.zeros(1), rows, cols), np.lexsort((across, down))
    counts = asked if isinstance(asked, tuple) else recorded
    assert counts is not None
    spelt = ",".join(map(str, counts))
    if recorded and whole_grid(recorded) != whole_grid(counts):
        raise DataError(f"The PSF records a grid of {','.join(map(str, recorded))}. Leave out --psf-grid {spelt}.")
    if pixels.ndim not in (3, 4, 5) or not len(pixels) == math.prod(counts) <= MOST_NODES:
        raise DataError(
            f"A grid of {spelt} needs {math.prod(counts)} PSFs along the first axis, in row order, but the PSF has "
            f"the shape {pixels.shape}. Check --psf-grid."
        )
    nodes = [[prepare_psf(array, *adjustments) for array in _channels(pixels[at], axes[1:])] for at in order]
    # Of each kind, the first node's warning stands for all.
    warnings = {text[:24]: text for node in reversed(nodes) for psf in node for text in psf.warnings}
    kernels: list[list[Array]] = [[psf.array for psf in node] for node in nodes]
    return Psf([], list(warnings.values())).varying(kernels, whole_grid(counts), places)


def _channels(node: Pixels, axes: str) -> list[Pixels]:
    if named := set(axes) & set("CS"):
        return list(np.moveaxis(node, axes.index(named.pop()), 0))
    if node.ndim == 3 and not axes and node.shape[-1] <= _MOST_COLOURS < node.shape[0]:
        return list(np.moveaxis(node, -1, 0))
    return list(node) if node.ndim == 4 else [node]
