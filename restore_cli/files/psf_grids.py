"""Make a PSF that varies over the frame from an array whose first axis runs over the nodes of a grid.

A node is a place in the frame with a PSF of its own, and the whole varying PSF is a "field". The grid's counts are the
numbers of nodes along each axis, and come from --psf-grid or from the file. The nodes are stored row by row ("in row
order"), unless the file records where each lies, as the FITS files of STPSF (formerly WebbPSF) do in DET_YXn cards.
"""

import math
import re
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from restore_cli.errors import DataError
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels
from restore_cli.kernels import Array
from restore_cli.model.psf import Adjustments, Psf, prepare_psf
from restore_cli.model.psf.field import whole_grid
from restore_cli.settings import MOST_NODES

AskedGrid = tuple[int, ...] | Literal["auto"] | None  # the value of --psf-grid

_MOST_COLOURS = 4  # an unnamed last axis up to this length is taken for colours
_WARNING_KIND_LENGTH = 24  # warnings are of one kind if they begin with this many equal characters

# Early releases of WebbPSF save the PSFs in the order of the header's cards. Later ones, and STPSF, save them in row
# order. These version numbers were found by reading the call of writeto in each release's gridded_library.py.
_LAST_IN_HEADER_ORDER = (1, 2, 1)
_FIRST_IN_ROW_ORDER = (1, 3, 0)
_LAST_KNOWN_IN_ROW_ORDER = (2, 2, 0)


def has_field(metadata: Metadata, asked: AskedGrid) -> bool:
    """Tell whether a PSF's file is to be read as a grid, because --psf-grid gives counts or the file records a grid."""
    return isinstance(asked, tuple) or bool(metadata.psf_grid) or len(metadata.psf_places) > 1


def field_of(pixels: Pixels, axes: str, metadata: Metadata, asked: AskedGrid, adjustments: Adjustments) -> Psf:
    """Return the varying PSF whose nodes lie along the first axis of `pixels`.

    `axes` has a letter for each axis of `pixels`, such as "QYX", or is "" if the file does not name its axes.
    """
    recorded = metadata.psf_grid  # the counts that the file records, if any
    places = None
    order = np.arange(len(pixels))  # each node's index in `pixels`, with the nodes in row order
    doubts: list[str] = []
    if len(metadata.psf_places) > 1:
        node_rows, node_columns = np.transpose(metadata.psf_places)
        rows, row_numbers = np.unique(node_rows, return_inverse=True)
        columns, column_numbers = np.unique(node_columns, return_inverse=True)
        fills_grid = len(rows) * len(columns) == len(set(metadata.psf_places)) == len(pixels)
        if not fills_grid:
            raise DataError("The PSFs' places (DET_YXn) do not fill a grid. Make one for each row and column.")
        recorded = len(rows), len(columns)
        places = np.zeros(1), rows, columns  # the nodes' coordinates in depth (a single 0), row and column
        header_order = np.lexsort((column_numbers, row_numbers))  # sorts by row, and then by column
        order, doubts = _stored_order(header_order, metadata.stpsf_version)

    counts = asked if isinstance(asked, tuple) else recorded
    assert counts is not None
    _require_grid(counts, recorded, pixels.shape)

    # `nodes` has a list for each node, with a PSF for each channel.
    nodes = [[prepare_psf(array, *adjustments) for array in _channels(pixels[at], axes[1:])] for at in order]
    # Keep one warning of each kind. The nodes are reversed so that the first node's text overwrites the others.
    warnings = {text[:_WARNING_KIND_LENGTH]: text for node in reversed(nodes) for psf in node for text in psf.warnings}
    kernels: list[list[Array]] = [[psf.array for psf in node] for node in nodes]
    without_kernels = Psf([], [*doubts, *warnings.values()])
    return without_kernels.varying(kernels, whole_grid(counts), places)  # `whole_grid` turns (3, 4) into (1, 3, 4)


def _require_grid(counts: tuple[int, ...], recorded: tuple[int, ...] | None, shape: tuple[int, ...]) -> None:
    """Refuse a grid whose counts contradict those that the file has `recorded`, or the shape of its array."""
    typed = ",".join(map(str, counts))
    if recorded and whole_grid(recorded) != whole_grid(counts):
        raise DataError(f"The PSF records a grid of {','.join(map(str, recorded))}. Leave out --psf-grid {typed}.")
    node_count = math.prod(counts)
    # The axes are the nodes, perhaps channels and depth, and the rows and columns.
    if len(shape) not in (3, 4, 5) or shape[0] != node_count or node_count > MOST_NODES:
        raise DataError(
            f"A grid of {typed} needs {node_count} PSFs along the first axis, in row order, but the PSF has "
            f"the shape {shape}. Check --psf-grid."
        )


def _stored_order(header_order: NDArray[np.intp], version: str | None) -> tuple[NDArray[np.intp], list[str]]:
    """Return each node's index in the file's array, in row order, and a warning if the order is uncertain.

    `header_order` gives those indices as the header's cards imply them.

    STPSF lists its places (DET_YXn) column by column. Since WebbPSF 1.3 it has sorted the array into row order before
    saving it, and left the list as it was. `version` is None for a file that another program wrote.
    """
    row_order = np.arange(len(header_order))
    if version is None or np.array_equal(header_order, row_order):
        return header_order, []
    found = re.match(r"v?([0-9]{1,9})\.([0-9]{1,9})(?:\.([0-9]{1,9}))?", version)
    release = tuple(int(number or 0) for number in found.groups()) if found else ()
    if release and release <= _LAST_IN_HEADER_ORDER:
        return header_order, []
    if _FIRST_IN_ROW_ORDER <= release <= _LAST_KNOWN_IN_ROW_ORDER:
        return row_order, []
    is_later = release > _LAST_KNOWN_IN_ROW_ORDER
    taken = "row order" if is_later else "the header's order"
    version_of_other_order = "1.2.1" if is_later else "2.2.0"
    warning = (
        "The order of the PSFs is uncertain. WebbPSF 1.3 to STPSF 2.2 save a grid in row order, against its DET_YXn "
        f"cards, and this file's VERSION is {version[:40] or 'missing'}. They are taken in {taken}. If the grid comes "
        f"out transposed, set VERSION to {version_of_other_order}."
    )
    return (row_order if is_later else header_order), [warning]


def _channels(node: Pixels, axes: str) -> list[Pixels]:
    """Split one node's array into a 2-D or 3-D PSF for each channel. `axes` is "" if the axes are not named."""
    channel_axes = set(axes) & set("CS")  # C is for channels, and S for the colours of a pixel
    if channel_axes:
        return list(np.moveaxis(node, axes.index(channel_axes.pop()), 0))
    ends_with_colours = node.ndim == 3 and not axes and node.shape[-1] <= _MOST_COLOURS < node.shape[0]
    if ends_with_colours:
        return list(np.moveaxis(node, -1, 0))
    return list(node) if node.ndim == 4 else [node]
