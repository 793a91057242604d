"""Recognise formats that cannot be read, so that the error can say how to convert the file."""

import re
from dataclasses import dataclass
from pathlib import Path

from restore_cli.errors import DataError

_BIO_FORMATS = "Convert it with Bio-Formats (bfconvert INPUT out.ome.tif), or open it in Fiji and save it as TIFF."
_MAGICK = "Convert it with ImageMagick (magick INPUT out.tif)."


@dataclass(frozen=True)
class Foreign:
    """A format that is recognised but cannot be read."""

    name: str  # with its article, as in "an Imaris file"
    suffixes: tuple[str, ...]
    signature: bytes | None  # a regular expression for the file's first bytes, or None if only the suffix is checked
    suggestion: str  # a sentence on how to convert the file

    def refusal(self, path: Path) -> DataError:
        """Return the error for a file of this format."""
        return DataError(f"{path} is {self.name}, which cannot be read. {self.suggestion}")


_FOREIGN = (
    Foreign("an Olympus OIR file", (".oir",), rb"OLYMPUSRAWFORMAT", _BIO_FORMATS),
    Foreign("an Olympus FluoView file", (".oib", ".oif"), None, _BIO_FORMATS),
    Foreign("a Zeiss ZVI file", (".zvi",), None, _BIO_FORMATS),
    Foreign("an Imaris file", (".ims",), None, _BIO_FORMATS),
    Foreign("a Gatan DigitalMicrograph file", (".dm3", ".dm4"), None, _BIO_FORMATS),
    Foreign("an MRC file", (".mrc", ".mrcs"), rb".{208}MAP [\x11\x44]", _BIO_FORMATS),
    Foreign("a NIfTI file", (".nii",), rb".{344}n\+1\0", _BIO_FORMATS),
    Foreign("an NRRD file", (".nrrd",), rb"NRRD000", _BIO_FORMATS),
    Foreign("a MATLAB 7.3 file", (), rb"MATLAB 7\.", "Save it again in MATLAB with the option -v7."),
    Foreign("an HDF5 file", (".h5", ".hdf5"), rb"\x89HDF\r\n", "Open it with h5py and save the array with numpy.save."),
    Foreign("a SER video", (".ser",), rb"LUCAM-RECORDER", "Stack it, or export its frames as FITS, in Siril."),
    Foreign("a JPEG XL file", (".jxl",), rb"\xff\x0a|\0\0\0\x0cJXL ", "Convert it with djxl INPUT out.png."),
    Foreign("an OpenEXR file", (".exr",), rb"v/1\x01", "Convert it with oiiotool INPUT -d float -o out.tif."),
    Foreign("a Photoshop file", (".psd", ".psb"), rb"8BPS\0", _MAGICK),
    Foreign("a Targa file", (".tga",), None, _MAGICK),
    Foreign("a PDF document", (), rb"%PDF-", "Extract its images with pdfimages -all INPUT out."),
    Foreign(
        "a video",
        (".mp4", ".mov", ".avi", ".mkv", ".webm"),
        rb"....ftyp(isom|mp4|qt  )|RIFF....AVI |\x1aE\xdf\xa3",
        "Extract its frames with ffmpeg -i INPUT frame%04d.png.",
    ),
    Foreign("a compressed archive", (), rb"\x1f[\x8b\x9d]|BZh\d1AY|\xfd7zXZ\0|PK\x03\x04", "Unpack it first."),
)


def by_name(path: Path) -> Foreign | None:
    """Return the unreadable format that a path's suffix suggests, if there is one."""
    return next((foreign for foreign in _FOREIGN if path.suffix.lower() in foreign.suffixes), None)


def by_content(head: bytes) -> Foreign | None:
    """Return the unreadable format whose signature matches a file's first bytes, if there is one."""
    for foreign in _FOREIGN:
        if foreign.signature and re.match(foreign.signature, head, re.DOTALL):
            return foreign
    return None
