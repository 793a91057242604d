"""What each format can hold, and which module reads and writes it. A module loads only when it is used.

A reader raises DataError with a sentence that lacks its subject, the file's name. A module whose native metadata
hold coordinates has `cropped_native(picture, box)`, which returns them as they are for a crop, and warnings.
"""

import importlib.util
import re
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

from restore_cli.errors import UsageError
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import is_store, split_suffix

_NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
_UNSIGNED_OR_FLOAT = tuple(name for name in _NUMBERS if not name.startswith("int"))
HEAD_BYTES = 512
GZIP_MARK = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """`keeps` names fields of Metadata. `no_data_in` are the kinds of type for which it can declare such a value.

    A `scientific` format holds any stack and any number of bands. One that is only read is `saved_as` another.
    One that `has_parts` holds several arrays, of which one is named in brackets. `needs` is a package, and the extra
    that installs it.
    """

    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes
    _: KW_ONLY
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

    def read(self, path: Path, memory: int, part: str | None = None) -> ImageFile:
        image_file: ImageFile = self.load().read(path, memory, *[part] * self.has_parts)
        return image_file

    def write(self, path: Path, image_file: ImageFile, name: Path) -> list[str]:
        """`name` is what the file will be called. Returns warnings."""
        warnings: list[str] = self.load().write(path, image_file, name)
        return warnings


def _of_a_microscope(name: str, suffixes: tuple[str, ...], signature: bytes, package: str) -> Format:
    module, needs = f"microscopes.{name.lower()}", (package, "microscopy")
    return Format(name, module, suffixes, signature, saved_as=".ome.tif", has_parts=name in ("CZI", "LIF"), needs=needs)


_scientific = partial(Format, dtypes=_NUMBERS, scientific=True)
_TAGS, _DEEP = ("icc", "dpi", "exif", "xmp", "comment"), ("uint8", "uint16")

_TIFF, _JPEG_2000 = rb"II[*+]\0|MM\0[*+]", rb"\0\0\0\x0cjP  "
_RAW = _TIFF + rb"|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]\x08\0|MMOR\0\0|IIU\0\x18\0|II\x1a\0\0\0HEAPCCDR|\0MRM"
_HEIC, _AVIF = rb"....ftyp(he[iv][cxms]|m[is]f1)", rb"....ftyp(avi[fs]|m[is]f1(....){1,8}avi[fs])"
_MATLAB = rb"MATLAB 5\.0|[\0-\x34]\0\0\0(..\0\0){2}\0{4}.\0\0\0[A-Za-z]"  # version 4 has only sizes and a name
_RAW_SUFFIXES = (
    ".dng",
    *(".crw", ".cr2", ".cr3"),  # Canon
    *(".nef", ".nrw"),  # Nikon
    *(".arw", ".sr2", ".srf", ".mrw"),  # Sony and Minolta
    *(".kdc", ".dcr", ".k25"),  # Kodak
    *(".rw2", ".rwl"),  # Panasonic and Leica
    *(".orf", ".ori"),  # Olympus
    *(".3fr", ".fff", ".iiq", ".mos", ".mef"),  # Hasselblad, Phase One, Leaf and Mamiya
    *(".raf", ".pef", ".srw", ".erf"),  # Fujifilm, Pentax, Samsung and Epson
)
_JPEG_2000_SUFFIXES = (".jp2", ".j2k", ".j2c", ".jpf", ".jpx")

ZARR = _scientific(
    "OME-Zarr",
    "ome_zarr",
    (".zarr", ".ozx"),
    rb"PK\x03\x04.{26}(zarr\.json|\.zgroup|\.zattrs)",
    keeps=("channels",),
    alpha=False,
    has_parts=True,
    needs=("zarr", "zarr"),
)
RAW = Format("camera raw", "raw", _RAW_SUFFIXES, _RAW, saved_as=".tif", needs=("rawpy", "raw"))
FORMATS = (
    # First, as its preamble may imitate another format.
    Format("DICOM", "dicom", (".dcm", ".dicom"), rb".{128}DICM|[\x02\x08]\0[\0-\x18]\0", saved_as=".tif"),
    Format("PNG", "png", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", dtypes=_DEEP, keeps=(*_TAGS, "frame_times")),
    _scientific(
        "TIFF",
        "tiff",
        (".tif", ".tiff", ".btf"),
        _TIFF,
        dtypes=(*_NUMBERS, "float16"),
        keeps=(*_TAGS, "channels", "psf_grid"),
        cmyk=True,
        no_data_in="iuf",
    ),
    _scientific(
        "FITS",
        "fits",
        (".fits", ".fit", ".fts"),
        rb"SIMPLE  =",
        keeps=("psf_grid",),
        no_data_in="iu",
        has_parts=True,
        needs=("astropy", "fits"),
    ),
    _scientific("XISF", "xisf", (".xisf",), rb"XISF0100", dtypes=_UNSIGNED_OR_FLOAT, has_parts=True),
    ZARR,
    RAW,
    _scientific("NumPy", "npy", (".npy",), rb"\x93NUMPY", dtypes=(*_NUMBERS, "float16")),
    Format(
        "JPEG",
        "jpeg",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        keeps=_TAGS,
        alpha=False,
        cmyk=True,
        longest_side=65500,
    ),
    Format(
        "WebP",
        "everyday",
        (".webp",),
        rb"RIFF....WEBP",
        keeps=("icc", "exif", "xmp", "frame_times"),
        longest_side=16383,
    ),
    Format("GIF", "everyday", (".gif",), rb"GIF8[79]a", keeps=("comment", "frame_times"), longest_side=65535),
    Format("BMP", "everyday", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0", keeps=("dpi",), alpha=False),
    Format(
        "PNM", "pnm", (".pgm", ".ppm", ".pnm", ".pbm"), rb"P[1-6][\s#]", dtypes=_DEEP, keeps=("comment",), alpha=False
    ),
    Format("AVIF", "avif", (".avif",), _AVIF, saved_as=".png"),
    Format("HEIC", "heic", (".heic", ".heif", ".hif"), _HEIC, saved_as=".png", needs=("pillow_heif", "heic")),
    Format("JPEG 2000", "jpeg2000", _JPEG_2000_SUFFIXES, _JPEG_2000 + rb"|\xff\x4f\xff\x51", saved_as=".tif"),
    _of_a_microscope("CZI", (".czi",), rb"ZISRAWFILE", "pylibCZIrw"),
    _of_a_microscope("ND2", (".nd2",), rb"\xda\xce\xbe\x0a|" + _JPEG_2000, "nd2"),
    _of_a_microscope("LIF", (".lif", ".lof"), rb"\x70\0\0\0....\x2a", "liffile"),
    _of_a_microscope("DeltaVision", (".dv", ".r3d"), rb".{96}(\xa0\xc0|\xc0\xa0)", "mrc"),
    Format("NumPy archive", "npz", (".npz",), rb"PK\x03\x04.{26}[^\0]*\.npy", saved_as=".npy", has_parts=True),
    Format("MATLAB", "matlab", (".mat",), _MATLAB, saved_as=".tif", has_parts=True),
)
NAMES = ", ".join(format.name for format in FORMATS)


def named(name: str) -> Format:
    """Return the format that is called so, such as "FITS"."""
    return next(format for format in FORMATS if format.name == name)


def by_name(path: Path) -> Format | None:
    if is_store(path) or split_suffix(path)[1].lower().endswith(".zarr.zip"):
        return ZARR
    suffix = ".fits" if _is_packed_fits(path) else path.suffix.lower()
    return next((format for format in FORMATS if suffix in format.suffixes), None)


def by_content(path: Path, head: bytes) -> Format | None:
    """Raw files pose as TIFF, and early ND2 files as JPEG 2000, so among those that match, the name decides."""
    suggested = by_name(path)
    if (head.startswith(GZIP_MARK) and _is_packed_fits(path)) or (head.startswith(b"PK") and suggested is ZARR):
        return suggested
    matching = [format for format in FORMATS if re.match(format.signature, head, re.DOTALL)]
    return suggested if suggested in matching and head[128:132] != b"DICM" else next(iter(matching), None)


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
