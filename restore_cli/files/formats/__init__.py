"""What each format can hold, and which module reads and writes it. A module loads only when it is used.

A reader raises DataError with a sentence that lacks its subject, the file's name.
"""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from restore_cli.files.picture import Picture

_NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
HEAD_BYTES = 16


@dataclass(frozen=True, kw_only=True)
class Format:
    """`keeps` names fields of Metadata. `no_data_in` are the kinds of type for which it can declare such a value.

    A `scientific` format holds any stack and any number of bands.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    module: str
    dtypes: tuple[str, ...] = ("uint8",)
    keeps: tuple[str, ...] = ()
    scientific: bool = False
    alpha: bool = True
    cmyk: bool = False
    no_data_in: str = ""
    longest_side: int = 2**31 - 1

    def load(self) -> ModuleType:
        """Raises UsageError if the format needs an extra that is not installed."""
        return importlib.import_module(f"{__name__}.{self.module}")

    def read(self, path: Path, memory: int) -> Picture:
        picture: Picture = self.load().read(path, memory)
        return picture

    def write(self, path: Path, picture: Picture, name: Path) -> list[str]:
        """`name` is what the file will be called. Returns warnings."""
        warnings: list[str] = self.load().write(path, picture, name)
        return warnings


FORMATS = (
    Format(
        name="PNG",
        suffixes=(".png", ".apng"),
        signature=rb"\x89PNG\r\n\x1a\n",
        module="png",
        dtypes=("uint8", "uint16"),
        keeps=("icc", "dpi", "exif", "xmp", "comment", "frame_times"),
    ),
    Format(
        name="TIFF",
        suffixes=(".tif", ".tiff", ".btf"),
        signature=rb"II[*+]\0|MM\0[*+]",
        module="tiff",
        dtypes=(*_NUMBERS, "float16"),
        keeps=("icc", "dpi", "xmp", "comment"),
        scientific=True,
        cmyk=True,
        no_data_in="iuf",
    ),
    Format(
        name="FITS",
        suffixes=(".fits", ".fit", ".fts"),
        signature=rb"SIMPLE  =",
        module="fits",
        dtypes=_NUMBERS,
        scientific=True,
        no_data_in="iu",
    ),
    Format(
        name="NumPy",
        suffixes=(".npy",),
        signature=rb"\x93NUMPY",
        module="npy",
        dtypes=(*_NUMBERS, "float16"),
        scientific=True,
    ),
    Format(
        name="JPEG",
        suffixes=(".jpg", ".jpeg", ".jpe", ".jfif"),
        signature=rb"\xff\xd8\xff",
        module="everyday",
        keeps=("icc", "dpi", "exif", "xmp", "comment"),
        alpha=False,
        cmyk=True,
        longest_side=65500,
    ),
    Format(
        name="WebP",
        suffixes=(".webp",),
        signature=rb"RIFF....WEBP",
        module="everyday",
        keeps=("icc", "exif", "xmp", "frame_times"),
        longest_side=16383,
    ),
    Format(
        name="GIF",
        suffixes=(".gif",),
        signature=rb"GIF8[79]a",
        module="everyday",
        keeps=("comment", "frame_times"),
        longest_side=65535,
    ),
    Format(
        name="BMP",
        suffixes=(".bmp",),
        signature=rb"BM.{12}[\x0c-\x7c]\0",
        module="everyday",
        keeps=("dpi",),
        alpha=False,
    ),
    Format(
        name="PNM",
        suffixes=(".pgm", ".ppm", ".pnm", ".pbm"),
        signature=rb"P[1-6][\s#]",
        module="pnm",
        dtypes=("uint8", "uint16"),
        keeps=("comment",),
        alpha=False,
    ),
)
NAMES = ", ".join(format.name for format in FORMATS)


def by_name(path: Path) -> Format | None:
    return next((format for format in FORMATS if path.suffix.lower() in format.suffixes), None)


def by_content(path: Path, head: bytes) -> Format | None:
    if head.startswith(b"\x1f\x8b") and path.suffix.lower() == ".gz" and _is_fits_name(path.with_suffix("")):
        return by_name(path.with_suffix(""))
    return next((format for format in FORMATS if re.match(format.signature, head, re.DOTALL)), None)


def is_image_name(path: Path) -> bool:
    return by_name(path) is not None


def holds_floats(path: Path) -> bool:
    return (format := by_name(path)) is not None and "float64" in format.dtypes


def _is_fits_name(path: Path) -> bool:
    return (format := by_name(path)) is not None and format.name == "FITS"


def default_suffix(source: Path) -> str:
    """The input's own, unless saving in its format would lose some of what was restored."""
    format = by_name(source)
    if format is None:
        return ".fits" if _is_fits_name(source.with_suffix("")) else ".tif"
    if format.name in ("JPEG", "GIF") or (format.name == "WebP" and not _is_lossless_webp(source)):
        return ".png"
    return ".pgm" if source.suffix.lower() == ".pbm" else source.suffix


def _is_lossless_webp(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"VP8L" in file.read(2**16)
    except OSError:
        return False
