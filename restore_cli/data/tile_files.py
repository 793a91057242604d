"""Keep a result in a folder, with a file for each tile. Any worker can add a tile, and tiles outlast a killed run.

A tile is saved as NAME.npy, with the shape (planes, rows, columns), and the record of its solve as NAME.json. A "piece"
is one plane of such a file. Tiles are saved with their cross-fades already applied, so a plane of the result is simply
the sum of its pieces.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeVar

import numpy as np

from restore_cli.data.stack import Stack, Stored
from restore_cli.data.volume import Bounds

_Result = TypeVar("_Result")

_TEMPORARY_NAME_BYTES = 6  # the length of a temporary file's random suffix, which keeps two workers' files apart


class Perform(Protocol):
    """A way to run tasks: in this process, or on workers."""

    def __call__(self, calls: Iterable[Callable[[], _Result]], count: int) -> Iterator[_Result]:
        """Make the calls, of which there are `count`, and yield their results in the same order."""


def in_turn(calls: Iterable[Callable[[], _Result]], count: int) -> Iterator[_Result]:
    """Make the calls one after another in this process, as their results are asked for. This is a `Perform`."""
    return (call() for call in calls)


class Piece(NamedTuple):
    """One plane of a saved tile, and the rows and columns of the result that it covers."""

    name: str  # of the tile's file, without the suffix
    index_in_file: int  # of the plane
    rows: slice
    cols: slice


@dataclass
class TileFiles:
    """A read-only `Stack` that assembles any window of a result from the tiles in a folder.

    A plane that has no pieces was not restored, and is read from the `original`.
    """

    folder: Path
    original: Stack  # the input's planes
    dtype: np.dtype[Any]
    no_data: float | None = None  # the value in the original that is read as NaN
    is_shared: bool = False  # whether the workers can see both the folder and the original
    pieces: dict[int, list[Piece]] = field(default_factory=dict)  # by the index of their plane in the stack
    bounds: Bounds = field(default_factory=Bounds)  # of the values of all the tiles so far

    @property
    def shape(self) -> tuple[int, ...]:
        """The planes, rows and columns of the result, which are those of the original."""
        return self.original.shape

    def __len__(self) -> int:
        return len(self.original)

    def include(self, name: str, planes: list[int], rows: slice, cols: slice, bounds: Bounds) -> None:
        """Add a saved tile to the result. `planes` gives the index in the stack of each plane in its file."""
        self.bounds = self.bounds.joined(bounds)
        for index_in_file, plane in enumerate(planes):
            self.pieces.setdefault(plane, []).append(Piece(name, index_in_file, rows, cols))

    def within(self, planes: list[int], rows: slice, cols: slice) -> "TileFiles":
        """Return a copy that lists only the pieces that overlap this window. It is cheaper to send to a worker."""

        def is_needed(piece: Piece) -> bool:
            return bool(_intersection(piece.rows, rows) and _intersection(piece.cols, cols))

        needed = {
            plane: [piece for piece in self.pieces[plane] if is_needed(piece)]
            for plane in planes
            if plane in self.pieces
        }
        return replace(self, pieces=needed)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        """Read a window (plane, rows, columns), as the sum of the pieces that overlap it."""
        plane, rows, cols = key
        if plane not in self.pieces:
            stored = self.original[key]
            return np.where(stored == self.no_data, np.nan, stored).astype(self.dtype)

        _, height, width = self.shape
        rows = slice(*rows.indices(height))
        cols = slice(*cols.indices(width))
        total = np.zeros((rows.stop - rows.start, cols.stop - cols.start), self.dtype)
        for piece in self.within([plane], rows, cols).pieces[plane]:
            overlap = _intersection(piece.rows, rows), _intersection(piece.cols, cols)
            values = np.load(self.folder / f"{piece.name}.npy", mmap_mode="r")[piece.index_in_file]
            total[_relative_to(overlap, rows, cols)] += values[_relative_to(overlap, piece.rows, piece.cols)]
        return total

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        raise TypeError("TileFiles cannot be written by windows. Save a whole tile, and then include it.")


def save_tile(file: Path, values: Stored, record: str) -> None:
    """Save a tile's values and its JSON record, at the path `file` with the suffixes .npy and .json.

    The record is written last, so a tile that has one is complete.
    """
    with _written_atomically(file, ".npy") as stream:
        np.save(stream, values.reshape(-1, *values.shape[-2:]))
    with _written_atomically(file, ".json") as stream:
        stream.write(record.encode())


@contextmanager
def _written_atomically(file: Path, suffix: str) -> Iterator[BinaryIO]:
    """Open a temporary file, and rename it to `file` with this suffix once all of it is on the disk."""
    temporary = file.with_suffix(f".{os.urandom(_TEMPORARY_NAME_BYTES).hex()}.part")
    with temporary.open("wb") as stream:
        yield stream
        stream.flush()
        os.fsync(stream)
    temporary.replace(file.with_suffix(suffix))


def _intersection(one: slice, other: slice) -> range:
    """Return the indices that two slices share. The range is empty, and so false, if they share none."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _relative_to(overlap: tuple[range, range], rows: slice, cols: slice) -> tuple[slice, ...]:
    """Return the slices that pick `overlap` from an array that covers only these `rows` and `cols` of the plane."""
    return tuple(
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(overlap, (rows, cols), strict=True)
    )
