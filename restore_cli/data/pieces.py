"""A result that lies in a folder, as a file for each tile. Any worker can add one, and they outlast a killed run."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from restore_cli.data.stack import Stack, Stored
from restore_cli.data.volume import Bounds

_Result = TypeVar("_Result")


class Perform(Protocol):
    def __call__(self, calls: Iterable[Callable[[], _Result]], count: int) -> Iterator[_Result]:
        """Makes the calls, wherever it likes, and gives their results in order."""


def in_turn(calls: Iterable[Callable[[], _Result]], count: int) -> Iterator[_Result]:
    return (call() for call in calls)


class Piece(NamedTuple):
    name: str
    place: int  # of the plane, within that file
    rows: slice
    cols: slice


@dataclass
class Pieces:
    """A `Stack` that can only be read. A plane is the sum of its pieces; one that has none is the `original`'s."""

    folder: Path
    original: Stack
    dtype: np.dtype[Any]
    no_data: float | None = None
    is_shared: bool = False  # the workers see both the folder and the original
    pieces: dict[int, list[Piece]] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=Bounds)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.original.shape

    def __len__(self) -> int:
        return len(self.original)

    def include(self, name: str, planes: list[int], rows: slice, cols: slice, bounds: Bounds) -> None:
        self.bounds = self.bounds.joined(bounds)
        for place, plane in enumerate(planes):
            self.pieces.setdefault(plane, []).append(Piece(name, place, rows, cols))

    def within(self, planes: list[int], rows: slice, cols: slice) -> "Pieces":
        """With only what a task needs for this window."""
        near = {
            plane: [piece for piece in self.pieces[plane] if _common(piece.rows, rows) and _common(piece.cols, cols)]
            for plane in planes
            if plane in self.pieces
        }
        return replace(self, pieces=near)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        if key[0] not in self.pieces:
            stored = self.original[key]
            return np.where(stored == self.no_data, np.nan, stored).astype(self.dtype)
        rows, cols = (slice(*part.indices(side)) for part, side in zip(key[1:], self.shape[1:], strict=True))
        total = np.zeros((rows.stop - rows.start, cols.stop - cols.start), self.dtype)
        for piece in self.within([key[0]], rows, cols).pieces[key[0]]:
            common = _common(piece.rows, rows), _common(piece.cols, cols)
            values = np.load(self.folder / f"{piece.name}.npy", mmap_mode="r")[piece.place]
            total[_from(common, rows, cols)] += values[_from(common, piece.rows, piece.cols)]
        return total

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        raise TypeError("Pieces are saved whole.")


def save_piece(file: Path, values: Stored, record: str) -> None:
    """Its record is written last, and vouches for it."""
    for suffix in (".npy", ".json"):
        with (temporary := file.with_suffix(f".{os.urandom(6).hex()}.part")).open("wb") as stream:
            if suffix == ".npy":
                np.save(stream, values.reshape(-1, *values.shape[-2:]))
            else:
                stream.write(record.encode())
            stream.flush()
            os.fsync(stream)
        temporary.replace(file.with_suffix(suffix))


def _common(one: slice, other: slice) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _from(common: tuple[range, range], *origins: slice) -> tuple[slice, ...]:
    return tuple(slice(at.start - by.start, at.stop - by.start) for at, by in zip(common, origins, strict=True))
