"""Write restored planes as an OME-Zarr store.

A store holds the image as a pyramid of levels: an array at full size (the finest), and smaller copies. An array is cut
into chunks, and a shard is a file of several chunks.

Each level is written in windows (boxes) of whole chunks or shards, and each window is a task that any worker can run.
The finest level holds the restored values, which an `Encoder` converts to the output's type while it counts the pixels
that it clamps. Every other level is shrunk from the one before.
"""

import itertools
import json
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from restore_cli.data.stack import Stack, Window
from restore_cli.data.tile_files import Perform, TileFiles
from restore_cli.errors import DataError, cause_of
from restore_cli.files.atomic import atomic_store
from restore_cli.files.formats.ome_zarr import blocks, layout
from restore_cli.files.formats.ome_zarr.shrinking import shrunk
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import METADATA_NAMES
from restore_cli.files.storage import Pixels
from restore_cli.files.values import Encoder

# The comment of an .ozx archive, as RFC-9 of OME-NGFF has it. "jsonFirst" promises the order in which `_pack` writes.
_OZX_COMMENT = {"ome": {"version": layout.OME_VERSION_IN_ZARR_3, "zipFile": {"centralDirectory": {"jsonFirst": True}}}}


def rehearse(image_file: ImageFile, dtype: np.dtype[Any]) -> None:
    """Write a trial store, to find out before the solve whether the input's attributes and codecs can be written."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            pyramid = layout.create(Path(folder), image_file, dtype)[0]
            first_pixel = (slice(0, 1),) * (pyramid.planes.ndim + 2)
            for level in pyramid.levels:
                blocks.fill(level, first_pixel, lambda window: np.ones(blocks.shape_of(window), dtype))
    except MemoryError:
        raise
    except OSError as error:
        raise DataError(
            f"A trial of the output cannot be written in {tempfile.gettempdir()} ({error.strerror or error}). "
            "Free some space there, or set TMPDIR to another place."
        ) from error
    except Exception as error:  # each codec has its own ways of failing
        raise DataError(
            f"The input's metadata make no valid store ({cause_of(error)}). Save it as .ome.tif."
        ) from error


def write_store(path: Path, image_file: ImageFile, restored: Stack, encoder: Encoder, perform: Perform) -> None:
    """Save the restored planes as a store, which is zipped unless it is named `.zarr`.

    `perform` runs the tasks, perhaps on a cluster. Their counts of clamped values are added to the `encoder`.
    """
    is_ozx = path.suffix.lower() == ".ozx"  # the standard form of a zipped store, which requires Zarr 3
    comment = json.dumps(_OZX_COMMENT) if is_ozx else ""
    pack = None if path.suffix.lower() == ".zarr" else partial(_pack, comment=comment)
    with atomic_store(path, pack) as folder:
        for pyramid in layout.create(folder, image_file, encoder.dtype, needs_zarr_3=is_ozx):
            _write_finest(pyramid, image_file.planes, restored, encoder, perform)
            for (finer, coarser), factors in zip(itertools.pairwise(pyramid.levels), pyramid.factors, strict=True):
                windows = blocks.task_windows(zarr.open_array(coarser, mode="r"))
                tasks = (partial(_shrink_window, finer, coarser, factors, window) for window in windows)
                list(perform(tasks, len(windows)))  # wait for every task, as the next level reads this one


def _write_finest(
    pyramid: layout.Pyramid, original: Stack, restored: Stack, encoder: Encoder, perform: Perform
) -> None:
    """Encode the restored planes into a pyramid's finest level, and add the tasks' counts to the `encoder`."""
    level = pyramid.levels[0]
    encoder_template = encoder.without_counts()  # `encoder` may hold the counts of the store's earlier images

    def task(window: Window) -> partial[Encoder]:
        planes = np.asarray(pyramid.planes[window[:-2]])
        # A task may go to another machine. If the result is in a file per tile, send it only this window's tiles.
        needed = restored.within(planes.ravel().tolist(), *window[-2:]) if isinstance(restored, TileFiles) else restored
        return partial(_write_window, level, window, planes, needed, original, encoder_template)

    windows = blocks.task_windows(zarr.open_array(level, mode="r"))
    for counted in perform(map(task, windows), len(windows)):
        encoder.absorb(counted)


def _write_window(
    level: Path, window: Window, planes: NDArray[np.intp], restored: Stack, original: Stack, encoder_template: Encoder
) -> Encoder:
    """Write a window of the finest level, and return an encoder with this window's counts.

    `planes` has the number of each of the window's planes in `restored` and in `original`, the input image.
    """
    encoder = encoder_template.without_counts()

    def encoded(block: Window) -> Pixels:
        values = np.empty(blocks.shape_of(block), encoder.dtype)
        for place, plane in np.ndenumerate(planes[blocks.within(block, window)[:-2]]):
            for strip in blocks.strips_of(block[-2:]):
                key = int(plane), strip[0], strip[1]
                values[place][blocks.within(strip, block[-2:])] = encoder(restored[key], original[key])
        return values

    blocks.fill(level, window, encoded)
    return encoder


def _shrink_window(finer: Path, coarser: Path, factors: list[float], window: Window) -> None:
    """Write a window of the level `coarser`, from the level `finer`."""
    blocks.fill(coarser, window, partial(shrunk, zarr.open_array(finer, mode="r"), factors))


def _pack(folder: Path, file: Path, *, comment: str) -> None:
    """Zip a store without further compression. The metadata come first, from the root downwards."""
    members = [path for path in folder.rglob("*") if path.is_file()]
    members.sort(key=lambda path: (path.name not in METADATA_NAMES, len(path.parts), path))
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment.encode()
        for member in members:
            archive.write(member, member.relative_to(folder))
