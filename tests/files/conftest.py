"""Fixtures that read files, copy them through the writers, and draw random pixels."""

from pathlib import Path

import numpy as np
import pytest

from restore_cli import files
from restore_cli.data.stack import WHOLE
from restore_cli.data.volume import Volume

AMPLE_MEMORY = 2**30  # bytes, enough for every test file


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read():
    """Return a function that reads an image file by its name."""
    return lambda name, axes=None, memory=AMPLE_MEMORY: files.read_image_file(Path(name), memory, axes)


@pytest.fixture
def copy(read, monkeypatch):
    """Return a function that reads a file, writes it again as a restoration would, and returns the warnings.

    Its argument `change` stands in for the solver, and is applied to each plane.

    The program copies an unchanged JPEG, WebP or GIF byte for byte, which would test no writer. That shortcut is
    therefore switched off unless `allow_byte_copy` is true.
    """

    def run(
        source, target, *, dtype=None, axes=None, memory=AMPLE_MEMORY, change=lambda plane: plane, allow_byte_copy=False
    ):
        image_file = read(source, axes, memory)
        result = files.new_planes(image_file.planes.shape, float, memory)
        planes = Volume.of_all(image_file.planes, no_data=image_file.no_data)[WHOLE][0]
        for index, plane in enumerate(planes):
            result[index, :, :] = change(plane)
        with monkeypatch.context() as patches:
            if not allow_byte_copy:
                patches.setattr("restore_cli.files.writing.original_if_unchanged", lambda *_: None)
            written = files.write_image_file(Path(target), image_file, result, dtype, memory)
        return [*image_file.warnings, *written.warnings]

    return run


@pytest.fixture
def noise():
    """Return a function that draws random pixels, which are the same at every call with the same shape and type.

    Floats are standard normal. Integers fill their type's range, up to +-2**52 so that a float64 holds them exactly.
    """

    def draw(shape, dtype="uint8"):
        random = np.random.default_rng(0)
        if np.dtype(dtype).kind == "f":
            return random.standard_normal(shape).astype(dtype)
        info = np.iinfo(dtype)
        return random.integers(max(info.min, -(2**52)), min(info.max, 2**52), shape, dtype, endpoint=True)

    return draw
