"""What each format can hold, and which module reads and writes it. A module loads only when it is used.

A reader raises DataError with a sentence that lacks its subject, the file's name.
"""

import importlib.util
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from restore_cli.errors import UsageError
from restore_cli.files.names import is_store, split_suffix
from restore_cli.files.picture import Picture

_NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
HEAD_BYTES = 512
GZIP_MARK = b"\x1f\x8b"


@dataclass(frozen=True, kw_only=True)
class Format:
    """`keeps` names fields of Metadata. `no_data_in` are the kinds of type for which it can declare such a value.

    A `scientific` format holds any stack and any number of bands. One that is only read is `saved_as` another.
    One that `has_parts` holds several arrays, of which one is named in brackets. `needs` is a package, and the extra
    that installs it.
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
    needs: tuple[str, str] | None = None

    @property
    def lack(self) -> str | None:
        """What to do, if its extra is not installed."""
        if self.needs is None or importlib.util.find_spec(self.needs[0]):
            return None
        return (
            f'{self.name} files need {self.needs[0]}. In the checkout of restore, run: pip install ".[{self.needs[1]}]"'
        )

    def load(self) -> ModuleType:
        if self.lack:
            raise UsageError(self.lack)
        return importlib.import_module(f"{__name__}.{self.module}")

    def read(self, path: Path, memory: int, part: str | None = None) -> Picture:
        picture: Picture = self.load().read(path, memory, *[part] * self.has_parts)
        return picture

    def write(self, path: Path, picture: Picture, name: Path) -> list[str]:
        """`name` is what the file will be called. Returns warnings."""
        warnings: list[str] = self.load().write(path, picture, name)
        return warnings


def _of_a_microscope(name: str, suffixes: tuple[str, ...], signature: bytes, package: str) -> Format:
    return Format(
        name=name,
        suffixes=suffixes,
        signature=signature,
        module=f"microscopes.{name.lower()}",
        saved_as=".ome.tif",
        has_parts=name in ("CZI", "LIF"),
        needs=(package, "microscopy"),
    )


_TIFF, _JPEG_2000 = rb"II[*+]\0|MM\0[*+]", rb"\0\0\0\x0cjP  "
ZARR = Format(
    name="OME-Zarr",
    suffixes=(".zarr", ".ozx"),
    signature=rb"PK\x03\x04.{26}(zarr\.json|\.zgroup|\.zattrs)",
    module="ome_zarr",
    dtypes=_NUMBERS,
    keeps=("channels",),
    scientific=True,
    alpha=False,
    has_parts=True,
    needs=("zarr", "zarr"),
)
RAW = Format(
    name="camera raw",
    suffixes=tuple(f".{name}" for name in "dng cr2 cr3 nef nrw arw raf orf rw2 pef srw 3fr iiq".split()),  # noqa: SIM905
    signature=_TIFF + rb"|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]\x08\0|MMOR\0\0|IIU\0\x18\0",
    module="raw",
    saved_as=".tif",
    needs=("rawpy", "raw"),
)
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
        signature=_TIFF,
        module="tiff",
        dtypes=(*_NUMBERS, "float16"),
        keeps=("icc", "dpi", "xmp", "comment", "channels", "psf_grid"),
        scientific=True,
        cmyk=True,
        no_data_in="iuf",
    ),
    Format(
        name="FITS",
        suffixes=(".fits", ".fit", ".fts"),
        signature=rb"SIMPLE  =",
        module="fits",
        keeps=("psf_grid",),
        dtypes=_NUMBERS,
        scientific=True,
        no_data_in="iu",
        has_parts=True,
        needs=("astropy", "fits"),
    ),
    Format(
        name="XISF",
        suffixes=(".xisf",),
        signature=rb"XISF0100",
        module="xisf",
        dtypes=("uint8", "uint16", "uint32", "uint64", "float32", "float64"),
        scientific=True,
        has_parts=True,
    ),
    ZARR,
    RAW,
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
        needs=("pillow_heif", "heic"),
    ),
    Format(
        name="JPEG 2000",
        suffixes=(".jp2", ".j2k", ".j2c", ".jpf", ".jpx"),
        signature=_JPEG_2000 + rb"|\xff\x4f\xff\x51",
        module="jpeg2000",
        saved_as=".tif",
    ),
    _of_a_microscope("CZI", (".czi",), rb"ZISRAWFILE", "pylibCZIrw"),
    _of_a_microscope("ND2", (".nd2",), rb"\xda\xce\xbe\x0a|" + _JPEG_2000, "nd2"),
    _of_a_microscope("LIF", (".lif", ".lof"), rb"\x70\0\0\0....\x2a", "liffile"),
    _of_a_microscope("DeltaVision", (".dv", ".r3d"), rb".{96}(\xa0\xc0|\xc0\xa0)", "mrc"),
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
    if is_store(path) or split_suffix(path)[1].lower().endswith(".zarr.zip"):
        return ZARR
    suffix = ".fits" if _is_packed_fits(path) else path.suffix.lower()
    return next((format for format in FORMATS if suffix in format.suffixes), None)


def by_content(path: Path, head: bytes) -> Format | None:
    """Raw files pose as TIFF, and early ND2 files as JPEG 2000, so among those that match, the name decides."""
    named = by_name(path)
    if (head.startswith(GZIP_MARK) and _is_packed_fits(path)) or (head.startswith(b"PK") and named is ZARR):
        return named
    matching = [format for format in FORMATS if re.match(format.signature, head, re.DOTALL)]
    return named if named in matching and head[128:132] != b"DICM" else next(iter(matching), None)


def is_image_name(path: Path) -> bool:
    """Whether an image can be saved under it."""
    return (format := by_name(path)) is not None and not format.saved_as and not _is_packed_fits(path)


def is_input_name(path: Path) -> bool:
    """Whether a batch takes it. Archives of arrays hold anything, so they must be named."""
    format = by_name(path)
    if format is None or format.module in ("npz", "matlab"):
        return False
    return not format.lack or format.name in ("FITS", "HEIC")  # without their extras, these two fail the batch


def is_store_name(path: Path) -> bool:
    """Whether what is saved under it is written chunk by chunk."""
    return by_name(path) is ZARR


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
    if format is ZARR and not source.suffix.lower().endswith(("zarr", "zip", "ozx")):
        return ".ome.zarr"
    if format.name in ("JPEG", "GIF") or (format.name == "WebP" and not _is_lossless_webp(source)):
        return ".png"
    return ".pgm" if source.suffix.lower() == ".pbm" else split_suffix(source)[1]


def _is_lossless_webp(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"VP8L" in file.read(2**16)
    except OSError:
        return False
