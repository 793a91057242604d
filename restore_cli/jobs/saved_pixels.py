"""Read a saved output back for a report, in the form that a result's pixels have."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from restore_cli import files
from restore_cli.data.stack import Stored
from restore_cli.files import ImageFile
from restore_cli.jobs.log import Log


@dataclass(frozen=True)
class SavedPixels:
    """A read-only `Stack` of an output's planes, as floats in the input's units, with NaN for missing data."""

    output: ImageFile
    scale: float  # stored value = scale * (value in the input's units) + offset
    offset: float

    @classmethod
    def read(cls, path: Path, source: ImageFile, log: Log, memory: int) -> Self:
        """Open the output that the log describes, with its planes in the same order as the input file `source`."""
        output = files.with_axes_of(
            files.read_image_file(path, memory), source, path
        )  # `like` copies the names of the axes
        return cls(output, log["output_scale"], log["output_offset"])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of planes, rows and columns."""
        return self.output.planes.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values that are read, whatever type the file stores."""
        return np.dtype(np.float64)

    def __len__(self) -> int:
        return len(self.output.planes)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        stored = self.output.planes[key]
        values: Stored = (stored.astype(self.dtype) - self.offset) / self.scale
        if self.output.no_data is not None:
            values[stored == self.output.no_data] = np.nan
        return values

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        raise TypeError("A saved output is read-only.")
