"""What each format can hold, and which module reads and writes it. A module loads only when it is used.

A reader raises DataError with a sentence that lacks its subject, the file's name.
"""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from restore_cli.files.names import split_suffix
from restore_cli.files.picture import Picture

_NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
HEAD_BYTES = 512
GZIP_MARK = b"\x1f\x8b"


@dataclass(frozen=True, kw_only=True)
class Format:
    """`keeps` names fields of Metadata. `no_data_in` are the kinds of type for which it can declare such a value.

    A `scientific` format holds any stack and any number of bands. One that is only read is `saved_as` another.
    One that `has_parts` holds several arrays, of which one is named in brackets.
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
    saved_as: str | None = None
    has_parts: bool = False

    def load(self) -> ModuleType:
        """Raises UsageError if the format needs an extra that is not installed."""
        return importlib.import_module(f"{__name__}.{self.module}")

    def read(self, path: Path, memory: int, part: str | None = None) -> Picture:
        picture: Picture = self.load().read(path, memory, *[part] * self.has_parts)
        return picture

    def write(self, path: Path, picture: Picture, name: Path) -> list[str]:
        """`name` is what the file will be called. Returns warnings."""
        warnings: list[str] = self.load().write(path, picture, name)
        return warnings


FORMATS = (
    # First, as its preamble may imitate another format.
    Format(
        name="DICOM",
        suffixes=(".dcm", ".dicom"),
        signature=rb".{128}DICM|[\x02\x08]\0[\0-\x18]\0",
        module="dicom",
        saved_as=".tif",
    ),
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
        has_parts=True,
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
        module="jpeg",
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
    Format(
        name="AVIF",
        suffixes=(".avif",),
        signature=rb"....ftyp(avi[fs]|m[is]f1(....){1,8}avi[fs])",
        module="avif",
        saved_as=".png",
    ),
    Format(
        name="HEIC",
        suffixes=(".heic", ".heif", ".hif"),
        signature=rb"....ftyp(he[iv][cxms]|m[is]f1)",
        module="heic",
        saved_as=".png",
    ),
    Format(
        name="JPEG 2000",
        suffixes=(".jp2", ".j2k", ".j2c", ".jpf", ".jpx"),
        signature=rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
        module="jpeg2000",
        saved_as=".tif",
    ),
    Format(
        name="NumPy archive",
        suffixes=(".npz",),
        signature=rb"PK\x03\x04.{26}[^\0]*\.npy",
        module="npz",
        saved_as=".npy",
        has_parts=True,
    ),
    Format(
        name="MATLAB",
        suffixes=(".mat",),
        signature=rb"MATLAB 5\.0|[\0-\x34]\0\0\0(..\0\0){2}\0{4}.\0\0\0[A-Za-z]",  # version 4 has only sizes and a name
        module="matlab",
        saved_as=".tif",
        has_parts=True,
    ),
)
NAMES = ", ".join(format.name for format in FORMATS)


def by_name(path: Path) -> Format | None:
    suffix = ".fits" if _is_packed_fits(path) else path.suffix.lower()
    return next((format for format in FORMATS if suffix in format.suffixes), None)


def by_content(path: Path, head: bytes) -> Format | None:
    if head.startswith(GZIP_MARK) and _is_packed_fits(path):
        return by_name(path)
    return next((format for format in FORMATS if re.match(format.signature, head, re.DOTALL)), None)


def is_image_name(path: Path) -> bool:
    """Whether an image can be saved under it."""
    return (format := by_name(path)) is not None and not format.saved_as and not _is_packed_fits(path)


def is_input_name(path: Path) -> bool:
    """Whether a batch takes it. Archives of arrays hold anything, so they must be named."""
    return (format := by_name(path)) is not None and not (format.has_parts and format.saved_as)


def holds_floats(path: Path) -> bool:
    return (format := by_name(path)) is not None and "float64" in format.dtypes


def _is_packed_fits(path: Path) -> bool:
    suffix = split_suffix(path)[1].lower()
    return suffix.endswith(".fz") or (suffix.endswith(".gz") and suffix != ".gz")


def default_suffix(source: Path) -> str:
    """The input's own, unless its format is not written, or would lose some of what was restored."""
    format = by_name(source)
    if format is None:
        return ".tif"
    if not is_image_name(source):
        return format.saved_as or ".fits"
    if format.name in ("JPEG", "GIF") or (format.name == "WebP" and not _is_lossless_webp(source)):
        return ".png"
    return ".pgm" if source.suffix.lower() == ".pbm" else split_suffix(source)[1]


def _is_lossless_webp(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"VP8L" in file.read(2**16)
    except OSError:
        return False
