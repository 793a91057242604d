"""The table of file formats: what each can hold, how it is recognised, and which module reads and writes it.

To add a format, add a `Format` to `FORMATS`, and add the module that `Format.module` names to this package. The module
is imported only when such a file is read or written, so it may import an optional library at its top. It provides:

`read(path, memory) -> ImageFile`
    Required. If the format `has_parts`, there is a third argument, `part`: "SCI" for `frame.fits[SCI]`, or None without
    brackets. `memory` is the budget in bytes. Before decoding, call `storage.require_size` with the header's shape.
    Return the pixels upright, as a viewer shows them. Metadata that only this format can hold, such as a FITS header,
    are called "native", and go into `Metadata.native`.

    The caller reports an exception according to its type:

    - `DataError` refuses the file. The file's name is put before the message, as in "a.pgm" + " has no pixels."
    - `NotImplementedError` is reported as a kind of file that cannot be read.
    - `UsageError` and `MemoryError` pass through.
    - Any other exception is reported as a damaged file. Its message follows in brackets, so word the message like
      "its header is incomplete".

`write(path, image_file, name) -> list[str]`
    Required unless the format is read-only. Write the file to `path`, and return any warnings. `path` is a temporary
    file, and `name` is the path that the output will have, whose suffix may choose a variant. The pixels already have
    one of the format's `dtypes`, and no alpha or CMYK unless the format holds those. If the image has metadata that are
    not in the format's `keeps`, the caller warns that they are lost.

`cropped_native(image_file, box) -> (content, warnings)`
    Required only if the native metadata hold coordinates. Return `Native.content` with those coordinates adjusted to
    the crop `box`. `image_file` has not been cropped yet.

`npy.py` and `pnm.py` are short examples. OME-Zarr is written chunk by chunk, so its module has `write_store` in place
of `write`. It also has `rehearse`, which writes a small trial store before the restoration starts.
"""

import importlib.util
import re
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from restore_cli.errors import UsageError
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import is_store, split_suffix

HEAD_BYTES = 512  # how much of a file's start is matched against the signatures
GZIP_MARK = b"\x1f\x8b"
_ZIP_MARK = b"PK"
_DICOM_MARK = b"DICM"
_DICOM_PREAMBLE_BYTES = 128  # before the mark
_WEBP_SEARCH_BYTES = 2**16  # how far into a WebP file to look for the lossless chunk, which may follow a colour profile


class Requirement(NamedTuple):
    """An optional package that a format needs, and the pip extra that installs it, such as "fits"."""

    package: str
    extra: str


@dataclass(frozen=True)
class Format:
    """One file format: how to recognise it, and what it can hold."""

    name: str  # as messages and `Native.format` give it
    module: str  # the name of its reader and writer within this package
    suffixes: tuple[str, ...]  # in lower case
    signature: bytes  # a regular expression for a file's first bytes
    _: KW_ONLY
    # The pixel types that the format can store. An input of any other type is saved as float32 if the format is
    # `scientific`, and otherwise as the last type listed.
    dtypes: tuple[str, ...] = ("uint8",)
    keeps: tuple[str, ...] = ()  # the fields of `Metadata` that it can store
    scientific: bool = False  # it holds floats, any number of frames, and any number of samples per pixel
    alpha: bool = True  # it holds an alpha channel
    cmyk: bool = False  # it holds CMYK colours
    no_data_in: str = ""  # the dtype kinds (i, u, f) in which it can declare a value that marks missing pixels
    longest_side: int = 2**31 - 1  # pixels
    saved_as: str | None = None  # set only for a read-only format: the default suffix of the restored file
    has_parts: bool = False  # a file may hold several arrays, and the user picks one as in data.npz[blurred]
    needs: Requirement | None = None

    @property
    def install_advice(self) -> str | None:
        """A message on how to install the package that this format needs, or None if nothing is missing."""
        if self.needs is None or importlib.util.find_spec(self.needs.package):
            return None
        package, extra = self.needs
        return f'{self.name} files need {package}. In the checkout of restore, run: pip install ".[{extra}]"'

    def load(self) -> ModuleType:
        """Import the format's module. Raise `UsageError` if a package that it needs is not installed."""
        if self.install_advice:
            raise UsageError(self.install_advice)
        return importlib.import_module(f"{__name__}.{self.module}")

    def read(self, path: Path, memory: int, part: str | None = None) -> ImageFile:
        """Read a file, or the `part` of it, with the format's module."""
        read = self.load().read
        image_file: ImageFile = read(path, memory, part) if self.has_parts else read(path, memory)
        return image_file

    def write(self, path: Path, image_file: ImageFile, name: Path) -> list[str]:
        """Write a file to the temporary `path`, and return any warnings. `name` is the output's final path."""
        warnings: list[str] = self.load().write(path, image_file, name)
        return warnings


def _microscope_format(
    name: str, suffixes: tuple[str, ...], signature: bytes, package: str, *, has_parts: bool = False
) -> Format:
    """Describe a microscope maker's format, which is read through `package` and saved as OME-TIFF."""
    module = f"microscopes.{name.lower()}"
    needs = Requirement(package, "microscopy")
    return Format(name, module, suffixes, signature, saved_as=".ome.tif", has_parts=has_parts, needs=needs)


_NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
_UNSIGNED_OR_FLOAT = tuple(name for name in _NUMBERS if not name.startswith("int"))
_8_OR_16_BITS = ("uint8", "uint16")
_PHOTO_METADATA = ("icc", "dpi", "exif", "xmp", "comment")

# The signatures that are long, or that several formats share.
_TIFF = rb"II[*+]\0|MM\0[*+]"
_JPEG_2000 = rb"\0\0\0\x0cjP  "
_RAW = _TIFF + rb"|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]\x08\0|MMOR\0\0|IIU\0\x18\0|II\x1a\0\0\0HEAPCCDR|\0MRM"
_HEIC = rb"....ftyp(he[iv][cxms]|m[is]f1)"
_AVIF = rb"....ftyp(avi[fs]|m[is]f1(....){1,8}avi[fs])"
# A version 4 .mat file has no magic number. It starts with its first variable's type, size and name.
_MATLAB = rb"MATLAB 5\.0|[\0-\x34]\0\0\0(..\0\0){2}\0{4}.\0\0\0[A-Za-z]"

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

ZARR = Format(
    "OME-Zarr",
    "ome_zarr",
    (".zarr", ".ozx"),
    rb"PK\x03\x04.{26}(zarr\.json|\.zgroup|\.zattrs)",
    dtypes=_NUMBERS,
    scientific=True,
    keeps=("channels",),
    alpha=False,
    has_parts=True,
    needs=Requirement("zarr", "zarr"),
)
RAW = Format("camera raw", "raw", _RAW_SUFFIXES, _RAW, saved_as=".tif", needs=Requirement("rawpy", "raw"))

# If several signatures match a file and its suffix does not decide, the first wins. DICOM comes first, because its
# 128-byte preamble may hold another format's signature.
FORMATS = (
    Format("DICOM", "dicom", (".dcm", ".dicom"), rb".{128}DICM|[\x02\x08]\0[\0-\x18]\0", saved_as=".tif"),
    Format(
        "PNG",
        "png",
        (".png", ".apng"),
        rb"\x89PNG\r\n\x1a\n",
        dtypes=_8_OR_16_BITS,
        keeps=(*_PHOTO_METADATA, "frame_times"),
    ),
    Format(
        "TIFF",
        "tiff",
        (".tif", ".tiff", ".btf"),
        _TIFF,
        dtypes=(*_NUMBERS, "float16"),
        scientific=True,
        keeps=(*_PHOTO_METADATA, "channels", "psf_grid"),
        cmyk=True,
        no_data_in="iuf",
    ),
    Format(
        "FITS",
        "fits",
        (".fits", ".fit", ".fts"),
        rb"SIMPLE  =",
        dtypes=_NUMBERS,
        scientific=True,
        keeps=("psf_grid",),
        no_data_in="iu",
        has_parts=True,
        needs=Requirement("astropy", "fits"),
    ),
    Format("XISF", "xisf", (".xisf",), rb"XISF0100", dtypes=_UNSIGNED_OR_FLOAT, scientific=True, has_parts=True),
    ZARR,
    RAW,
    Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", dtypes=(*_NUMBERS, "float16"), scientific=True),
    Format(
        "JPEG",
        "jpeg",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        keeps=_PHOTO_METADATA,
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
        "PNM",
        "pnm",
        (".pgm", ".ppm", ".pnm", ".pbm"),
        rb"P[1-6][\s#]",
        dtypes=_8_OR_16_BITS,
        keeps=("comment",),
        alpha=False,
    ),
    Format("AVIF", "avif", (".avif",), _AVIF, saved_as=".png"),
    Format(
        "HEIC", "heic", (".heic", ".heif", ".hif"), _HEIC, saved_as=".png", needs=Requirement("pillow_heif", "heic")
    ),
    Format("JPEG 2000", "jpeg2000", _JPEG_2000_SUFFIXES, _JPEG_2000 + rb"|\xff\x4f\xff\x51", saved_as=".tif"),
    _microscope_format("CZI", (".czi",), rb"ZISRAWFILE", "pylibCZIrw", has_parts=True),
    _microscope_format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a|" + _JPEG_2000, "nd2"),
    _microscope_format("LIF", (".lif", ".lof"), rb"\x70\0\0\0....\x2a", "liffile", has_parts=True),
    _microscope_format("DeltaVision", (".dv", ".r3d"), rb".{96}(\xa0\xc0|\xc0\xa0)", "mrc"),
    Format("NumPy archive", "npz", (".npz",), rb"PK\x03\x04.{26}[^\0]*\.npy", saved_as=".npy", has_parts=True),
    Format("MATLAB", "matlab", (".mat",), _MATLAB, saved_as=".tif", has_parts=True),
)
NAMES = ", ".join(format.name for format in FORMATS)  # for messages


def named(name: str) -> Format:
    """Return the format of this name, such as "FITS"."""
    return next(format for format in FORMATS if format.name == name)


def by_name(path: Path) -> Format | None:
    """Return the format that a path's suffix suggests, if any. A Zarr folder is OME-Zarr whatever its name."""
    if is_store(path) or split_suffix(path)[1].lower().endswith(".zarr.zip"):
        return ZARR
    suffix = ".fits" if _is_compressed_fits(path) else path.suffix.lower()
    return next((format for format in FORMATS if suffix in format.suffixes), None)


def by_content(path: Path, head: bytes) -> Format | None:
    """Return the format whose signature matches `head`, a file's first bytes, if there is one.

    For a gzip or zip archive, the suffix says what it holds. The suffix also decides if several signatures match: many
    raw files have TIFF's signature, and early ND2 files have that of JPEG 2000.
    """
    suggested = by_name(path)
    is_gzipped_fits = head.startswith(GZIP_MARK) and _is_compressed_fits(path)
    is_zipped_zarr = head.startswith(_ZIP_MARK) and suggested is ZARR
    if is_gzipped_fits or is_zipped_zarr:
        return suggested
    matching = [format for format in FORMATS if re.match(format.signature, head, re.DOTALL)]
    is_dicom = head[_DICOM_PREAMBLE_BYTES:].startswith(_DICOM_MARK)  # this mark outranks the suffix
    if suggested in matching and not is_dicom:
        return suggested
    return matching[0] if matching else None


def is_image_name(path: Path) -> bool:
    """Tell whether an image can be saved under this name."""
    format = by_name(path)
    return format is not None and not format.saved_as and not _is_compressed_fits(path)


def is_input_name(path: Path) -> bool:
    """Tell whether a file of this name should be restored when the user names only its directory.

    NumPy and MATLAB archives may hold anything, so they are restored only if the user names them.

    A file is skipped, with a warning, if its format needs a package that is not installed. FITS and HEIC files are
    never skipped. Without their package, they fail with an error that says what to install.
    """
    format = by_name(path)
    if format is None or format.module in ("npz", "matlab"):
        return False
    is_readable = format.install_advice is None
    return is_readable or format.name in ("FITS", "HEIC")


def is_store_name(path: Path) -> bool:
    """Tell whether an output of this name is an OME-Zarr store, which is written chunk by chunk."""
    return by_name(path) is ZARR


def holds_floats(path: Path) -> bool:
    """Tell whether the format that this name suggests can store floating-point pixels."""
    format = by_name(path)
    return format is not None and "float64" in format.dtypes


def _is_compressed_fits(path: Path) -> bool:
    """Tell whether the name is that of a compressed FITS file, such as `frame.fz` or `frame.fits.gz`."""
    suffix = split_suffix(path)[1].lower()
    return suffix.endswith(".fz") or (suffix.endswith(".gz") and suffix != ".gz")


def default_suffix(source: Path) -> str:
    """Return the suffix of the default output. It is the input's suffix, unless that format is lossy or read-only."""
    format = by_name(source)
    if format is None:
        return ".tif"
    if not is_image_name(source):
        return format.saved_as or ".fits"  # compressed FITS is read, but only plain FITS is written
    if format is ZARR and not source.suffix.lower().endswith(("zarr", "zip", "ozx")):
        return ".ome.zarr"  # the input is a Zarr folder whose name does not say so
    if format.name in ("JPEG", "GIF") or (format.name == "WebP" and not _is_lossless_webp(source)):
        return ".png"
    if source.suffix.lower() == ".pbm":  # a restored bitmap has grey levels
        return ".pgm"
    return split_suffix(source)[1]


def _is_lossless_webp(path: Path) -> bool:
    """Tell whether a WebP file has a VP8L chunk, which holds losslessly coded pixels, near its start."""
    try:
        with path.open("rb") as file:
            return b"VP8L" in file.read(_WEBP_SEARCH_BYTES)
    except OSError:
        return False
