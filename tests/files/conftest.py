"""Fixtures that read files, copy them through the writers, and draw random pixels."""

from pathlib import Path

import numpy as np
import pytest

from restore_cli import files
from restore_cli.data.stack import WHOLE
from restore_cli.data.volume import Volume

ROOMY = 2**30  # bytes of memory, in which every test file fits


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read():
    """Return a function that reads an image file by its name."""
    return lambda name, axes=None, memory=ROOMY: files.read_image_file(Path(name), memory, axes)


@pytest.fixture
def copy(read, monkeypatch):
    """Return a function that reads a file, writes it again as a restoration would, and returns the warnings.

    Its argument `change` stands in for the solver.

    An unchanged JPEG, WebP or GIF would be copied byte for byte, which tests no writer, so that needs `keeps_bytes`.
    """

    def run(source, target, *, dtype=None, axes=None, memory=ROOMY, change=lambda plane: plane, keeps_bytes=False):
        image_file = read(source, axes, memory)
        result = files.new_planes(image_file.planes.shape, float, memory)
        for index, plane in enumerate(Volume.of_all(image_file.planes, no_data=image_file.no_data)[WHOLE][0]):
            result[index, :, :] = change(plane)
        with monkeypatch.context() as patches:
            if not keeps_bytes:
                patches.setattr("restore_cli.files.writing.original_if_unchanged", lambda *_: None)
            return [
                *image_file.warnings,
                *files.write_image_file(Path(target), image_file, result, dtype, memory).warnings,
            ]

    return run


@pytest.fixture
def noise():
    """Return a function that draws random pixels that fill the type's range."""

    def draw(shape, dtype="uint8"):
        random = np.random.default_rng(0)
        if np.dtype(dtype).kind == "f":
            return random.standard_normal(shape).astype(dtype)
        info = np.iinfo(dtype)
        return random.integers(max(info.min, -(2**52)), min(info.max, 2**52), shape, dtype, endpoint=True)

    return draw
