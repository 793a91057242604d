"""Finds the image among a TIFF's pages, decodes it and works out what its numbers mean."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats.tiff import ome, tags
from restore_cli.files.orientation import upright
from restore_cli.files.picture import Colour, Picture
from restore_cli.files.storage import Pixels

_DAMAGE = re.compile(
    "page offset|first page|corrupt|is missing|failed to re|incorrect (Strip|Tile)|expected \\d+ segments"
)
_JPEG = (6, 7, 33007, 34892)
_BUFFER_BYTES = 2**22


def read(path: Path, memory: int) -> Picture:
    with _refusing_damage():
        with tifffile.TiffFile(path) as file:
            if not (file.ome_metadata and ome.spans_files(file.ome_metadata)):
                return _picture(path, file, memory)
        with tifffile.TiffFile(path, is_ome=False) as file:
            picture = _picture(path, file, memory)
    note = "The file is one part of an OME set. Its own pages are restored, without the set's metadata."
    return replace(picture, warnings=(*picture.warnings, note))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile returns what it can of a damaged file, and tells only its logger."""
    complaints, thread = [], threading.get_ident()

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread and _DAMAGE.search(record.getMessage()):
                complaints.append(re.sub("<[^>]*> ", "", record.getMessage()))

    logging.getLogger("tifffile").addHandler(listener := Listener())
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeHandler(listener)
    if complaints:
        raise ValueError(complaints[0])


def _picture(path: Path, file: tifffile.TiffFile, memory: int) -> Picture:
    chosen, warnings = _choose_series(file)
    series = [file.series[number] for number in chosen]
    page, axes = series[0].keyframe, _distinct("R" * (len(series) > 1) + series[0].axes)
    if "Y" not in axes or "X" not in axes:
        raise DataError(f"holds an array of shape {series[0].shape}, which is no image. Give it rows and columns.")
    pixels = _decode(path, series, memory)
    metadata, lost = tags.metadata_of(file, page, chosen)
    if len(series[0].pages) > 1 and series[0].kind in ("generic", "uniform") and _has_own_text(file, page):
        lost.append("the later pages' descriptions")
    if lost:
        warnings.append(f"These TIFF tags cannot be carried over: {', '.join(lost)}.")
    alphas = [at for at, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    picture = Picture(
        pixels=pixels,
        axes=axes,
        names_axes=not set(series[0].axes) & set("QI") and not _doubts(file, series[0]),
        colour=_colour(page),
        alpha=page.samplesperpixel - len(page.extrasamples) + alphas[0] if alphas and "S" in axes else None,
        no_data=tags.no_data_of(page),
        metadata=metadata,
        warnings=(*warnings, *_doubts(file, series[0])),
    )
    return upright(_as_light(picture, page, is_imagej=file.is_imagej), int(page.tags.valueof(274, 1)))


def _choose_series(file: tifffile.TiffFile) -> tuple[list[int], list[str]]:
    """The series with the largest plane, and any others just like it."""
    every = file.series
    if not every:
        raise ValueError("it has no page")
    main = max(every, key=lambda series: (not series.keyframe.is_reduced, series.keyframe.size))
    chosen = [at for at, series in enumerate(every) if (series.shape, series.dtype) == (main.shape, main.dtype)]
    others = [series for at, series in enumerate(every) if at not in chosen]
    warnings = []
    if count := sum(not series.keyframe.is_reduced for series in others):
        warnings.append(f"{count} of the file's images differ in size or type and are left out. Split the file.")
    if len(main.levels) > 1 or len(others) > count:
        warnings.append("The file's thumbnails or reduced copies are not kept, as they would show the blurred image.")
    return chosen, warnings


def _distinct(axes: str) -> str:
    spare = (letter for letter in "QIJKLMNOPUVW" if letter not in axes)
    return "".join(next(spare) if axis in axes[:place] else axis for place, axis in enumerate(axes))


def _decode(path: Path, series: list[tifffile.TiffPageSeries], memory: int) -> Pixels:
    first, key = series[0], series[0].keyframe
    shape = (len(series),) * (len(series) > 1) + first.shape
    storage.require_size(shape, math.prod(shape) // max(key.imagelength * key.imagewidth, 1))
    end = max((at + length for at, length in zip(key.dataoffsets, key.databytecounts, strict=True)), default=0)
    if max(end, first.dataoffset + first.nbytes if first.dataoffset else 0) > path.stat().st_size:
        raise EOFError("it ends before its last pixel")
    if storage.fits(shape, first.dtype, memory):
        arrays = [each.asarray(maxworkers=1) for each in series]
        return np.stack(arrays) if len(arrays) > 1 else arrays[0]
    if len(series) == 1 and first.dataoffset:
        return storage.mapped(path, first.dataoffset, shape, first.dtype.newbyteorder(key.parent.byteorder))
    pixels = storage.zeros(shape, first.dtype, on_disk=True)
    pages: list[Any] = [page for each in series for page in each.pages]
    for page, target in zip(pages, pixels.reshape(-1, *key.shaped), strict=True):
        for piece, (sample, depth, top, left, _), size in page.segments(maxworkers=1, buffersize=_BUFFER_BYTES):
            window = target[sample, depth : depth + size[0], top : top + size[1], left : left + size[2]]
            window[...] = key.nodata if piece is None else piece[tuple(map(slice, window.shape))]
            storage.release(pixels)
    return pixels


def _colour(page: tifffile.TiffPage) -> Colour:
    colours = page.samplesperpixel - len(page.extrasamples)
    if page.photometric == PHOTOMETRIC.CFA:
        raise DataError("is a raw colour mosaic, whose neighbouring pixels differ in colour. Develop it first.")
    if page.photometric == PHOTOMETRIC.RGB or (page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return "rgb" if colours >= 3 else "grey"
    if page.photometric in (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB):
        raise DataError(f"holds {PHOTOMETRIC(page.photometric).name} colours, which are not light. Convert it to RGB.")
    return "cmyk" if page.photometric == PHOTOMETRIC.SEPARATED and colours == 4 else "grey"


def _as_light(picture: Picture, page: tifffile.TiffPage, *, is_imagej: bool) -> Picture:
    """Palettes are looked up, packed depths widened, and white-is-zero inverted. ImageJ's palette only tints data."""
    if page.photometric == PHOTOMETRIC.PALETTE and not is_imagej and page.colormap is not None:
        if "S" in picture.axes:
            raise DataError("has a palette and further samples, which cannot be read. Convert it to RGB.")
        table = page.colormap.T
        if table.max() < 256 or not (table % 257).any() or not (table % 256).any():
            table = (table if table.max() < 256 else table >> 8).astype(np.uint8)
        pixels = storage.transformed(picture.pixels, lambda indices: table.take(indices, axis=0))
        return replace(picture, pixels=pixels, axes=picture.axes + "S", colour="rgb", no_data=None)
    bits = page.bitspersample
    if isinstance(bits, int) and bits < 8:
        levels = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)
        picture = replace(picture, pixels=storage.transformed(picture.pixels, levels.take))
    if page.photometric == PHOTOMETRIC.MINISWHITE and picture.dtype.kind == "u" and picture.size_of("S") == 1:
        white = 2 ** max(bits, 8) - 1
        pixels = storage.transformed(picture.pixels, lambda stored: white - stored)
        no_data = None if picture.no_data is None else white - picture.no_data
        return replace(picture, pixels=pixels, no_data=no_data, white_is_zero=True)
    return picture


def _has_own_text(file: tifffile.TiffFile, first: tifffile.TiffPage) -> bool:
    return file.pages[first.index + 1].aspage().description not in ("", first.description)


def _doubts(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> list[str]:
    """tifffile saves an array of 3 or 4 grey planes as one colour picture, and two channels as many thin pages."""
    if series.kind != "shaped" or "axes" in (file.shaped_metadata or [{}])[0]:
        return []
    if series.axes.endswith("SYX") and series.keyframe.photometric == PHOTOMETRIC.RGB:
        meaning, other = "colour, any fourth plane being alpha", series.axes.replace("S", "Z")
    elif series.axes == "QYX" and series.shape[2] <= 4 < series.shape[0]:
        meaning, other = "a stack of very narrow planes", "YXC"
    else:
        return []
    return [f"The array of shape {series.shape} is taken as {meaning}. If it is not, give --axes {other}."]
